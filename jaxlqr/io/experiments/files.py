"""The matrices that an experiment file refers to."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxlqr._files import user_path
from jaxlqr.io.experiments import schema
from jaxlqr.io.experiments.schema import located
from jaxlqr.io.matrices import read_matrix


class Files:
    """Reads an experiment's files, which are looked for in `folder`, and keeps what several points share."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._built: dict[str, Any] = {}

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """What `make` gives. It is called only once for each `repr` of a key."""
        if (text := repr(key)) not in self._built:
            self._built[text] = make()
        return self._built[text]

    def path(self, name: str) -> Path:
        return self._folder / user_path(name.replace("\\", "/"))

    def matrix(self, name: str, value: Any) -> Any:
        """A matrix from inline numbers, a file's name, or {file = ..., variable = ...}."""
        if not isinstance(value, str | dict):
            return value
        with located(name):
            source = schema.parse(schema.MatrixFile, {"file": value} if isinstance(value, str) else value)
            return self.once([name, value], lambda: read_matrix(self.path(source.file), name, source.variable))

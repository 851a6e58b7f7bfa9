"""The field's benchmark: its three protocols, with their usual learners, and a table that compares them."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxlqr.field.protocols import Protocol, protocol

__all__ = ["Protocol", "protocol", "report", "run", "table"]

if TYPE_CHECKING:
    from jaxlqr.field.ranking import report, run, table
else:

    def __getattr__(name: str) -> Any:
        """Load `run`, `table` and `report` on first use, since they need pandas and xarray."""
        if name in __all__:
            return getattr(importlib.import_module("jaxlqr.field.ranking"), name)
        raise AttributeError(f"module 'jaxlqr.field' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

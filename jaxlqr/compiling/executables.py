"""Keeps XLA's finished programs in the user's cache, under a key that covers all that went into them."""

import contextlib
import functools
import os
import pickle
import sys
import threading
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxlqr import _machine
from jaxlqr._tracing import Tree
from jaxlqr.compiling import cache, libraries
from jaxlqr.compiling.compiler import Variant

_SUFFIX = ".program"
# JAX defines further settings as more of it loads. They, and those with one of these words, change no program of ours.
# The rules of promotion only refuse some code, and a user's code is traced under them at each call.
_IDLE = ("cache", "jax_log", "traceback", "default_device", "pallas", "mosaic", "promotion")
_SETTINGS = sorted(name for name in jax.config.values if not any(word in name for word in _IDLE))

_thread = threading.local()


def jax_settings() -> str:
    values = jax.config.values
    return repr([values[name] for name in _SETTINGS])


class StoredProgram(NamedTuple):
    program: bytes
    outputs: Tree  # their shapes; None if the reader has traced the program, and so knows them
    targets: dict[tuple[Variant, str], str | None]  # the C++ that it calls, and that which could not be built

    def load(self, inputs: Tree, outputs: Tree, device: jax.Device) -> Callable[..., Any] | None:
        """Load the program; None if it must be compiled again."""
        libraries.prepare(*(variant for variant, _ in self.targets))
        if any(libraries.target(*kernel) != name for kernel, name in self.targets.items()):
            return None
        if b"lapack_" in self.program:
            _load_lapack()
        trees = jax.tree.structure((inputs, {})), jax.tree.structure(outputs)
        try:
            return serialize_executable.deserialize_and_load(self.program, *trees, device.client, [device])
        except Exception:  # whatever XLA refuses
            return None


class CacheSlot:
    """Where one function's programs are kept, under this thread's present settings."""

    def __init__(self, title: str, device: jax.Device, options: dict[str, Any]) -> None:
        versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, device.client.platform_version
        machine = _machine.processor(), _machine.cores(), device.platform, device.device_kind, device.id
        flags = os.environ.get("XLA_FLAGS"), options, _SETTINGS, jax_settings(), libraries.jax_is_chosen()
        self._title, self._setting = title.strip("_"), repr((versions, machine, flags))

    def stem(self, name: str) -> str:
        """The name must say all that is traced."""
        return f"{self._title}-{cache.digest((self._setting + name).encode())}"

    def find(self, name: str) -> StoredProgram | None:
        """JAX stores a program as a pickle. Only a file that this user wrote, and that is whole, is read."""
        for _, content in cache.entries("programs", self.stem(name), _SUFFIX):
            with contextlib.suppress(Exception):
                return pickle.loads(zlib.decompress(content))
        return None

    def compile_and_keep(
        self, name: str | None, lowered: jax.stages.Lowered, options: dict[str, Any], outputs: Tree
    ) -> jax.stages.Compiled:
        """A program that comes from JAX's own cache is not kept, since XLA would write it without its machine code."""
        _listen()
        _thread.from_jaxs_cache = False
        program = lowered.compile(options)
        if name and not _thread.from_jaxs_cache:
            with contextlib.suppress(Exception):  # JAX cannot store every program
                content = serialize_executable.serialize(program)[0]
                used = {each: to for each, to in libraries.targets().items() if not to or to.encode() in content}
                packed = zlib.compress(pickle.dumps(StoredProgram(content, outputs, used)), level=1)  # to a fifth
                cache.keep("programs", self.stem(name), _SUFFIX, packed)
        return program


@functools.cache
def _load_lapack() -> None:
    """JAX does so only when it lowers a call. A stored program would call a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


@functools.cache
def _listen() -> None:
    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _thread.from_jaxs_cache = True

    jax.monitoring.register_event_listener(note)

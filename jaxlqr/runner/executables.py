"""Keeps XLA's finished programs in the user's cache, under a key that covers all that went into them."""

import functools
import os
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxlqr import _cache, _machine
from jaxlqr.core.types import Tree
from jaxlqr.kernels import libraries
from jaxlqr.kernels.compiler import Variant

_SUFFIX = ".program"
# JAX defines further settings as more of it loads. They, and those with one of these words, change no program of ours.
_IDLE = ("cache", "jax_log", "traceback", "default_device", "pallas", "mosaic")
_SETTINGS = sorted(name for name in jax.config.values if not any(word in name for word in _IDLE))

_thread = threading.local()


class _Entry(NamedTuple):
    program: bytes
    outputs: Tree  # their shapes; None if the reader has traced the program, and so knows them
    targets: dict[tuple[Variant, str], str | None]  # the C++ that it calls, and that which could not be built


def jax_settings() -> str:
    values = jax.config.values
    return repr([values[name] for name in _SETTINGS])


def stem_for(name: str, program: str, device: jax.Device, options: dict[str, Any]) -> str:
    """`program` must say all that is traced."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, device.client.platform_version
    machine = _machine.processor(), _machine.cores(), device.platform, device.device_kind, device.id
    flags = os.environ.get("XLA_FLAGS"), options, _SETTINGS, jax_settings(), libraries.jax_is_chosen()
    return f"{name.strip('_')}-{_cache.digest(repr((program, versions, machine, flags)).encode())}"


def load(stem: str, inputs: Tree, outputs: Tree, device: jax.Device) -> tuple[Callable[..., Any], Tree] | None:
    """The program and the shapes of its outputs, which may be given as None.

    JAX stores a program as a pickle. Only a file that this user wrote, and that is whole, gets here.
    """
    for _, content in _cache.entries("programs", stem, _SUFFIX):
        try:
            entry: _Entry = pickle.loads(content)
            libraries.prepare(*(variant for variant, _ in entry.targets))
            if b"lapack_" in entry.program:
                _load_lapack()
            if all(libraries.target(*kernel) == name for kernel, name in entry.targets.items()):
                shapes = entry.outputs if outputs is None else outputs
                trees = jax.tree.structure((inputs, {})), jax.tree.structure(shapes)
                return serialize_executable.deserialize_and_load(entry.program, *trees, device.client, [device]), shapes
        except Warning:  # one that the user has made an error
            raise
        except Exception:  # whatever XLA refuses is compiled again
            continue
    return None


@functools.cache
def _load_lapack() -> None:
    """JAX does so only when it lowers a call. A stored program would call a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


def compile_and_keep(stem: str | None, lowered: jax.stages.Lowered, outputs: Tree) -> jax.stages.Compiled:
    """A program that comes from JAX's own cache is not kept, since XLA would write it without its machine code."""
    _listen()
    _thread.from_jaxs_cache = False
    program = lowered.compile()
    if stem and not _thread.from_jaxs_cache:
        _keep(stem, program, outputs)
    return program


@functools.cache
def _listen() -> None:
    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _thread.from_jaxs_cache = True

    jax.monitoring.register_event_listener(note)


def _keep(stem: str, program: jax.stages.Compiled, outputs: Tree) -> None:
    try:
        content = serialize_executable.serialize(program)[0]
        used = {kernel: name for kernel, name in libraries.targets().items() if not name or name.encode() in content}
        entry = pickle.dumps(_Entry(content, outputs, used))
    except Exception:  # JAX cannot store every program
        return
    _cache.keep("programs", stem, _SUFFIX, entry)

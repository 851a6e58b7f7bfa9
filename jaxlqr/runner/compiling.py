"""Turns our functions into programs: from memory, from the user's cache, or by tracing and compiling them.

XLA's options are accepted only on the outermost `jit`, so `rollout` goes without all this.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxlqr import _compat, _machine, _own_code
from jaxlqr._waiting import waiting
from jaxlqr.core.types import Tree
from jaxlqr.kernels.libraries import expects_cpp
from jaxlqr.runner import executables

_MOST_PROGRAMS = 512  # in memory

_cores = threading.Semaphore(_machine.cores())
_tracing = threading.RLock()  # so that the first thread to need a program makes it, and the others wait


class Compiled:
    """A function for arguments of certain shapes. XLA may still be at work on it, and then a call waits."""

    def __init__(self, outputs: Tree, program: Callable[..., Any] | None = None) -> None:
        self.outputs = outputs  # their shapes
        self._program, self._lock = program, threading.Lock()
        self._compile: Callable[[], Callable[..., Any]] | None = None

    def __call__(self, *arguments: Tree) -> Any:
        if (program := self._program) is None:
            with says_why():
                program = self._finished()
        return program(*arguments)

    def begin(self, compile_it: Callable[[], Callable[..., Any]]) -> None:
        self._compile = compile_it
        threading.Thread(target=self._in_background, name="jaxlqr-compiling", daemon=False).start()

    def _in_background(self) -> None:
        with _cores, contextlib.suppress(Exception):  # a call tries again, and raises it
            if threading.main_thread().is_alive():  # or else the process is ending
                self._finished()

    def _finished(self) -> Callable[..., Any]:
        with self._lock:
            if self._program is None:
                assert self._compile is not None
                self._program, self._compile = self._compile(), None
            return self._program


_made: dict[Hashable, Compiled] = {}


def compiled(
    function: Callable[..., Any],
    *arguments: Tree,
    device: jax.Device | None = None,
    tuned: bool = False,
    donate: str | None = None,
    **static: Hashable,
) -> Compiled:
    """For arguments shaped like these. Unless `tuned`, it compiles in half the time, and its own loops run slower."""
    device = device or default_device()
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((a.shape, a.dtype) for a in leaves)
    recipe = function, tuple(static.items()), donate, structure, shapes
    key = recipe, device, tuned, executables.jax_settings()
    if found := _made.get(key):
        return found
    with _tracing, jax.default_device(device):
        if key not in _made:
            if len(_made) >= _MOST_PROGRAMS:
                del _made[next(iter(_made))]
            options = _options(device.platform, tuned)
            name = _own_code.name_of(recipe)
            jitted = jax.jit(
                function,
                static_argnames=tuple(static),
                donate_argnames=donate,
                keep_unused=not name,  # or the traced program would not say which arguments it takes
                compiler_options=options,
            )
            inputs = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
            _made[key] = _make(jitted, inputs, static, device, options, name)
        return _made[key]


def call(function: Callable[..., Any], *arguments: Tree, **static: Any) -> Any:
    """function(*arguments, **static), compiled for the default device."""
    return compiled(function, *arguments, **static)(*arguments)


def says_why() -> contextlib.AbstractContextManager[None]:
    return waiting("compiling for this kind of learner and plant")


def is_debugging() -> bool:
    """Whether one of those of JAX's settings is on that only `jit` itself obeys."""
    return any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))


def default_device() -> jax.Device:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _make(
    jitted: Any, inputs: Tree, static: dict[str, Any], device: jax.Device, options: dict[str, Any], name: str | None
) -> Compiled:
    """A program that has a `name` is all jaxlqr's own. Any other is known by what tracing gives."""
    settings = jax.config.values
    if is_debugging():
        program = functools.partial(jitted.__wrapped__ if settings["jax_disable_jit"] else jitted, **static)
        with jax.disable_jit(False):
            return Compiled(jitted.eval_shape(*inputs, **static), program)

    stem = name and executables.stem_for(jitted.__name__, name, device, options)
    found = executables.load(stem, inputs, None, device) if stem else None
    if not found:
        with says_why():
            lowered = jitted.lower(*inputs, **static)
        outputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), lowered.out_info)
        if not name and "callback" not in (text := lowered.as_text()):  # one into Python lives in this process alone
            stem = executables.stem_for(jitted.__name__, text, device, options)
            found = executables.load(stem, inputs, outputs, device)
    if found:
        return Compiled(found[1], found[0])

    def compile_it() -> jax.stages.Compiled:
        with _compat.enable_x64(settings["jax_enable_x64"]):
            return executables.compile_and_keep(stem, lowered, outputs if name else None)

    (pending := Compiled(outputs)).begin(compile_it)
    return pending


def _options(platform: str, tuned: bool) -> dict[str, Any]:
    """They change only speed and round-off, and any that this XLA does not know is left out."""
    if platform != "cpu":
        return {}
    # That library takes twice as long on small sums and products.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}
    if expects_cpp():  # then XLA has only the light work between the kernels, and should compile it quickly
        options |= {"xla_backend_optimization_level": int(tuned), "xla_llvm_disable_expensive_passes": not tuned}
        if _compat.HAS_OLD_EMITTERS:
            options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
    return _compat.known_options(options, platform)

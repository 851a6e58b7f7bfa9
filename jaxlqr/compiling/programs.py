"""Turns our functions into programs: from memory, from the user's cache, or by tracing and compiling them.

XLA's options are accepted only on the outermost `jit`, so `rollout` goes without all this.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxlqr import _compat, _machine
from jaxlqr._compat import default_device
from jaxlqr._tracing import Tree
from jaxlqr.compiling import executables, nvrtc, source
from jaxlqr.compiling.libraries import expects_cpp
from jaxlqr.compiling.waiting import waiting

_MOST_PROGRAMS = 512  # in memory
_FEW_PROGRAMS = 32  # so many may always stay, or a process whose maps are its own would reload them at each call
_IN_FULL = 2

_cores = threading.Semaphore(_machine.cores())
_tracing = threading.RLock()  # so that the first thread to need a program makes it, and the others wait


class Compiled:
    """A function for arguments of certain shapes. It is finished in the background, and until then a call waits."""

    def __init__(self, outputs: Tree, finish: Callable[[], Callable[..., Any]]) -> None:
        self.outputs = outputs  # their shapes
        self._finish: Callable[[], Callable[..., Any]] | None = finish
        self._lock = threading.Lock()
        threading.Thread(target=self._in_background, name="jaxlqr-compiling", daemon=False).start()

    def __call__(self, *arguments: Tree) -> Any:
        if self._finish:
            self._wait()
        return self._program(*arguments)

    def _in_background(self) -> None:
        with _cores, contextlib.suppress(Exception):  # a call tries again, and raises it
            if threading.main_thread().is_alive():  # or else the process is ending
                self._wait()

    def _wait(self) -> None:
        with self._lock:
            if self._finish:
                self._program, self._finish = self._finish(), None


_made: dict[Hashable, Compiled] = {}


def compiled(
    function: Callable[..., Any],
    *arguments: Tree,
    device: jax.Device | None = None,
    tuned: bool = False,
    hot: tuple[str, ...] = (),
    donate: str | None = None,
    **static: Hashable,
) -> Compiled:
    """The function's program for arguments shaped like these.

    Unless `tuned`, it compiles in half the time, and its own loops run slower.
    If it turns out to have one of the `hot` scopes, XLA's own code takes the steps, and is optimised in full.
    """
    device = device or default_device()
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((a.shape, a.dtype) for a in leaves)
    recipe = function, tuple(static.items()), donate, structure, shapes
    key = recipe, device, tuned, hot, executables.jax_settings()
    if found := _made.get(key):
        return found
    with _tracing, jax.default_device(device):
        if key not in _made:
            _make_room()
            inputs = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
            _made[key] = _Maker(function, inputs, static, donate, device, tuned, hot, source.name_of(recipe)).begin()
        return _made[key]


def _make_room() -> None:
    """A program for a CPU takes up to some hundreds of memory maps, and XLA fails in a process that has none left."""
    time_to_count = len(_made) >= _FEW_PROGRAMS and len(_made) % 4 == 0  # Linux is slow to list them
    if time_to_count and _machine.share_of_maps_in_use() > 0.5:
        release_programs()
    elif len(_made) >= _MOST_PROGRAMS:
        del _made[next(iter(_made))]


def release_programs() -> None:
    """Free the programs that no job is using. JAX holds all that it has compiled, and can only let all of them go."""
    _made.clear()
    jax.clear_caches()


def call(function: Callable[..., Any], *arguments: Tree, **static: Any) -> Any:
    """function(*arguments, **static), compiled for the default device."""
    return compiled(function, *arguments, **static)(*arguments)


def says_why() -> contextlib.AbstractContextManager[None]:
    return waiting("compiling for this kind of learner and plant")


def is_debugging() -> bool:
    """Whether one of those of JAX's settings is on that only `jit` itself obeys."""
    return any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))


@dataclasses.dataclass(eq=False)
class _Maker:
    function: Callable[..., Any]
    inputs: Tree
    static: dict[str, Any]
    donate: str | None
    device: jax.Device
    tuned: bool
    hot: tuple[str, ...]
    name: str | None  # if the program is all jaxlqr's own. Any other is known by what tracing gives

    def begin(self) -> Compiled:
        settings = jax.config.values
        if is_debugging():
            program = functools.partial(self.function if settings["jax_disable_jit"] else self._jitted, **self.static)
            with jax.disable_jit(False):
                return Compiled(self._jitted.eval_shape(*self.inputs, **self.static), lambda: program)
        effort = _options(self.device.platform, int(self.tuned)) | {"hot": self.hot}
        slot = executables.CacheSlot(self.function.__name__, self.device, effort)
        kept = slot.find(self.name) if self.name else None
        outputs = kept.outputs if kept else jax.tree.map(_shape_of, self._traced.out_info)
        return Compiled(outputs, functools.partial(self._finish, slot, kept, outputs, settings["jax_enable_x64"]))

    def _finish(
        self, slot: executables.CacheSlot, kept: executables.StoredProgram | None, outputs: Tree, x64: bool
    ) -> Callable[..., Any]:
        with _compat.enable_x64(x64), jax.default_device(self.device):
            if kept and (program := kept.load(self.inputs, outputs, self.device)):
                return program
            with says_why():
                lowered = self._traced.lower()
                name = None if nvrtc.faults() else self.name  # that stands for the program with its CUDA kernels
                if not name and _says_all(text := lowered.as_text(), self.inputs):
                    kept = slot.find(name := text)
                    if kept and (program := kept.load(self.inputs, outputs, self.device)):
                        return program
                scopes = lowered.as_text(debug_info=True) if self.hot else ""
                level = _IN_FULL if any(scope in scopes for scope in self.hot) else int(self.tuned)
                options = _compat.known_options(_options(self.device.platform, level), self.device.platform)
                return slot.compile_and_keep(name, lowered, options, outputs if self.name else None)

    @functools.cached_property
    def _jitted(self) -> Any:
        return jax.jit(
            self.function,
            static_argnames=tuple(self.static),
            donate_argnames=self.donate,
            keep_unused=not self.name,  # or the traced program would not say which arguments it takes
        )

    @functools.cached_property
    def _traced(self) -> jax.stages.Traced:
        with says_why():
            traced = self._jitted.trace(*self.inputs, **self.static)
        if any(result.sharding.mesh.size > 1 for result in traced.jaxpr.out_avals):
            raise ValueError(
                "Your code reads a JAX array that lies on a mesh, and jaxlqr places its own work. Make that array "
                "with NumPy, or pass it as an attribute of the learner or in `params`."
            )
        return traced


def _says_all(text: str, inputs: Tree) -> bool:
    """Whether a lowered program's text is the whole of it.

    A callback lives in this process alone. And JAX may pass a large constant as a further argument, whose value it
    keeps with the executable.
    """
    main = next(line for line in text.splitlines() if "@main(" in line)
    return "callback" not in text and main.count("%arg") == len(jax.tree.leaves(inputs))


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _options(platform: str, level: int) -> dict[str, Any]:
    """XLA's options for this level of effort.

    They change only speed and round-off, and any that it does not know is left out.
    """
    if platform != "cpu":
        return {}
    # That library takes twice as long on small sums and products.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}
    # With the C++ kernels, XLA has only the light work between them, and should compile it quickly.
    if expects_cpp() and level < _IN_FULL:
        options |= {"xla_backend_optimization_level": level, "xla_llvm_disable_expensive_passes": not level}
        if _compat.HAS_OLD_EMITTERS:
            options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
    return options

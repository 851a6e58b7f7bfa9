"""A kernel is called on one run, and gets the whole batch of the `vmap`s around it in one call.

Each is a JAX primitive, so its body is chosen when the platform is known. `custom_vmap` could collect the batch
too, but it has no reverse derivative, and traces the body again for each level of `vmap`.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, mlir

from jaxlqr._compat import enable_x64, wants_devices
from jaxlqr.compiling import libraries
from jaxlqr.compiling.compiler import Variant
from jaxlqr.kernels import cuda, proving, sharding
from jaxlqr.kernels.control_flow import batched_primitive, on_cpu, tracing_for
from jaxlqr.kernels.generated.scalars import NotGenerated
from jaxlqr.kernels.generated.words import Generated

T = TypeVar("T")


class Cpp(NamedTuple):
    """A kernel's C++ body: the library, the HANDLER in it, and the whole numbers to pass along."""

    variant: Variant
    handler: str
    settings: tuple[int, ...] = ()


class Generator(NamedTuple):
    """Writes a kernel's body for the call at hand. Its functions take the whole batch, along a first axis."""

    check: Callable[..., None]  # raises `NotGenerated` if such a call is better left to the JAX body
    write: Callable[..., Generated]  # may raise that too
    sensible: Callable[..., tuple]  # makes the arguments of a brief, valid call out of random ones: see proving.py


class _Call(NamedTuple):
    """What is static about a call."""

    structure: Any  # of its arguments
    keywords: tuple[tuple[str, Any], ...]
    in_jax: bool
    as_on_gpu: bool

    def apply(self, function: Callable[..., T], leaves: Sequence[Any]) -> T:
        return function(*self.structure.unflatten(leaves), **dict(self.keywords))


class Kernel:
    """An operation with a plain JAX `body`, and perhaps C++ and CUDA ones. It has no derivative of its own.

    All three functions are written for one run, and take the call's pytrees and its static keywords. `outputs`
    gives something shaped like the result. `cpp` names the C++ body, or gives None if there is none for such shapes.
    A `generator` writes the body for CUDA, and also that for CPUs if there is no `cpp`.

    `mapping` says how the body meets a batch. It is "vmap"; or "in turn", which on a CPU takes one run at a time; or
    "runs last", for a body that takes arrays with a last axis over the runs, or of length 1. A body may ask `on_cpu`.
    """

    def __init__(
        self,
        name: str,
        body: Callable[..., Any],
        outputs: Callable[..., Any],
        cpp: Callable[..., Cpp | None] | None = None,
        mapping: Literal["vmap", "in turn", "runs last"] = "vmap",
        generator: Generator | None = None,
    ) -> None:
        self.body, self._outputs, self._cpp, self._mapping, self._generator = body, outputs, cpp, mapping, generator
        self._primitive = primitive = batched_primitive(name, self._add_axis)
        primitive.multiple_results = True
        primitive.def_abstract_eval(self._shapes)
        primitive.def_impl(self._evaluate)
        wants_devices(primitive)
        ad.primitive_jvps[primitive] = self._refuse
        for platform in (None, "cpu", "cuda"):
            mlir.register_lowering(primitive, functools.partial(self._lower, platform), platform=platform)
        self._compiled = jax.jit(primitive.bind, static_argnames=("axes", "call"))
        # Under `jit`, other programs with the same shapes need not trace the body again.
        self._traced = jax.jit(self._run, static_argnames=("axes", "call", "for_cpu", "gpus"))

    def __call__(self, *trees: Any, in_jax: bool = False, as_on_gpu: bool = False, **keywords: object) -> Any:
        """Apply the kernel to one run.

        `in_jax` asks for the JAX body anywhere, and `as_on_gpu` for its form on a GPU.
        """
        leaves, structure = jax.tree.flatten(trees)
        call = _Call(structure, tuple(keywords.items()), in_jax, as_on_gpu)
        results = self._primitive.bind(*sharding.varying_alike(list(map(jnp.asarray, leaves))), axes=0, call=call)
        return jax.tree.unflatten(jax.tree.structure(self._outputs(*trees, **keywords)), results)

    def has_transpose(self, transposed: "Kernel") -> None:
        """Declare this linear in its last argument. `transposed` takes a cotangent of the result in its place."""

        def rule(cotangents: Sequence[Array], *leaves: Any, axes: int, call: _Call) -> list[Array | None]:
            *fixed, linear = trees = call.structure.unflatten(
                [a.aval if ad.is_undefined_primal(a) else a for a in leaves]
            )
            result = jax.tree.structure(self._outputs(*trees, **dict(call.keywords)))
            flat, structure = jax.tree.flatten(
                (*fixed, jax.tree.unflatten(result, map(ad.instantiate_zeros, cotangents)))
            )
            results = transposed._primitive.bind(*flat, axes=axes, call=call._replace(structure=structure))
            summed = [
                a.sum([i for i in range(axes) if wanted.shape[i] == 1], keepdims=True)
                for a, wanted in zip(results, jax.tree.leaves(linear), strict=True)
            ]
            padded = [None] * (len(leaves) - len(summed)) + summed
            return [a if ad.is_undefined_primal(leaf) else None for a, leaf in zip(padded, leaves, strict=True)]

        ad.primitive_transposes[self._primitive] = rule

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError(
            f"{self._primitive.name} has no derivative. jaxlqr.rollout has first derivatives only; for a "
            "second, take differences of gradients."
        )

    def _evaluate(self, *leaves: Array, axes: int, call: _Call) -> list[Array]:
        with jax.disable_jit(False):  # or this would call itself
            return self._compiled(*leaves, axes=axes, call=call)

    # Below, every array has `axes` leading axes, one for each `vmap`. Where runs share it, they have length 1.

    def _add_axis(self, leaves: Sequence[Array], mapped: Sequence[int | None], *, axes: int, call: _Call) -> Any:
        pairs = zip(leaves, mapped, strict=True)
        whole = (lax.expand_dims(a, [0]) if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
        results = self._primitive.bind(*whole, axes=axes + 1, call=call)
        return results, [0] * len(results)

    def _for_one_run(self, function: Callable[..., Any], leaves: Sequence[Array], axes: int, call: _Call) -> Any:
        shapes = [jax.ShapeDtypeStruct(a.shape[axes:], a.dtype) for a in leaves]
        return call.apply(function, shapes)

    def _shapes(self, *leaves: Any, axes: int, call: _Call) -> list[jax.core.ShapedArray]:
        single = jax.tree.leaves(self._for_one_run(self._outputs, leaves, axes, call))
        return sharding.result_types(leaves, axes, single)

    def _lower(self, platform: str | None, context: Any, *operands: object, axes: int, call: _Call) -> Any:
        if context.module_context.lowering_parameters.for_export:  # another process may not have the C++
            call = call._replace(in_jax=True)
        # Lowering comes after tracing, and so after the end of an enable_x64 block inside a jitted function.
        types = [jax.dtypes.canonicalize_dtype(float), *(a.dtype for a in context.avals_in)]
        x64 = any(dtype.itemsize == 8 for dtype in types)
        gpus = () if call.in_jax else cuda.gpus_for(platform, context)
        for_cpu = platform == "cpu" and not (call.as_on_gpu or gpus)

        def run(*leaves: Array) -> list[Array]:
            with enable_x64(x64), sharding.without_mesh():
                return self._traced(*leaves, axes=axes, call=call, for_cpu=for_cpu, gpus=gpus)

        def on_one_device(*leaves: Array) -> list[Array]:
            """XLA has this lowered later, in a thread of its own. So it comes back here for the 64-bit numbers."""
            with enable_x64(x64), sharding.without_mesh():
                return self._primitive.bind(*leaves, axes=axes, call=call)

        with enable_x64(x64), sharding.without_mesh():
            plain = context.replace(avals_in=[jax.core.ShapedArray(a.shape, a.dtype) for a in context.avals_in])
            return mlir.lower_fun(sharding.partitioned(on_one_device, axes, context) or run)(plain, *operands)

    def _run(self, *leaves: Array, axes: int, call: _Call, for_cpu: bool, gpus: tuple) -> list[Array]:
        shapes = self._shapes(*(jax.core.ShapedArray(a.shape, a.dtype) for a in leaves), axes=axes, call=call)
        batch = shapes[0].shape[:axes]
        runs = math.prod(batch)

        def with_one_axis(a: Array) -> Array:
            if math.prod(a.shape[:axes]) == 1:
                return a.reshape(1, *a.shape[axes:])
            return jnp.broadcast_to(a, batch + a.shape[axes:]).reshape(runs, *a.shape[axes:])

        flat = list(map(with_one_axis, leaves))
        wanted = [jax.ShapeDtypeStruct((runs, *a.shape[axes:]), a.dtype) for a in shapes]
        results = None
        with contextlib.suppress(NotGenerated), tracing_for(cpu=for_cpu):
            if gpus:
                results = self._in_cuda(flat, call, gpus)
            elif for_cpu and not (call.in_jax or libraries.jax_is_chosen()):
                results = self._in_cpp(flat, wanted, call)
        if results is None:
            with tracing_for(cpu=for_cpu):
                results = self._map_body(flat, runs, call)
        return [a.reshape(wanted.shape) for a, wanted in zip(results, shapes, strict=True)]

    def _in_cpp(self, flat: list[Array], wanted: list, call: _Call) -> Sequence[Array] | None:
        if self._cpp:
            cpp = self._for_one_run(self._cpp, flat, 1, call)
            if cpp and (target := libraries.target(cpp.variant, cpp.handler)):
                settings = {"settings": np.array(cpp.settings, np.int64)} if cpp.settings else {}
                return jax.ffi.ffi_call(target, wanted)(*flat, **settings)
        elif self._generator:
            call.apply(self._generator.check, flat)
            generated = call.apply(self._generator.write, flat)
            if target := libraries.target(generated.variant, "walk"):
                return jax.tree.leaves(generated.run(target))
        return None

    def _in_cuda(self, flat: list[Array], call: _Call, gpus: tuple) -> Sequence[Array] | None:
        if not self._generator:
            return None
        check, write, sensible = self._generator

        def in_cuda(some: list[Array]) -> list[Array]:
            with tracing_for(cpu=False):
                return jax.tree.leaves(cuda.run(call.apply(write, some), gpus, longest=proving.LONGEST))

        def in_jax(some: list[Array]) -> list[Array]:
            with tracing_for(cpu=False):
                return jax.tree.leaves(self._map_body(some, max(map(len, some)), call))

        call.apply(check, flat)
        generated = call.apply(write, flat)
        lengths = [1 if any(a is shared for shared in generated.shared) else proving.RUNS for a in flat]
        shapes = [
            jax.ShapeDtypeStruct((length, *a.shape[1:]), a.dtype) for length, a in zip(lengths, flat, strict=True)
        ]
        trial = proving.Trial(in_cuda, in_jax, shapes, lambda some: jax.tree.leaves(call.apply(sensible, some)))
        is_proven = proving.is_proven(cuda.source_of(generated), gpus, trial)
        return jax.tree.leaves(cuda.run(generated, gpus)) if is_proven else None

    def _map_body(self, flat: list[Array], runs: int, call: _Call) -> list[Array]:
        def one(own: dict[int, Array]) -> list[Array]:
            leaves = [own[i] if i in own else a[0] for i, a in enumerate(flat)]
            return jax.tree.leaves(call.apply(self.body, leaves))

        own = {i: a for i, a in enumerate(flat) if len(a) != 1}
        with jax.default_matmul_precision("highest"):
            if self._mapping == "runs last":
                results = jax.tree.leaves(call.apply(self.body, [jnp.moveaxis(a, 0, -1) for a in flat]))
                return [jnp.moveaxis(a, -1, 0) for a in results]
            if runs == 1:
                return [a[None] for a in one({})]
            return lax.map(one, own) if self._mapping == "in turn" and on_cpu() else jax.vmap(one)(own)

"""Two ways to tell XLA's CPU compiler where its kernels end. Neither changes a result, and both survive a user's `jit`.

They mark a call with attributes that XLA itself uses for small loops.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxlqr import _compat

T = TypeVar("T")
SMALL = 8  # above this size, real matrix products and LU beat broadcast arithmetic
MIDDLING = 32  # up to this size, a call of LAPACK for each matrix takes longer than its arithmetic
# What is known to compile inside one kernel. Our own solvers call LAPACK unless their matrices are small.
_PLAIN = """abs add and broadcast_in_dim concatenate cond convert_element_type cos custom_jvp_call div dot_general
dynamic_slice eq exp gather ge gt integer_pow iota is_finite jaxlqr_any_run jit le log log1p lt max min mul ne neg
not or pad platform_index pow random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rsqrt scan
select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
stop_gradient sub tanh transpose while xor"""
_SOLVERS = "jaxlqr_linalg_plain_"


def _marked_call(function: Callable[..., T], **attributes: str) -> Callable[..., T]:
    def call(*arguments: Any) -> T:
        (first, *rest), structure = jax.tree.flatten(jax.jit(lambda *given: function(*given))(*arguments))
        return jax.tree.unflatten(structure, [set_xla_metadata(first, inlineable="false", **attributes), *rest])

    return call


def materialise(value: T, platform: str = "cpu") -> T:
    """The same value, computed once. XLA would otherwise repeat the work inside each kernel that uses it.

    On a CPU, JAX 0.10 drops an optimisation barrier too early, which makes stepping eight times slower.
    """
    return _marked_call(lambda same: same)(value) if platform == "cpu" else jax.lax.optimization_barrier(value)


def one_kernel(function: Callable[..., T], platform: str) -> Callable[..., T]:
    """With its loops. To launch each small operation on its own takes several times as long as its arithmetic.

    The function must call no library: no LAPACK, sort or scatter. XLA also hands sums and matrix products to
    one, unless it is told not to: so use `lanes.total`, or see runner/compiling.py.
    Its arguments are copied, except for keywords, which are for large buffers that it writes to and returns.
    """

    def fused(*arguments: Any, **updated: Any) -> T:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments, **updated)
        given, direct = (traced.consts, jax.tree.leaves(arguments)), jax.tree.leaves(updated)

        def evaluate(given: Any, direct: Any) -> T:
            results = jax.core.eval_jaxpr(traced.jaxpr, given[0], *given[1], *direct)
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        # XLA 0.10 aborts the process if such a kernel has an argument that nothing uses, and its own passes
        # make arguments unused: those that are constant, empty or not needed after all. So every argument, with
        # what the function closes over, passes through a call that XLA cannot see into, both outside and inside.
        if any(np.size(leaf) == 0 for leaf in jax.tree.leaves((given, direct))):
            return evaluate(given, direct)
        kernel = _marked_call(lambda given, direct: evaluate(materialise(given), direct), xla_cpu_small_call="true")
        return kernel(materialise(given), direct)

    return fused if platform == "cpu" and _compat.HAS_ONE_KERNEL else function


def equations(jaxpr: Any) -> Iterator[Any]:
    """With those inside its loops and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for part in jax.tree.leaves(equation.params):
            yield from equations(part) if hasattr(part, "eqns") else ()


def fits_one_kernel(jaxpr: Any) -> bool:
    def fits(equation: Any) -> bool:
        name, sizes = equation.primitive.name, [n for given in equation.invars for n in given.aval.shape]
        if name.startswith(_SOLVERS):
            return max(sizes) <= SMALL
        return name in _PLAIN.split() and (name != "dot_general" or max(sizes, default=0) <= SMALL**2)

    return all(map(fits, equations(jaxpr)))

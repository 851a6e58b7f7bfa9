"""Makes one kernel of a whole function, so that each device of a mesh goes through it for its own runs.

The devices then never wait for each other. And the function, with a user's learner in it, is traced as if for one
device, so that none of its loops has to say how its arrays are sharded.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxlqr._tracing import Numbered, changes_among, real_among, replaced
from jaxlqr.kernels import sharding
from jaxlqr.kernels.kernel import Kernel

T = TypeVar("T")


def on_each_device(function: Callable[..., T], *arguments: Any) -> T:
    """function(*arguments), with first derivatives."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    with sharding.without_mesh():
        shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves])
        traced, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    given = sharding.varying_alike([*map(jnp.asarray, traced.consts), *leaves])
    return jax.tree.unflatten(jax.tree.structure(results), _call(traced.jaxpr, given))


def _evaluate(leaves: list[Array], jaxpr: Any) -> list[Array]:
    """The leaves begin with its constants."""
    count = len(jaxpr.constvars)
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, leaves[:count]))(*leaves[count:])


def _result_types(jaxpr: Any) -> list:
    return [each.aval for each in jaxpr.outvars]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(jaxpr: Any, leaves: list[Array]) -> list[Array]:
    return _whole(leaves, jaxpr=jaxpr)


def _rule(jaxpr: Any, primals: tuple[list[Array]], tangents: tuple[list]) -> tuple[list[Array], list]:
    results, changes = _call(jaxpr, *primals), changes_among(tangents)
    found = _tangent(*primals, changes, jaxpr=jaxpr, changing=tuple(changes))
    return results, replaced(zero_from_primal(results, symbolic_zeros=True), found)


_call.defjvp(_rule, symbolic_zeros=True)


def _of_some(leaves: list[Array], jaxpr: Any, some: Numbered) -> Numbered:
    return real_among(_evaluate(replaced(leaves, some), jaxpr))


def _forward(leaves: list[Array], changes: Numbered, jaxpr: Any, changing: tuple[int, ...]) -> Numbered:
    return jax.jvp(functools.partial(_of_some, leaves, jaxpr), ({i: leaves[i] for i in changing},), (changes,))[1]


def _backward(leaves: list[Array], weights: Numbered, jaxpr: Any, changing: tuple[int, ...]) -> Numbered:
    return jax.vjp(functools.partial(_of_some, leaves, jaxpr), {i: leaves[i] for i in changing})[1](weights)[0]


_whole = Kernel("whole", _evaluate, lambda _, jaxpr: _result_types(jaxpr))
_tangent = Kernel("whole_tangent", _forward, lambda *_, jaxpr, changing: real_among(_result_types(jaxpr)))
_tangent.has_transpose(
    Kernel("whole_cotangent", _backward, lambda leaves, _, jaxpr, changing: {i: leaves[i] for i in changing})
)

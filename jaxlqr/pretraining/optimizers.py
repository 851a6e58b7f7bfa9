"""A user's Optax optimiser is known by what it traces to, as all of a user's code is (see compiling/stamps.py)."""

from typing import Any, NamedTuple

import jax
import optax

from jaxlqr._tracing import traced_afresh
from jaxlqr.compiling.traces import Trace


class Optimizer(NamedTuple):
    """A static argument for `jit`, which changes if a value that the optimiser reads does, as its schedule may."""

    rule: optax.GradientTransformation
    trace: Trace | None = None  # None for one of jaxlqr's

    @classmethod
    def as_now(cls, given: Any, point: Any) -> "Optimizer":
        """The user's optimiser, for parameters that are shaped like this point."""
        rule = optax.with_extra_args_support(given)

        def update(gradient: Any, state: Any, at: Any, value: Any) -> Any:
            with jax.numpy_dtype_promotion("standard"):
                return rule.update(gradient, state, at, value=value, grad=gradient, value_fn=optax.tree.norm)

        return cls(given, Trace(traced_afresh(update, point, rule.init(point), point, 0.0)))

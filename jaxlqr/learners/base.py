"""The interfaces of learners and triggers: an epoch is a policy in and sufficient statistics out."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._pytree import Node
from jaxlqr._tracing import is_traced, namespace
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.model.basis import Basis
from jaxlqr.model.plant import Plant
from jaxlqr.model.statistics import Statistics

F = TypeVar("F", bound=Callable[..., None])


def takes_no(**reasons: str) -> Callable[[F], F]:
    """Decorate a learner's `__init__`, so that it says why it lacks these options of other learners."""

    def decorate(init: F) -> F:
        @functools.wraps(init)
        def checked(self: Any, *arguments: Any, **options: Any) -> None:
            for name, reason in reasons.items():
                if options.pop(name, None) is not None:
                    raise ValueError(f"{type(self).__name__} takes no {name}. {reason}")
            init(self, *arguments, **options)

        return cast(F, checked)

    return decorate


class Trigger(Node):
    """The base class of rules for when a learner updates. Subclass it, and write `is_due` in pure JAX.

    After each step `observe` sees that step, and `is_due` is asked. If it holds, the learner updates and `reset` is
    called. A trigger without a state needs only `is_due`. As in a learner, name in `static` the attributes that set a
    shape.

    Example:
        >>> class AtPowersOfTwo(jl.triggers.Trigger):
        ...     def is_due(self, state, time, since):
        ...         return time & (time - 1) == 0
        >>> result = jl.simulate(jl.Plant(1, 1), jl.FixedGain(-1, trigger=AtPowersOfTwo()), seeds=1, horizon=100)
        >>> result.records["updates"].item()
        7.0
    """

    static: ClassVar[tuple[str, ...]] = ()

    def init(self, learner: Learner) -> Any:
        """Begin a run.

        Args:
            learner: the one that this trigger belongs to.

        Returns:
            The trigger's state: any pytree of arrays that keeps its shapes.
        """
        return None

    def observe(self, state: Any, x: Array, u: Array, following: Array) -> Any:
        """Take in one step.

        Args:
            state: the trigger's.
            x, u, following: the plant's state, the input, and the next state.

        Returns:
            The trigger's next state.
        """
        return state

    def is_due(self, state: Any, time: Array, since: Array) -> Any:
        """Say whether the learner should update now.

        Args:
            state: the trigger's.
            time: all steps so far.
            since: the steps after the last update.

        Returns:
            One truth value.
        """
        raise NotImplementedError(f"{type(self).__name__} must define is_due(self, state, time, since).")

    def reset(self, state: Any) -> Any:
        """Start counting anew, after an update.

        Args:
            state: the trigger's.

        Returns:
            Its next state.
        """
        return state

    def expected_end(self, time: Array) -> Array:
        """Guess when the next update will come. By default that is when the time has doubled.

        Args:
            time: of this update.

        Returns:
            The `epoch.end` that the learner is told.
        """
        return jnp.maximum(2 * time, 1)

    def _next_epoch(self, state: Any, index: Array, time: Array) -> Array:
        """The index, start and end that a learner is told when it updates at this time."""
        return jnp.stack([index, time, self.expected_end(time)])

    @property
    def _watches(self) -> bool:
        """Whether it must see each step. One that need not says when it is due, in `_due_at`."""
        return True

    def _due_at(self, state: Any, updated_at: Array) -> Array:
        raise NotImplementedError

    def _cued(self, state: Any, cue: Any) -> Any:
        """Its state once it has been told what the learner's `_cue_for_trigger` says of an update."""
        return state

    def _is_exploring(self, state: Any) -> Array | None:
        """Whether the learner is still looking for a stable gain; for most, None. Then P* denoises regret.

        Of so many brief gains some are nearly unstable, and their own cost-to-go would only add noise.
        """
        return None

    def _on_schedule(self, ends: np.ndarray) -> Trigger:
        """This trigger for a run whose epochs have these ends."""
        return self

    def _static(self) -> tuple[str, ...]:
        return self.static

    def __repr__(self) -> str:
        return type(self).__name__


class Learner(Node):
    """The base class of all learners. Subclass it, and write `init` and `update` as pure JAX functions of one run.

    Numbers among the attributes are traced, so changing them compiles nothing. Name those that set a shape in the
    class's tuple `static`.

    A learner may also define `record(self, state)`, which returns a dict of named numbers or arrays. It is called after
    each epoch's update, and its values are kept in `Result.records`.

    If its attribute `features` is a `Features`, its statistics are of z = [x; u; features(x)], and its gain may have
    one more column for each feature. It then plays u = gain [x; features(x)].

    Args:
        K0: a gain that stabilises the plant, for u = K0 x. A run that aborts plays it for ever.
        state_bound: a run aborts once the norm of its state reaches this. With one number for each state, it does so
            once any state's size reaches its own.
        gain_bound: a run aborts once the spectral norm of its gain reaches this.
        trigger: a rule from `jaxlqr.triggers`. The learner then updates when that says so, and an epoch is the time
            between two updates.

    Example:
        >>> class Greedy(jl.Learner):
        ...     def init(self, epoch):
        ...         return None, jl.Policy(self.K0, variance=1.0)
        ...
        ...     def update(self, state, statistics, epoch, key):
        ...         model = epoch.fit(jl.Basis.full(1, 1), statistics)
        ...         return None, jl.Policy(epoch.lqr(model)[1], variance=1.0, model=model)
        >>> round(jl.simulate(jl.Plant(1, 1), Greedy(K0=-1), seeds=1, epochs=4).gains[0, -1].item(), 1)
        -0.6
    """

    static: ClassVar[tuple[str, ...]] = ()
    _optional_settings: ClassVar[tuple[str, ...]] = ("trigger", "_forgetting")

    @takes_no(forgetting="A learner that keeps data can discount them in `update`, with Statistics.faded.")
    def __init__(
        self,
        K0: ArrayLike,
        state_bound: ArrayLike = math.inf,
        gain_bound: float = math.inf,
        *,
        trigger: Trigger | None = None,
    ) -> None:
        if trigger is not None and not isinstance(trigger, Trigger):
            raise ValueError(f"trigger must be a rule such as jaxlqr.triggers.determinant(), but is {trigger!r}.")
        if trigger is not None or not hasattr(self, "trigger"):  # a subclass may use the name for something else
            self.trigger = trigger
        self.K0 = _checks.matrix("K0", K0)
        self.state_bound = checked_state_bound(state_bound, self.K0.shape[1])
        self.gain_bound = _checks.number("gain_bound", gain_bound, positive=True, high=math.inf)
        if not is_traced(self.K0, gain_bound) and (norm := np.linalg.norm(self.K0, 2)) >= self.gain_bound:
            raise ValueError(
                f"K0 has norm {norm:.4g}, which already breaks gain_bound = {self.gain_bound:g}, so every run "
                "would abort at once. Raise gain_bound."
            )

    def init(self, epoch: Epoch) -> tuple[Any, Policy]:
        """Begin a run.

        Args:
            epoch: the first `Epoch`.

        Returns:
            The learner's state, which is any pytree of arrays, and its first `Policy`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(self, epoch).")

    def update(self, state: Any, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[Any, Policy]:
        """Learn from the epoch that has ended.

        Args:
            state: what `init` or the last update returned.
            statistics: the `Statistics` of the steps since then.
            epoch: the coming `Epoch`.
            key: a JAX random key, which depends on the seed and the epoch.

        Returns:
            The next state, and the `Policy` for the coming epoch.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update(self, state, statistics, epoch, key).")

    def check(self, epochs: int) -> None:
        """Raise ValueError if this learner cannot run. It is called on the host, before anything compiles.

        Args:
            epochs: how many the run has.
        """

    def _static(self) -> tuple[str, ...]:
        return self.static

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if isinstance(value, Basis):
                return f"<dimension {value.dim}>"
            if isinstance(value, Plant):
                return f"<dx = {value.dx}, du = {value.du}>"
            if isinstance(value, np.ndarray):
                return str(value.round(4).tolist()) if value.size <= 12 else f"<shape {value.shape}>"
            return repr(value)

        settings = (f"{name}={brief(value)}" for name, value in self._stored_settings().items())
        return f"{type(self).__name__}({', '.join(settings)})"


def checked_state_bound(given: Any, dx: int) -> Any:
    """One number, or a vector of dx. Any may be infinite."""
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        return _checks.number("state_bound", given, positive=True, high=math.inf)
    if len(given) != dx:
        raise ValueError(f"state_bound must be one number, or one for each of the {dx} states, but has {len(given)}.")
    each = [_checks.number("Each state_bound", bound, positive=True, high=math.inf) for bound in given]
    return _checks.frozen(namespace(each).array(each))


def checked_forgetting(forgetting: Any) -> Any:
    return None if forgetting is None else _checks.number("forgetting", forgetting, positive=True, high=1)


def with_past(learner: Learner, past: Statistics, latest: Statistics) -> Statistics:
    """The earlier data fade by the learner's `forgetting` for each of the latest steps."""
    forgetting = getattr(learner, "_forgetting", None)
    return (past if forgetting is None else past.faded(forgetting**latest.steps)).merge(latest)


def gain_for(basis: Basis, K0: Any) -> np.ndarray:
    """K0 in the shape that the basis implies."""
    _checks.instance("basis", basis, Basis)
    return _checks.matrix(f"K0, for the basis's {basis.lags} lags," if basis.lags else "K0", K0, basis.du, basis.dx)

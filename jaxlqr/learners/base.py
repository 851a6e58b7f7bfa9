"""The interfaces of learners and triggers: an epoch is a policy in and sufficient statistics out."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._fingerprint import stamped
from jaxlqr._pytree import Node
from jaxlqr._tracing import is_traced
from jaxlqr.linalg import quick
from jaxlqr.linalg.riccati import dare
from jaxlqr.model.basis import Basis
from jaxlqr.model.features import Features, count_of
from jaxlqr.model.functions import Applied
from jaxlqr.model.least_squares import fit_model
from jaxlqr.model.plant import Plant
from jaxlqr.model.statistics import Statistics


class Policy(NamedTuple):
    """Play u = gain x + sqrt(variance) g. A gain that is not finite aborts the run.

    `variance` is one number, one for each input, or the exploration's covariance matrix.
    `model` is the learner's estimate of [A B], if it has one; it feeds `Result.estimation_error`.
    """

    gain: Any
    variance: Any = 0.0
    model: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Epoch:
    """The epoch that a policy is wanted for: number `index` from 0, of steps `start` + 1 to `end`.

    `fit` and `lqr` first use quick solvers, which give NaN on hard problems. If that makes the gain
    NaN, `update` is called again with the thorough ones. So let their NaN reach the gain, or call
    `jaxlqr.dare` where a failure must be told apart.
    """

    index: Int[Array, ""]
    start: Int[Array, ""]
    end: Int[Array, ""]
    Q: Float[Array, "dx dx"]
    R: Float[Array, "du du"]
    _thorough: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def thorough(self) -> bool:
        """Whether this is the second call, in which NaN means that there is no answer."""
        return self._thorough

    def fit(self, basis: Basis, statistics: Statistics) -> Float[Array, "dx dz"]:
        """The least-squares model [A B] within the basis."""
        return fit_model(basis, statistics, self._thorough)

    @property
    def cost(self) -> Float[Array, "dz dz"]:
        """diag(Q, R), so that a step costs z' cost z."""
        return block_diag(self.Q, self.R)

    def lqr(self, model: Array, cost: Array | None = None) -> tuple[Float[Array, "dx dx"], Float[Array, "du dx"]]:
        """P and K for the model [A B]; NaN if it has no stabilising solution.

        `cost` is a symmetric matrix in place of diag(Q, R), and may have cross terms.
        """
        if not self._thorough:
            return self.try_lqr(model, cost)
        dx = len(model)
        weights = (self.Q, self.R) if cost is None else (cost[:dx, :dx], cost[dx:, dx:], cost[:dx, dx:])
        P, K, *_ = dare(model[:, :dx], model[:, dx:], *weights)
        return P, K

    def try_lqr(self, model: Array, cost: Array | None = None) -> tuple[Float[Array, "dx dx"], Float[Array, "du dx"]]:
        """`lqr` by the quick solver alone, for a search that can do without a hard problem's answer."""
        dx = len(model)
        A, B = model[:, :dx], model[:, dx:]
        if cost is None:
            return quick.riccati(A, B, self.Q, self.R)
        R, cross = cost[dx:, dx:], cost[dx:, :dx]
        shift = quick.psd_inverse(R, abs(jnp.diag(R))) @ cross  # the input u + shift x has no cross terms
        P, K = quick.riccati(A - B @ shift, B, cost[:dx, :dx] - cross.T @ shift, R)
        return P, K - shift

    def cost_to_go(self, model: Array, gain: Array) -> Float[Array, "dx dx"]:
        """The P of this gain on the model; NaN if the loop is unstable."""
        dx = len(model)
        return quick.lyapunov(model[:, :dx] + model[:, dx:] @ gain, self.Q + gain.T @ self.R @ gain)

    def covariance(self, model: Array, gain: Array, noise_cov: Array | None = None) -> Float[Array, "dz dz"]:
        """The stationary covariance of z = [x; u] under this gain, by default for unit noise; NaN if it is unstable."""
        noise_cov = jnp.eye(len(model)) if noise_cov is None else noise_cov
        lift = jnp.vstack([jnp.eye(len(model)), gain])
        return lift @ quick.lyapunov((model @ lift).T, noise_cov) @ lift.T


class Trigger(Node):
    """Subclass this, and write `is_due` as a pure JAX function of one run; and the others if it keeps a state.

    After each step `observe` sees it, and `is_due` is asked. If so, the learner updates and `reset` is called.
    As in a learner, name in `static` the attributes that set a shape.
    """

    static: ClassVar[tuple[str, ...]] = ()

    def init(self, learner: "Learner") -> Any:
        """The trigger's state: any pytree of arrays that keeps its shapes."""
        return None

    def observe(self, state: Any, x: Array, u: Array, following: Array) -> Any:
        return state

    def is_due(self, state: Any, time: Array, since: Array) -> Any:
        """`time` counts all steps, and `since` those after the last update."""
        raise NotImplementedError(f"{type(self).__name__} must define is_due(self, state, time, since).")

    def reset(self, state: Any) -> Any:
        return state

    def expected_end(self, time: Array) -> Array:
        """The `epoch.end` that a learner is told when it updates at this time."""
        return jnp.maximum(2 * time, 1)

    def _next_epoch(self, state: Any, index: Array, time: Array) -> Array:
        """The index, start and end that a learner is told when it updates at this time."""
        return jnp.stack([index, time, self.expected_end(time)])

    def _static(self) -> tuple[str, ...]:
        return self.static

    def __repr__(self) -> str:
        return type(self).__name__


class Learner(Node):
    """Subclass this, and write `init` and `update` as pure JAX functions of one run.

    A run aborts, and plays u = K0 x for ever, once |x| reaches `state_bound` or the spectral norm of
    the gain reaches `gain_bound`. Numbers among the attributes are traced, so changing them compiles
    nothing; name in `static` those that set a shape.

    A learner may also define `record(self, state)`, which returns a dict of named numbers or arrays. It is
    called after each epoch's update, and its values are kept in `Result.records`.

    With a `trigger`, the learner updates when that says so, and an epoch is the time between two updates.

    If its attribute `features` is a `Features`, its statistics are of z = [x; u; features(x)], and its gain may have
    one more column for each feature: it then plays u = gain [x; features(x)].
    """

    static: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        K0: ArrayLike,
        state_bound: float = math.inf,
        gain_bound: float = math.inf,
        *,
        trigger: Trigger | None = None,
    ) -> None:
        if trigger is not None:  # a learner without one keeps no such attribute, as stores expect
            if not isinstance(trigger, Trigger):
                raise ValueError(f"trigger must be a rule such as jaxlqr.triggers.determinant(), but is {trigger!r}.")
            self.trigger = trigger
        self.K0 = _checks.matrix("K0", K0)
        self.state_bound = _checks.number("state_bound", state_bound, positive=True, high=math.inf)
        self.gain_bound = _checks.number("gain_bound", gain_bound, positive=True, high=math.inf)
        if not is_traced(self.K0, gain_bound) and (norm := np.linalg.norm(self.K0, 2)) >= self.gain_bound:
            raise ValueError(
                f"K0 has norm {norm:.4g}, which already breaks gain_bound = {self.gain_bound:g}, so every run "
                "would abort at once. Raise gain_bound."
            )

    def init(self, epoch: Epoch) -> tuple[Any, Policy]:
        """The learner's state, any pytree of arrays, and its first policy."""
        raise NotImplementedError(f"{type(self).__name__} must define init(self, epoch).")

    def update(self, state: Any, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[Any, Policy]:
        """The next state and the policy for `epoch`, from the statistics of the epoch before it."""
        raise NotImplementedError(f"{type(self).__name__} must define update(self, state, statistics, epoch, key).")

    def check(self, epochs: int) -> None:
        """Raise ValueError, on the host, if this learner cannot run for so many epochs."""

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

        settings = (f"{name.lstrip('_')}={brief(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(settings)})"


def trigger_of(learner: Learner) -> Trigger | None:
    """A learner that was written before there were triggers may use that name for something else."""
    trigger = getattr(learner, "trigger", None)
    return trigger if isinstance(trigger, Trigger) else None


def features_of(learner: Any) -> Features | None:
    """A learner that was written before there were features may use that name for something else."""
    features = getattr(learner, "features", None)
    return features if isinstance(features, Features) else None


def applied_features(learner: Any) -> Applied | None:
    """What the loop needs of them, with a structure that changes if their code does."""
    return stamped(features.applied) if (features := features_of(learner)) else None


def feature_count(learner: Any) -> int:
    return count_of(features, learner.K0.shape[1]) if (features := features_of(learner)) else 0


def remember_forgetting(learner: Learner, forgetting: Any) -> None:
    """It becomes an attribute only if it is given, as stores expect."""
    if forgetting is not None:
        vars(learner)["_forgetting"] = _checks.number("forgetting", forgetting, positive=True, high=1)


def with_past(learner: Learner, past: Statistics, latest: Statistics) -> Statistics:
    """The earlier data fade by the learner's `forgetting` for each of the latest steps."""
    forgetting = getattr(learner, "_forgetting", None)
    return (past if forgetting is None else past.faded(forgetting**latest.steps)).merge(latest)


def gain_for(basis: Basis, K0: Any) -> np.ndarray:
    """K0 in the shape that the basis implies."""
    _checks.instance("basis", basis, Basis)
    return _checks.matrix("K0", K0, basis.du, basis.dx)

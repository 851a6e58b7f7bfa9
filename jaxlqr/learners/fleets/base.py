"""The interface of a learner that controls a whole fleet of plants."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._pytree import Node
from jaxlqr.learners.base import Learner, checked_state_bound, takes_no
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.stepwise import refuse_stepwise
from jaxlqr.learners.traits import early_update_shares, features_of, has_records, start_of, updates_off_schedule
from jaxlqr.model.statistics import Statistics

WHY_NOT_FORGETTING = "A fleet's plants do not change."


class FleetLearner(Node):
    """The base class of learners that control a whole fleet. Subclass it, and write `init` and `update`.

    Those are as in `Learner`, but the statistics, the epoch and the policy have a first axis over the plants, so
    `jax.vmap` maps a plant's update over them. A policy's variance may also be one number. The state must keep its
    shapes. What `record` gives is kept for the fleet as a whole.

    If the class sets `first_look`, `update` is also called after that share of the first epoch, with an `epoch.index`
    of 0. It may then change the exploration, but not the gain.

    Args:
        K0s: a stabilising gain for each plant, of shape (plants, du, dx).
        state_bound, gain_bound: as for `Learner`; one number, or one for each plant. Each plant aborts on its own.
            A state_bound for each state is a matrix, with one row for all plants or one for each.

    Example:
        >>> class Stubborn(jl.FleetLearner):
        ...     def init(self, epoch):
        ...         return None, jl.Policy(self.K0s)
        ...
        ...     def update(self, state, statistics, epoch, key):
        ...         return None, jl.Policy(self.K0s)
        >>> Stubborn([[[-0.5]], [[-1.0]]])
        <Stubborn for 2 plants>
    """

    static: ClassVar[tuple[str, ...]] = ()
    first_look: ClassVar[float] = 0.0

    @takes_no(forgetting=WHY_NOT_FORGETTING)
    def __init__(self, K0s: ArrayLike, state_bound: ArrayLike = math.inf, gain_bound: ArrayLike = math.inf) -> None:
        _checks.concrete("K0s", K0s)
        self.K0s = _checks.array("K0s", K0s)
        if self.K0s.ndim != 3 or not self.K0s.size:
            raise ValueError(
                f"K0s must hold a gain for each plant, as (plants, du, dx), but has shape {self.K0s.shape}."
            )
        if np.ndim(state_bound) == 2 and len(rows := np.asarray(state_bound)) in (1, len(self.K0s)):
            boxes = [checked_state_bound(row, self.K0s.shape[2]) for row in rows]
            self.state_bound = np.resize(boxes, (len(self.K0s), self.K0s.shape[2]))
        else:
            self.state_bound = self._bound("state_bound", state_bound)
        self.gain_bound = self._bound("gain_bound", gain_bound)
        if (beyond := np.linalg.norm(self.K0s, 2, axis=(1, 2)) >= self.gain_bound).any():
            raise ValueError(
                f"K0s[{beyond.argmax()}] already breaks gain_bound, so it would abort at once. Raise that."
            )

    def _bound(self, name: str, given: ArrayLike) -> np.ndarray:
        rows = " For one for each state, pass a row, as in [[1, 2]]." * (name == "state_bound")
        if np.shape(given) not in ((), self.K0s.shape[:1]):
            raise ValueError(f"{name} must be one number, or one for each of the {len(self.K0s)} plants.{rows}")
        each = np.broadcast_to(given, len(self.K0s))
        return np.array([_checks.number(name, bound, positive=True, high=math.inf) for bound in each])

    def init(self, epoch: Epoch) -> tuple[Any, Policy]:
        """Begin a run of the fleet.

        Args:
            epoch: the first `Epoch` of each plant.

        Returns:
            The learner's state, which is any pytree of arrays, and the plants' first `Policy`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(self, epoch).")

    def update(self, state: Any, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[Any, Policy]:
        """Learn from the epoch that has ended.

        Args:
            state: what `init` or the last update returned.
            statistics: each plant's since then. Those of a plant that has aborted or overflowed are zero.
            epoch: the coming `Epoch` of each plant.
            key: one JAX random key for the fleet.

        Returns:
            The next state, and the plants' `Policy` for the coming epoch.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update(self, state, statistics, epoch, key).")

    def check(self, epochs: int) -> None:
        """Raise ValueError if this learner cannot run. It is called on the host, before anything compiles.

        Args:
            epochs: how many the run has.
        """

    @property
    def _early_update_shares(self) -> tuple[float, ...]:
        return (self.first_look,)

    def _static(self) -> tuple[str, ...]:
        return self.static

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {len(self.K0s)} plants>"


class Member(Learner):
    """What the abort rule needs of one plant of a fleet; or, with leading axes, of several."""

    def __init__(self, fleet: FleetLearner) -> None:
        self.K0, self.state_bound, self.gain_bound = fleet.K0s, fleet.state_bound, fleet.gain_bound


class Alone(FleetLearner):
    """A fleet in which each plant has a learner of its own, which sees only that plant's data.

    It is the rival to a learner that shares data, on the same noise.

    Args:
        learners: one for each plant. They must be of one kind and shape, with no trigger, warm-up or features.

    Example:
        >>> jl.Alone([jl.SelfTuning(jl.Basis.full(1, 1), K0) for K0 in (-0.5, -1)])
        <Alone for 2 plants>
    """

    @takes_no(forgetting="Give that to the learners within it.")
    def __init__(self, learners: Sequence[Learner]) -> None:
        if not isinstance(learners, Sequence) or not learners:
            raise ValueError("learners must be a list with a learner for each plant.")
        for learner in learners:
            _checks.instance("Each of learners", learner, Learner)
            refuse_stepwise(learner, "A fleet's learners act only at the epochs' ends. Simulate each plant alone.")
            if features_of(learner):
                raise ValueError("A fleet cannot run a learner with features. Use simulate, sweep or rollout.")
            if updates_off_schedule(learner) or start_of(learner).cold:
                raise ValueError(
                    "A fleet updates at the epochs' ends, with no trigger, warm-up, cold start or Restarting."
                )
        if len({(jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))) for each in learners}) > 1:
            raise ValueError(
                "learners must be of one kind and shape, and differ only in their numbers. So if one has a"
                " state_bound for each state, all must."
            )
        self.learners = jax.tree.map(lambda *leaves: np.stack(leaves), *learners)
        super().__init__(self.learners.K0, self.learners.state_bound, self.learners.gain_bound)

    @property
    def _early_update_shares(self) -> tuple[float, ...]:
        return (self.first_look, *early_update_shares(self.learners))

    def check(self, epochs: int) -> None:
        jax.tree.map(lambda a: a[0], self.learners).check(epochs)

    def init(self, epoch: Epoch) -> tuple[Any, Policy]:
        return jax.vmap(lambda learner, epoch: _as_arrays(*learner.init(epoch)))(self.learners, epoch)

    def update(self, state: Any, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[Any, Policy]:
        keys = jax.random.split(key, len(self.K0s))
        update = jax.vmap(lambda learner, *given: _as_arrays(*learner.update(*given)))
        return update(self.learners, state, statistics, epoch, keys)

    def record(self, state: Any) -> Any:
        """Gather the learners' records.

        Args:
            state: theirs. One whose plant has aborted gets no more data, so its records then mean nothing.

        Returns:
            Each record with a first axis over the plants.
        """

        def of_one(learner: Any, own: Any) -> Any:
            return found if isinstance(found := learner.record(own), Mapping) else None

        return jax.vmap(of_one)(self.learners, state) if has_records(self.learners) else {}


def _as_arrays(state: Any, policy: Policy) -> tuple[Any, Policy]:
    return state, Policy(*(part if part is None else jnp.asarray(part, float) for part in policy))

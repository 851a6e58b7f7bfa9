"""A fleet is runs that share a learner. They lie along a named axis of `vmap`, over which they pool their data."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import Tree
from jaxlqr.core.decisions import as_learner_key, checked, hinting_at_static
from jaxlqr.core.timeline import Span
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.loop.types import Key
from jaxlqr.model.statistics import Statistics

T = TypeVar("T")
AXIS = "plants"


def gathered(own: T) -> T:
    """Stack a value over all plants of this run's fleet.

    What is computed from it alone is computed once for the fleet.
    """
    return lax.all_gather(own, AXIS)


def own_part(of_all: T) -> T:
    return jax.tree.map(lambda a: a[lax.axis_index(AXIS)], of_all)


def _epoch(Q: Array, R: Array, span: Span, thorough: bool = True) -> Epoch:
    return Epoch(jnp.full(len(Q), span[0]), jnp.full(len(Q), span[1]), jnp.full(len(Q), span[2]), Q, R, thorough)


@jax.jit
def first_policies(learner: FleetLearner, Q: Array, R: Array, span: Span) -> tuple[Tree, Policy]:
    returned = hinting_at_static(learner, lambda own: own.init(_epoch(Q, R, span)))
    return checked(type(learner).__name__, returned, learner.K0s.shape)


@functools.partial(jax.jit, static_argnames="thorough")
def next_policies(
    learner: FleetLearner, Q: Array, R: Array, span: Span, key: Key, state: Tree, data: Statistics, thorough: bool
) -> tuple[Tree, Policy]:
    with as_learner_key(key, span[0]) as own_key:
        returned = hinting_at_static(
            learner, lambda own: own.update(state, data, _epoch(Q, R, span, thorough), own_key)
        )
    return checked(type(learner).__name__, returned, learner.K0s.shape)

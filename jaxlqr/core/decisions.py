"""Asks a learner for a policy, and says whether it may be played. `Controller` and `diagnose` ask here too."""

import contextlib
import copy
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._pytree import Node, attributes_of
from jaxlqr._tracing import Tree, is_traced, strongly_typed
from jaxlqr.core.status import Status, code
from jaxlqr.core.timeline import Span
from jaxlqr.kernels.control_flow import if_needed
from jaxlqr.learners.base import Learner
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.traits import cue_of, feature_count, has_records, start_of
from jaxlqr.linalg.semidefinite import psd_root, safe_sqrt
from jaxlqr.loop import noise
from jaxlqr.loop.types import Code, Count, Deviation, Flag, Gain, Key
from jaxlqr.model.statistics import Statistics

N = TypeVar("N", bound=Node)
T = TypeVar("T")


class Decision(NamedTuple):
    """What a learner returned, checked and as arrays."""

    state: Tree  # the learner's
    gain: Gain  # with a further column for each feature
    deviation: Deviation
    verdict: Code  # OK, or the reason not to play this policy
    variance: Array | None  # this and the model are as the learner gave them
    model: Array | None
    cue: Tree = None  # for its trigger

    @property
    def failed(self) -> Flag:
        return self.verdict == Status.NO_SOLUTION.value


@jax.jit
def first_decision(learner: Learner, Q: Array, R: Array, span: Span) -> Decision:
    """Call the learner's `init`, and judge its policy."""
    epoch = Epoch(span[0], span[1], span[2], Q, R)
    return judge(learner, hinting_at_static(learner, lambda own: own.init(epoch)))


@functools.partial(jax.jit, static_argnames="thorough")
def next_decision(
    learner: Learner, Q: Array, R: Array, span: Span, key: Key, state: Tree, statistics: Statistics, thorough: bool
) -> Decision:
    """Call the learner's `update`, and judge its policy.

    Unless `thorough`, the verdict NO_SOLUTION may only mean that the quick solvers were not enough.
    """
    with as_learner_key(key, update_number(learner, span)) as own_key:
        epoch = Epoch(span[0], span[1], span[2], Q, R, thorough)
        return judge(learner, hinting_at_static(learner, lambda own: own.update(state, statistics, epoch, own_key)))


def with_retry(attempt: Callable[[bool, Flag], T], failed: Callable[[T], Flag], wanted: Flag, thorough: bool) -> T:
    """attempt(thorough, needed) with the quick solvers; and with any `thorough` ones where those failed."""
    quick = attempt(False, wanted)
    return if_needed(retry := failed(quick), lambda: attempt(True, retry), quick) if thorough else quick


def decide(thorough: bool, wanted: Flag, *given: Tree) -> Decision:
    """`next_decision` with its retry."""
    return with_retry(lambda how, _: next_decision(*given, how), lambda it: wanted & it.failed, wanted, thorough)


def update_number(learner: Learner, span: Span) -> Count:
    """The number of this update, from 1.

    The update for epoch k is number k, unless there was one on a warm-up's data.
    """
    return span[0] + int(start_of(learner).steps > 0)


@contextlib.contextmanager
def as_learner_key(key: Array, update: Array) -> Iterator[Array]:
    """A JAX key for this update, whose draws within the block depend on no setting."""
    words = noise.words(key, update, noise.tags(noise.Stream.LEARNER, 1)[0])
    with jax.threefry_partitionable(True):
        yield jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


def judge(learner: Learner, returned: object) -> Decision:
    """Check what a learner returned. A policy is refused if it is not finite, or if its gain reaches gain_bound."""
    (du, dx), count = learner.K0.shape, feature_count(learner)
    state, (gain, variance, model) = checked(type(learner).__name__, returned, (du, dx), count)
    deviation = deviation_of(variance, du)
    usable = jnp.isfinite(gain).all() & jnp.isfinite(deviation).all()
    too_large = _norm_reaches_one(lax.stop_gradient(jnp.where(usable, gain[:, :dx], 0) / learner.gain_bound))
    verdict = jnp.where(usable, code(too_large, Status.GAIN_BOUND), code(True, Status.NO_SOLUTION))
    whole = jnp.pad(gain, ((0, 0), (0, dx + count - gain.shape[1]))) if count else gain
    return Decision(state, whole, deviation, verdict, variance, model, cue_of(learner, state))


def checked(name: str, returned: object, shape: tuple[int, ...], features: int = 0) -> tuple[Tree, Policy]:
    """What a learner returned, as arrays. `shape` is its K0's, or for a fleet that of all of them."""
    *plants, du, dx = shape
    if not (isinstance(returned, tuple | list) and len(returned) == 2 and isinstance(returned[1], Policy)):
        raise ValueError(f"{name}'s init and update must return its state and a jaxlqr.Policy.")
    gain, variance, model = returned[1]
    variance = jnp.asarray(variance, float)
    variance = variance if variance.ndim else jnp.broadcast_to(variance, plants)
    policy = Policy(jnp.asarray(gain, float), variance, None if model is None else jnp.asarray(model, float))
    allowed: tuple[list[tuple[int, ...]], ...] = (
        sorted({(du, dx), (du, dx + features)}),
        [(), (du,), (du, du)],
        [(dx, dx + du)],
    )
    for field, part, shapes in zip(Policy._fields, policy, allowed, strict=True):
        if part is not None and part.shape not in (wanted := [(*plants, *each) for each in shapes]):
            raise ValueError(f"{name} gave a {field} of shape {part.shape}, not {' or '.join(map(str, wanted))}.")
    return strongly_typed((returned[0], policy))


def deviation_of(variance: Array, du: int) -> Array:
    """D with D D' the exploration's covariance; NaN if it is not one.

    For a matrix, D scales the symmetric root of the correlations, so that it does not depend on the inputs' units.
    """
    scales = safe_sqrt(jnp.diag(variance) if variance.ndim == 2 else jnp.broadcast_to(variance, du))
    if variance.ndim < 2:
        return jnp.diag(scales)
    units = jnp.where(scales > 0, scales, 1)
    correlations = variance / jnp.outer(units, units)
    root = psd_root(correlations)
    return jnp.where(abs(root @ root - correlations).max() <= 1e-8, scales[:, None] * root, jnp.nan)


def _norm_reaches_one(matrix: Array) -> Array:
    """Whether the spectral norm is at least 1. That is at most its Frobenius norm, which is all that most runs need."""
    may = jnp.sum(matrix**2) >= 1
    if min(matrix.shape) == 1:
        return may

    def eliminate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, reaches = carry
        positive = rest[i, i] > 0
        return rest - jnp.outer(rest[i], rest[i]) / jnp.where(positive, rest[i, i], jnp.inf), reaches | ~positive

    def by_pivots() -> Array:
        """The norm is below 1 if I - M M' is positive definite."""
        small = jnp.clip(matrix, -2, 2)  # so that it can be squared
        return lax.fori_loop(0, len(small), eliminate, (jnp.eye(len(small)) - small @ small.T, False))[1]

    return if_needed(may, by_pivots, may)


def records_of(learner: Node, state: Tree) -> dict[str, Array]:
    """What the learner's `record` gives, as floats, so that NaN can stand for them after an abort."""
    found = hinting_at_static(learner, lambda own: own.record(state)) if has_records(learner) else {}  # type: ignore[attr-defined]
    name = type(learner).__name__
    if not isinstance(found, Mapping):
        warnings.warn(f"{name}.record does not return a dict, so nothing is recorded.", stacklevel=2)
        return {}
    records = {}
    for key, value in found.items():
        try:
            if not (isinstance(key, str) and key.isidentifier()) or jnp.iscomplexobj(array := jnp.asarray(value)):
                raise TypeError
        except (TypeError, ValueError):
            raise ValueError(
                f"{name}.record must map names such as 'log_det' to real numbers or arrays, but its {key!r} does not."
            ) from None
        records[key] = strongly_typed(array.astype(float))
    return records


def hinting_at_static(node: N, call: Callable[[N], T]) -> T:
    """call(node), for a learner or a trigger.

    If that fails, it is tried with plain numbers in the attributes. The error then names the one that must be static,
    where JAX would only speak of tracers.
    """
    try:
        return call(node)
    except (TypeError, IndexError) as error:
        traced = attributes_of(node)[0]
        numbers = {name for name, value in traced.items() if is_traced(value) and _is_numbers(value)}
        with_all = _outcome(node, call, numbers)
        if not (names := [name for name in sorted(numbers) if _outcome(node, call, numbers - {name}) != with_all]):
            raise
        raise ValueError(
            f"{type(node).__name__} uses {' and '.join(f'self.{name}' for name in names)} where JAX needs a "
            "plain number, as in a shape, a range or an `if`. But numbers among the attributes are traced. Add "
            f"`static = {(*getattr(node, 'static', ()), *names)!r}` to the class."
        ) from error


def _is_numbers(value: Any) -> bool:
    """One, or a tuple or list of them."""
    return not isinstance(value, Node) and all(leaf.ndim == 0 for leaf in jax.tree.leaves(value))


def _outcome(node: N, call: Callable[[N], Any], plain: set[str]) -> str:
    """How the call ends if these attributes hold some plain number."""
    trial = copy.copy(node)
    for name in plain:
        object.__setattr__(trial, name, jax.tree.map(lambda a: 0.5 if a.dtype.kind == "f" else 2, vars(node)[name]))
    try:
        call(trial)
    except Exception as error:
        return str(error).partition("\n")[0] if "trace" in str(error).lower() else ""
    return ""

"""Keeps a run's accounts as it moves, and notices when they overflow or its steps run out."""

import jax.numpy as jnp
from jax import Array

from jaxlqr._tracing import all_finite, guarded, select, strongly_typed
from jaxlqr.core.accounts import Prices, Reference, Regrets, charged, prices_of, statistics_along
from jaxlqr.core.leaping import Attempts
from jaxlqr.core.motion import Move, move
from jaxlqr.core.state import Case, EpochReport, Method, Opening, Run
from jaxlqr.core.status import Status, code
from jaxlqr.core.stepping.loop import Loop, Path, Source, Sums
from jaxlqr.core.stepping.trajectory import Trajectory
from jaxlqr.learners.protocols import start_of
from jaxlqr.model.plant import SolvedPlant
from jaxlqr.model.statistics import Statistics


def open_books(case: Case, step_budget: Array, valid: Array, method: Method) -> Run:
    """A run at its first state, about to play K0. It has ended already if the case is not valid."""
    plant, K0 = case.plant, jnp.asarray(case.learner.K0, float)
    du, dx = K0.shape
    fallback, cold = guarded(Reference.of, all_finite, method.differentiable)(plant, K0), start_of(case.learner).cold
    valid = valid & (fallback.stable | cold) & jnp.isfinite(plant.optimal_cost) & jnp.isfinite(plant.x0).all()
    run = Run(
        time=0,
        x=plant.x0,
        gain=K0,
        deviation=jnp.zeros((du, du)),
        status=code(False, Status.OK),
        abort_time=-1,
        memory=None,
        opening=Opening(0, plant.x0),
        sums=Sums.zeros(dx, du),
        leapt=False,
        regrets=Regrets(*2 * [jnp.where(valid, 0.0, jnp.nan)]),
        prices=Prices.zeros(dx, du),
        excess_cost=0.0,
        priced=False,
        fallback=fallback,
        ended=~valid,
        spent=False,
        attempts=Attempts(step_budget) if method.leap else None,
        trajectory=Trajectory.blank(method.trajectory, dx, du) if method.trajectory else None,
        cold=() if cold else None,
    )
    return strongly_typed(run)


def open_epoch(case: Case, run: Run, gain: Array, deviation: Array) -> Run:
    no, sums = jnp.array(False), Sums.zeros(*run.gain.shape[::-1])
    run = run._replace(excess_cost=run.fallback.excess_cost(case.plant))  # a run that has ended is never priced
    return run._replace(
        gain=gain, deviation=deviation, opening=Opening(run.time, run.x), sums=sums, leapt=no, priced=no
    )


def set_prices(case: Case, run: Run, gain: Array, deviation: Array, method: Method) -> Run:
    """For this policy. An epoch is denoised with the gain that it began with, or else K0, or else K*: a stable one."""

    def of(
        plant: SolvedPlant, gain: Array, deviation: Array, first_gain: Array, fallback: Reference
    ) -> tuple[Prices, Array]:
        reference = Reference.of(plant, first_gain)
        if run.cold is not None:
            fallback = select(fallback.stable, fallback, Reference(plant.K, jnp.zeros_like(plant.P)))
        return prices_of(plant, gain, deviation, select(reference.stable, reference, fallback)), reference.stable

    given = (case.plant, gain, deviation, run.gain, run.fallback)
    prices, stable = guarded(of, lambda found: all_finite(found[0]), method.differentiable)(*given)
    excess_cost = jnp.where(stable, prices.denoised.step, jnp.inf)
    return run._replace(prices=prices, excess_cost=excess_cost, priced=jnp.array(True))


def move_and_charge(case: Case, run: Run, loop: Loop, stop: Array, pause: Array, method: Method) -> tuple[Run, Array]:
    """The run once it has moved, and whether it halted at its state bound."""

    def charge(loop: Loop, source: Source, run: Run, stop: Array, pause: Array) -> tuple[Regrets, Move]:
        moved = move(loop, source, run.time, run.x, stop, pause, run.attempts, method.stepping)
        return charged(run.regrets, moved.path, run.time, run.x, run.prices), moved

    stop = jnp.where(is_behind(run, stop), stop, run.time)
    given = (loop, case.source, run._replace(memory=None, trajectory=None), stop, jnp.minimum(stop, pause))
    regrets, moved = guarded(charge, lambda result: all_finite(result[0]), method.differentiable)(*given)
    time, x, sums = moved.path
    if (kept := run.trajectory) is not None:
        kept = kept.with_steps(loop, case.source, run.time, run.x, moved.stepped_until, method.stepping).with_state(
            time, x
        )
    run = run._replace(
        time=time,
        x=x,
        sums=run.sums.plus(sums),
        leapt=run.leapt | (time > moved.stepped_until),
        regrets=select(run.ended, run.regrets, regrets),
        spent=run.spent | moved.spent,
        attempts=moved.attempts,
        trajectory=kept,
    )
    return run, moved.breached


def close_books(run: Run, stop: Array) -> tuple[Run, Array, Array]:
    """At a mark, end a run that overflowed or fell short. With it come the reason, if any, and the step."""
    due = ~is_behind(run, stop) & ~run.ended
    overflowed = due & (~all_finite(run.regrets) | (run.status == Status.OVERFLOW.value))
    if run.cold is not None:
        overflowed |= due & (run.status != Status.OK.value) & (run.abort_time <= stop)
    short = due & ~overflowed & (run.time < stop)
    regrets = Regrets(*(jnp.where(overflowed, jnp.inf, jnp.where(short, jnp.nan, a)) for a in run.regrets))
    run = run._replace(regrets=regrets, ended=run.ended | overflowed | short)
    reason = code(overflowed, Status.OVERFLOW) + code(short, Status.STEP_BUDGET)
    return run, reason, jnp.where(overflowed, stop, run.time + 1)


def statistics(case: Case, run: Run, method: Method) -> Statistics:
    """Of the epoch so far. They mean nothing if the run has aborted."""

    def of(plant: SolvedPlant, path: Path, opening: Opening, gain: Array, deviation: Array) -> Statistics:
        return statistics_along(path, opening.time, opening.x, plant, gain, deviation)

    given = (case.plant, Path(run.time, run.x, run.sums), run.opening, run.gain, run.deviation)
    return guarded(of, all_finite, method.differentiable)(*given)


def report(run: Run, method: Method) -> EpochReport:
    """Before the learner has updated."""
    records = {
        name: jnp.full(shape, jnp.inf, float) for name, shape in method.learner.records if not method.learner.plants
    }
    return EpochReport(run.gain, run.excess_cost, jnp.array(jnp.inf, float), run.leapt, records)


def is_behind(run: Run, stop: Array) -> Array:
    return (run.time < stop) & ~run.ended & ~run.spent

"""The paper's Algorithm 1, for one run. To abort is to play u = K0 x for ever, or after a cold start to stop.

What varies is handed in as objects: the closed loop, the schedule, the way to advance, and the observers. resumable.py
repeats the same `play` and `learn` for a host that wants pauses.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlqr.core import learning
from jaxlqr.core.case import Case, Method
from jaxlqr.core.learning import Update
from jaxlqr.core.leg_result import LegResult
from jaxlqr.core.run import Run
from jaxlqr.core.schedules import schedule_of
from jaxlqr.core.timeline import Checkpoint
from jaxlqr.kernels.control_flow import any_run
from jaxlqr.kernels.recomputing import recomputing
from jaxlqr.loop.types import Flag, Time


def advance(case: Case, run: Run, checkpoint: Checkpoint, method: Method) -> Run:
    """Play, and learn whenever an update is due, until the checkpoint. The runs of a batch do so together."""

    def play_and_learn(now: tuple[Run, Flag]) -> tuple[Run, Flag]:
        run, due, _ = play(case, now[0], checkpoint, checkpoint.time, method)
        run = lax.cond(any_run(due), lambda: learn(case, run, due, checkpoint, method)[0], lambda: run)
        return run, any_run(run.is_behind(checkpoint))

    return lax.while_loop(lambda now: now[1], play_and_learn, (run, jnp.array(True)))[0]


def play(case: Case, run: Run, checkpoint: Checkpoint, pause: Time, method: Method) -> tuple[Run, Flag, LegResult]:
    """Play one policy, at most until `pause`. Say if an update is then due."""
    learner, schedule, control = case.learner, schedule_of(case.learner), run.control

    # Close the loop with u = K x + deviation g, and find how long that lasts.
    leg = run.next_leg(case, checkpoint, method).pausing(pause)
    run, leg = run.prepared(case, leg, checkpoint, method)
    clock, leg, due_at = schedule.look_ahead(control.clock, leg, control.live, method.stepping)

    # Take those steps. If |x| >= state_bound, abort.
    way, result = run.way.advance(case, leg, method)
    control = control._replace(clock=clock).remembering(result.end.memory)
    seen = leg.loop.view.seen(result.end.x)
    control = control.abort_at_bound(learner, result.breached, result.end.time, method.stepping.dtype, seen)
    run = run.after(case, leg, result, way, control, checkpoint, method)

    # An epoch ends once the whole batch is there: a fleet needs that, and the others then update together.
    epoch_has_ended = checkpoint.updates & ~any_run(run.is_behind(checkpoint))
    return run, schedule.is_due(run.control.live & (run.time == due_at), epoch_has_ended), result


def learn(case: Case, run: Run, due: Flag, checkpoint: Checkpoint, method: Method) -> tuple[Run, Update]:
    """Fit a model to the data since the last update, and take its gain for K. If |K| >= gain_bound, abort."""
    data = run.data_for_update(case, due, checkpoint, method)
    update = learning.next_policy(case, run.control.learner_state, data, method)
    return run.adopting(case, update, due, checkpoint), update


def advance_reversibly(case: Case, run: Run, checkpoint: Checkpoint, method: Method) -> Run:
    """`advance` in a form that JAX can reverse: a known number of rounds, in place of a while loop.

    There is a round for each policy on the way, and one for K0. Those that no run needs are skipped.
    """

    def playing(method: Method, now: tuple[Run, Flag], checkpoint: Checkpoint, case: Case) -> tuple[Run, Flag]:
        # The derivative covers only so many steps, and no update ends an aborted run's round.
        pause = checkpoint.time if method.leap else now[0].time + method.stepping.longest
        return play(case, now[0], checkpoint, pause, method)[:2]

    def updating(method: Method, run: Run, given: tuple[Flag, Checkpoint], case: Case) -> Run:
        return learn(case, run, *given, method)[0]

    def again(run: Run, is_first: Flag) -> tuple[Run, None]:
        run, due = plays((run, jnp.array(False)), checkpoint, case, is_first | run.is_behind(checkpoint))
        return learns(run, (due, checkpoint), case, due), None

    plain = dataclasses.replace(method, rounds=0)
    plays = recomputing(partial(playing, plain), partial(playing, method))
    learns = recomputing(partial(updating, plain), partial(updating, method))
    return lax.scan(again, run, np.arange(method.rounds) == 0)[0]

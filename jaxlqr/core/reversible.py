"""`algorithm.advance` in a form that JAX can reverse: a known number of rounds, in place of a while loop."""

import dataclasses
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlqr.core.algorithm import learn, play
from jaxlqr.core.case import Case, Method
from jaxlqr.core.run import Run
from jaxlqr.core.timeline import Checkpoint
from jaxlqr.kernels.recomputing import recomputing
from jaxlqr.loop.types import Flag


def advance(case: Case, run: Run, checkpoint: Checkpoint, method: Method) -> Run:
    """There is a round for each policy on the way, and one for K0. Those that no run needs are skipped."""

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

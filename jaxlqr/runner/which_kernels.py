"""`which_kernels`: the code that would take a job's steps, and why."""

from __future__ import annotations

import contextlib
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._compat import default_device, enable_x64, is_cuda
from jaxlqr._tracing import Tree, real_among, strongly_typed
from jaxlqr.compiling import libraries
from jaxlqr.core.by_walking import Products, Tally
from jaxlqr.core.case import Case, Method
from jaxlqr.core.learning import first_control
from jaxlqr.core.run import Run
from jaxlqr.core.schedules import TriggerWatcher
from jaxlqr.core.timeline import Checkpoint, Timeline
from jaxlqr.kernels.generated.scalars import NotGenerated
from jaxlqr.kernels.kernel import Generator
from jaxlqr.learners.base import Learner, Trigger
from jaxlqr.learners.traits import on_schedule, start_of, trigger_of, watches_steps
from jaxlqr.linalg.solver import like
from jaxlqr.loop import stepping_cuda, walk, walk_derivative
from jaxlqr.loop.closed_loop import Leg
from jaxlqr.loop.linear import Stepping
from jaxlqr.loop.walk import least_runs
from jaxlqr.model.kinds import AnyPlant
from jaxlqr.runner.arguments import Options, count_seeds, host_call, paired_on_host
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.chunking import width_for
from jaxlqr.runner.devices import side_by_side, workers
from jaxlqr.runner.strategy import settings_for

_Call = tuple[Generator, tuple, dict[str, Any]]  # with one run's arguments, and the keywords


@host_call()
def which_kernels(
    plant: AnyPlant,
    learner: Learner,
    seeds: ArrayLike = 1000,
    first_epoch: int = 1024,
    epochs: int = 8,
    *,
    epoch_ends: ArrayLike | None = None,
    trajectory: bool = False,
    horizon: int | None = None,
) -> dict[str, str]:
    """Say which code would take a job's steps, and why if it is not the quickest. Nothing is built or run.

    Args:
        plant, learner, first_epoch, epochs, epoch_ends, trajectory, horizon: as for `simulate`.
        seeds: likewise. For a sweep, count the runs of all points of this kind and shape.

    Returns:
        An answer for the "steps"; for a "trigger" that watches them; and for the backward pass of a "gradient", if
        there can be one. Each is "hand-written C++", "generated C++", "generated CUDA", or "plain JAX, since" and the
        reason. A CUDA kernel must still pass its trial on the device.

    Example:
        >>> plant = jl.NonlinearPlant(lambda x, u, _: jnp.sin(x) + u, dx=1, du=1)
        >>> jl.which_kernels(plant, jl.FixedGain(-0.5))["steps"]
        'generated C++'
    """
    timeline, runs = Timeline.of(first_epoch, epochs, epoch_ends, None, horizon), count_seeds(seeds)
    trajectory = _checks.flag("trajectory", trajectory)
    plant, learner = paired_on_host(plant, learner, timeline.epochs)
    learner, first = on_schedule(learner, timeline.ends), np.zeros(1, np.int64)
    batch, watches = Batch.of([(plant, learner)], timeline, first, first), watches_steps(learner)
    parts = ["steps", *["trigger"] * watches, *["gradient"] * (not (watches or trajectory or start_of(learner).steps))]
    if reason := _why_plain_jax(device := default_device()):
        return dict.fromkeys(parts, f"plain JAX, since {reason}")
    how, answers = Stepping(plant.noise, least_runs=least_runs(timeline.horizon)), {}
    options, language = Options(), "C++" if device.platform == "cpu" else "CUDA"
    settings = settings_for(batch, options, 1, device.platform)

    def answer(case: Case) -> None:
        method, zero = Method(how, batch.shapes), jnp.zeros((), int)
        control = first_control(case, jnp.array(timeline.span(0)), method)
        run = Run.first(case, control, zero, jnp.array(True), method)
        leg = run.next_leg(case, Checkpoint.of(jnp.asarray(timeline.checkpoints[0])), method)
        tally = Tally(Products.zeros(leg.loop), getattr(run.way, "foresight", None))
        for part in parts:
            if leg.loop.is_linear and part != "trigger":
                width = width_for(batch, options, -(-runs // side_by_side(workers(None))), device.platform)
                answers[part] = "hand-written C++" if language == "C++" else _tried(_linear(leg, how), width, language)
            elif trajectory:
                answers[part] = "plain JAX, since the job keeps its trajectories"
            elif part == "gradient":
                with contextlib.suppress(ValueError, NotImplementedError):  # JAX cannot reverse the step
                    answers[part] = _tried(_backward(leg, tally, how), runs, language)
            elif part == "trigger":
                watcher = TriggerWatcher(cast(Trigger, trigger_of(case.learner)), control.clock.trigger, zero, True)
                answers[part] = _tried(_forward(leg, watcher, None, how), runs, language)
            else:
                answers[part] = _tried(_forward(leg, walk.Watcher(), tally, how), runs, language)

    with enable_x64():
        jax.eval_shape(jax.vmap(answer, (settings.axes,)), strongly_typed(batch.case(first)))
    return answers


def _why_plain_jax(device: jax.Device) -> str | None:
    if libraries.jax_is_chosen():
        return "JAXLQR_KERNELS asks for it"
    if device.platform == "cpu":
        return None if libraries.expects_cpp() else "no C++ compiler works here"
    return None if is_cuda(device) else "the device is neither a CPU nor an NVIDIA GPU"


def _forward(leg: Leg, watcher: walk.Watcher, sums: Tally | None, how: Stepping) -> _Call:
    given, step = walk.traced_walk(leg, watcher, sums)
    return walk.GENERATOR, given, {"how": walk.WalkSettings(step, how, walk.Blocks("", (), ()))}


def _backward(leg: Leg, tally: Tally, how: Stepping) -> _Call:
    """For a derivative by all of the loop's numbers."""
    steps, recipe = walk_derivative.traced(leg, tally, how)
    recipe = recipe._replace(changing=tuple(real_among(jax.tree.leaves((steps.fixed, steps.start)))))
    return walk_derivative.GENERATOR, (steps, real_among(jax.tree.leaves(steps.start))), {"recipe": recipe}


def _linear(leg: Leg, how: Stepping) -> _Call:
    loop, (time, x, _) = leg.loop.matrices.for_kernel(), leg.start
    return stepping_cuda.FORWARD, (loop, leg.source, time, x, leg.stop), {"how": how}


def _tried(call: _Call, runs: int, language: str) -> str:
    generator, given, keywords = call

    def write(given: Tree) -> None:
        generator.check(*given, **keywords)
        generator.write(*given, **keywords)

    try:
        jax.eval_shape(write, jax.tree.map(lambda a: like(jnp.asarray(a), (runs, *jnp.shape(a))), given))
    except NotGenerated as reason:
        return f"plain JAX, since {reason}"
    return f"generated {language}"

"""Everything that is compiled must also lower for a GPU."""

import dataclasses

import jax
import jax.export
import numpy as np
import pytest
from reference import paper_learner

import jaxlqr as jl
from jaxlqr.core import resumable
from jaxlqr.core.timeline import Timeline
from jaxlqr.runner.arguments import Options
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.chunking import widest
from jaxlqr.runner.strategy import settings_for, work_per_call_for

pytestmark = pytest.mark.usefixtures("x64")


def lower(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves):
        return jax.tree.leaves(function(*structure.unflatten(leaves)))

    text = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()
    for word in ("lapack", "callback", "xla_cpu", "jaxlqr_stepping", "jaxlqr_solvers", "jaxlqr_verified"):
        assert word not in text
    return text


@pytest.mark.parametrize(
    ("width", "options"), [(256, {"method": "leap"}), (256, {"dtype": "float32"}), (4, {"trajectory": True})]
)
def test_the_loop_of_simulate_lowers_for_cuda(cartpole, width, options):
    timeline, seeds = Timeline.of(1, 1, range(1, 200)), np.arange(width)
    batch = Batch.of([(cartpole, paper_learner())], timeline, 0 * seeds, seeds)
    program = settings_for(batch, Options(**options), width, "gpu")
    program = dataclasses.replace(program, method=dataclasses.replace(program.method, thorough=width == 4))

    def whole(case, window):
        started = resumable.start(case, None, np.array([0, 0, 1]), 100, seeds >= 0, program)
        return resumable.resume(*started, None, window, 0 * seeds, program)

    assert "while" in lower(whole, batch.case(seeds), timeline.checkpoints)


def test_rollout_and_its_gradient_lower_for_cuda(cartpole):
    def loss(learner):
        return jax.vmap(lambda seed: jl.rollout(cartpole, learner, seed, method="leap").regret)(np.arange(1000)).sum()

    assert "while" in lower(jax.value_and_grad(loss), paper_learner(exploration=0.1))


@pytest.mark.parametrize("size", [3, 16])
def test_solvers_and_their_gradients_lower_for_cuda(size):
    def loss(A):
        return jl.dare(A, A, 1, 1).K.sum() + jl.dlyap(A, 1).P.sum()

    assert "while" in lower(jax.vmap(jax.grad(loss)), np.zeros((1000, size, size)))


def test_a_gpu_gets_more_work_for_each_launch():
    assert widest("gpu", 4, 1) >= 100 * widest("cpu", 4, 1)
    assert work_per_call_for("gpu", 5, 32768) > work_per_call_for("cpu", 5, 32768)


def test_an_exported_program_needs_no_cpp():
    exported = jax.export.export(jax.jit(lambda a: jl.dare(a, 1, 0, 1).P), platforms=["cpu"])(2.0)
    assert "jaxlqr_verified" not in exported.mlir_module()
    assert exported.call(2.0).item() == pytest.approx(3)

"""Everything that is compiled must also lower for a GPU."""

import functools

import jax
import numpy as np
import pytest
from reference import paper_learner

import jaxlqr as jl
from jaxlqr.engine import layout, learning, ledger, stepping
from jaxlqr.engine.batch import stack
from jaxlqr.engine.records import World
from jaxlqr.engine.rollout import first_track

pytestmark = pytest.mark.usefixtures("x64")


def lower(function, *arguments, **static):
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves):
        return jax.tree.leaves(functools.partial(function, **static)(*structure.unflatten(leaves)))

    text = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()
    assert "lapack" not in text
    assert "callback" not in text
    return text


@pytest.mark.parametrize(("dtype", "tile"), [("float64", 256), ("float32", 256), ("float32", 4)])
def test_engine_lowers_for_cuda(cartpole, dtype, tile):
    world, learner = stack([World.of(cartpole)]), stack([paper_learner()])
    track = first_track(world, learner, np.arange(tile))
    chosen = layout.choose_layout("gpu", 4, 1, tile, dtype, "gaussian", None)
    assert "while" in lower(stepping.advance, world, track, track.time + 100, None, layout=chosen)
    opening = ledger.Opening.of(track)
    lower(ledger.settle, world, track, opening)
    data = jax.tree.map(lambda a: np.zeros(a.shape), jax.eval_shape(ledger.settle, world, track, opening).statistics)
    given = (learner, world.Q, world.R, track.key, np.array([1, 2, 4]), None, data)
    lower(learning.next_policies, *given, thorough=dtype == "float64")


@pytest.mark.parametrize("size", [3, 16])
def test_solvers_and_their_gradients_lower_for_cuda(size):
    def loss(A):
        return jl.dare(A, A, 1, 1).K.sum() + jl.dlyap(A, 1).P.sum()

    assert "while" in lower(jax.vmap(jax.grad(loss)), np.zeros((1000, size, size)))


def test_a_gpu_gets_more_work_for_each_launch():
    assert layout.widest_tile("gpu", 4, 1) >= 100 * layout.widest_tile("cpu", 4, 1)
    gpu, cpu = (layout.choose_layout(p, 4, 1, 256, "float32", "gaussian", None) for p in ("gpu", "cpu"))
    assert gpu.block > cpu.block

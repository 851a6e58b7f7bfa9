"""For test_sharding.py. As a script, with JAX_NUM_CPU_DEVICES=4, it tries each case in each way."""

import itertools
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxlqr as jl

PLANT, K0, FULL = jl.Plant([[0.9, 0.3], [0, 0.7]], [[0], [1]]), np.array([[-0.1, -0.2]]), jl.Basis.full(2, 1)
RUNS = 28  # so that a shape with 28 in it can only be the whole batch
WAYS = ("automatic", "in_shardings", "explicit", "shard_map")


def sharded(way, function, batch, *shared):
    """function(batch, *shared), with the batch's first axis sharded."""
    mesh = jax.make_mesh((4,), ("runs",), axis_types=(AxisType.Explicit if way == "explicit" else AxisType.Auto,))
    place, options = NamedSharding(mesh, P("runs")), {}
    if way == "in_shardings":
        options["in_shardings"] = (place, *[None] * len(shared))
    else:
        batch = jax.device_put(batch, place)
    compiled = jax.jit(function(mesh if way == "shard_map" else None), **options).lower(batch, *shared).compile()
    text = compiled.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute", text)
    work = "".join(re.findall(r".* (?:while|custom-call)\(", text))
    assert re.search(rf"\[(\d+,)*{RUNS // 4}[,\]]", work), "no loop or kernel has a device's share"
    assert not re.search(rf"\[(\d+,)*{RUNS}[,\]]", work), "a loop or a kernel has the whole batch"
    assert ("jaxlqr_solvers" in text or "jaxlqr_verified" in text) == (os.environ.get("JAXLQR_KERNELS") != "jax")
    found = compiled(batch, *shared)
    assert len(jax.tree.leaves(found)[0].addressable_shards[0].data) == RUNS // 4
    return jax.device_get(found), text.count(" all-reduce(")


def mapped(function, mesh, shared=0):
    return (
        jax.shard_map(function, mesh=mesh, in_specs=(P("runs"), *[P()] * shared), out_specs=P("runs"))
        if mesh
        else function
    )


def triggered(way):
    """Some runs abort, so the devices go different ways. Thompson sampling has a loop of its own."""
    learner = jl.ThompsonSampling(FULL, K0, 0.5, state_bound=5, radius=0.1, ridge=1, trigger=jl.triggers.determinant())
    runs = jax.vmap(lambda seed: (lambda run: (run.regret, run.status))(jl.rollout(PLANT, learner, seed, 20, 2)))
    (regret, status), waits = sharded(way, lambda mesh: mapped(runs, mesh), np.arange(RUNS))
    expected = jl.simulate(PLANT, learner, RUNS, 20, 2)
    assert 0 < expected.aborted.sum() < RUNS
    np.testing.assert_array_equal(status, expected.status)
    np.testing.assert_allclose(regret, expected.regret, rtol=1e-5)  # two compilers round the float32 normals
    assert way == "in_shardings" or not waits


def gradient(way):
    def given(a):
        return jl.Plant(a * PLANT.A, PLANT.B), jl.CertaintyEquivalent(FULL, K0, a)

    def regrets(seeds, a):
        return jax.vmap(lambda seed: jl.rollout(*given(a), seed, 50, 2).regret[-1])(seeds)

    def both(mesh):
        total = jax.grad(lambda a, seeds: ((each := mapped(regrets, mesh, 1)(seeds, a)).sum(), each), has_aux=True)
        return lambda seeds, a: total(a, seeds)[::-1]

    (regret, slope), _ = sharded(way, both, np.arange(RUNS), 0.8)
    down, middle, up = (jl.simulate(*given(0.8 + h), RUNS, 50, 2).regret[:, -1] for h in (-1e-6, 0, 1e-6))
    np.testing.assert_allclose(regret, middle, rtol=1e-5)
    np.testing.assert_allclose(slope, (up - down).sum() / 2e-6, rtol=1e-5)


def solver(way, ours, theirs):
    def both(mesh):
        solve = mapped(ours, mesh, 1)
        return lambda A, q: (solve(A, q), jax.grad(lambda q: solve(A, q).sum())(q))

    A = 0.25 * np.random.default_rng(0).normal(size=(RUNS, 3, 3))
    (found, slope), _ = sharded(way, both, A, 2.0)
    down, middle, up = (np.array([theirs(a, (2 + h) * np.eye(3)) for a in A]) for h in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(found, middle, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(slope, (up - down).sum() / 2e-5, rtol=1e-7)


def dare(way):
    B = np.ones((3, 1))
    solver(way, lambda A, q: jl.dare(A, B, q, 1).P, lambda A, Q: scipy.linalg.solve_discrete_are(A, B, Q, 1))


def dlyap(way):
    solver(way, lambda A, q: jl.dlyap(A, q).P, lambda A, Q: scipy.linalg.solve_discrete_lyapunov(A.T, Q))


@jl.enable_x64()
def plants_by_seeds():
    """Two nested `vmap`s, on a mesh of two axes that is set as the default."""

    def regret(a, seed):
        return jl.rollout(jl.Plant(a, 1), jl.FixedGain(-0.5), seed, 30, 1).regret[-1]

    poles = np.linspace(0.2, 1.2, 6)
    expected = [jl.simulate(jl.Plant(a, 1), jl.FixedGain(-0.5), 10, 30, 1).regret[:, -1] for a in poles]
    with jax.set_mesh(jax.make_mesh((2, 2), ("plants", "seeds"), axis_types=(AxisType.Explicit,) * 2)):
        given = jax.device_put(poles, P("plants")), jax.device_put(jnp.arange(10), P("seeds"))
        compiled = jax.jit(jax.vmap(jax.vmap(regret, (None, 0)), (0, None))).lower(*given).compile()
        found = compiled(*given)
    assert found.sharding.spec == P("plants", "seeds") and "all-" not in compiled.as_text()
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def check(*pairs):
    for case, way in pairs or itertools.product((dare, dlyap, triggered, gradient), WAYS):
        with jl.enable_x64():  # which XLA's own threads do not see
            case(way)
        print(case.__name__, way, "ok", flush=True)


if __name__ == "__main__":
    check()
    plants_by_seeds()

"""The forms that the kernels' JAX bodies have on a GPU, run here on the CPU."""

import functools
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import riccati_problems as problems
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import K0, paper_learner
from test_kernels import assert_same, loops

import jaxlqr as jl
from jaxlqr.kernels.control_flow import tracing_for
from jaxlqr.linalg import lapack, lyapunov, quick, recurrence, riccati, spectrum
from jaxlqr.loop import noise
from jaxlqr.loop.linear import NO_BOUND, Matrices, Stepping
from jaxlqr.loop.stepping import step
from jaxlqr.runner import chunk, chunking
from scripts.tools.launches import Count, Program, inexact_products

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
SEEDS = st.integers(0, 2**32 - 1)


@functools.cache
def batched(kernel, **keywords):
    return jax.jit(jax.vmap(functools.partial(kernel, **keywords)))


def both_forms(kernel, *batch, **keywords):
    return [
        jax.tree.leaves(jax.device_get(batched(kernel, as_on_gpu=way, **keywords)(*batch))) for way in (True, False)
    ]


@pytest.mark.parametrize(
    ("dx", "du", "runs", "how"),
    [
        (1, 1, 1, Stepping()),
        (4, 1, 37, Stepping()),
        (3, 2, 19, Stepping("uniform", "float32", 70)),
        (14, 2, 9, Stepping()),
    ],
)
@settings(max_examples=8)
@given(seed=SEEDS)
def test_stepping_with_bounds_overflow_and_nan(dx, du, runs, how, seed):
    rng = np.random.default_rng(seed)
    time = rng.choice([0, 2**33 - 40], runs) + rng.integers(20, size=runs)
    source, loop = noise.NoiseSource(noise.keys(rng.integers(2**63, size=runs))), loops(rng, runs, dx, du)
    loop = loop._replace(bound=loop.bound * rng.choice([1, 1.6], runs))  # so that some are reached deep in a block
    stop = time + rng.choice([-1, 0, 1, 32, 33, 300, 2048, 2049, 5000], runs)
    given = loop, source, time, rng.normal(size=(runs, dx)) / 2, stop
    assert_same(*both_forms(step, *given, how=how), 2e-5)  # the float32 normals may come from two compilers


def plain_states(A, x, push):
    return np.array([x := A @ x + each for each in push.T]).T


def far_from_normal(rng, coupling):
    rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    return rotation @ (np.diag([0.99, 0.95, -0.9, 0.9]) + coupling * np.eye(4, k=1)) @ rotation.T


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="the reference needs longer floats")
@pytest.mark.parametrize(("kind", "size"), [("hump", 1), ("hump", 3), ("hump", 30), ("units", 1e8), ("unstable", 1.3)])
def test_powers_are_as_accurate_as_plain_steps(kind, size):
    """Both are set against steps in extended precision. The humps magnify a state 70, 2000 and 4e9 times."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(8):
        A = far_from_normal(rng, size if kind == "hump" else 0.1) * (size if kind == "unstable" else 1)
        units = size ** np.linspace(-1, 1, 4)[:, None] if kind == "units" else np.ones((4, 1))
        given = A * units / units.T, units[:, 0], units * rng.normal(size=(4, 2048))
        exact = plain_states(*(a.astype(np.longdouble) for a in given))
        found, trusted = map(np.asarray, jax.jit(recurrence.by_powers)(*given))
        scale = np.maximum.accumulate(abs(exact), axis=1)
        errors.append([(abs(each - exact) / scale)[:, :trusted].max() for each in (found, plain_states(*given))])
        assert 32 <= trusted < 2048 if size == 30 else trusted == 2048
    ours, plain = np.mean(errors, axis=0)
    assert ours <= 3 * plain


def test_a_power_that_overflows_does_not_spoil_a_state_that_does_not():
    """The second mode is wildly unstable, but nothing excites it."""
    loop = Matrices(np.diag([0.5, 1e12]), np.eye(2, 1), np.diag([1.0, 0]), np.zeros((1, 2)), np.ones((1, 1)), NO_BOUND)
    given = jax.tree.map(
        lambda a: np.array([a]), (loop, noise.NoiseSource(noise.keys(np.int64(0))), 0, np.eye(2)[0], 1000)
    )
    ours, theirs = both_forms(step, *given, how=Stepping())
    assert np.isfinite(ours[2]).all()
    assert_same(ours, theirs, 2e-5)


@pytest.mark.parametrize("kind", problems.KINDS)
def test_solvers_that_do_several_rounds_for_each_wait(kind):
    stacks = problems.draw(kind, 50)
    P, _, status = batched(riccati.riccati_kernel, as_on_gpu=True)(*stacks)
    assert not status.any()
    assert np.median(problems.residual(*stacks, np.asarray(P))) < 1e-10


def test_the_other_solvers_that_do():
    A, B = np.random.default_rng(0).normal(size=(2, 30, 3, 3)) / 2
    A[0], Q = np.nan, B @ B.mT + np.eye(3)
    assert_same(*both_forms(quick.riccati_kernel, A, B, Q, Q), 1e-11)
    assert_same(*both_forms(quick.lyapunov_kernel, A, Q), 1e-11)
    assert_same(*both_forms(spectrum.largest_eigenvalue, Q), 1e-11)
    assert_same(*(found[1:] for found in both_forms(lyapunov.lyapunov_kernel, A, Q)), 0)


@pytest.mark.parametrize("n", [33, 40])
def test_factorisations_by_rotations(n):
    rng = np.random.default_rng(n)
    roots = rng.normal(size=(5, n, n)) * (np.arange(n) < np.array([n, n // 2, 1, 0, n])[:, None, None])
    roots[-1] = np.linalg.qr(roots[-1])[0]  # all its eigenvalues tie
    matrices, tolerance = roots @ roots.mT, 4 * n * np.finfo(float).eps
    (values, vectors), Q = (
        jax.device_get(batched(lapack.eigh, as_on_gpu=True)(matrices)),
        batched(lapack.complete, as_on_gpu=True)(roots),
    )
    for matrix, found, axes, root, factor in zip(matrices, values, vectors, roots, np.asarray(Q), strict=True):
        np.testing.assert_allclose(found, scipy.linalg.eigvalsh(matrix), rtol=0, atol=tolerance * found.max())
        np.testing.assert_allclose(axes * found[None] @ axes.T, matrix, rtol=0, atol=tolerance * found.max())
        for orthogonal in (axes, factor):
            np.testing.assert_allclose(orthogonal.T @ orthogonal, np.eye(n), rtol=0, atol=tolerance)
        assert abs(np.tril(factor.T @ root, -1)).max() <= tolerance * abs(root).max()
    assert np.isnan(batched(lapack.eigh, as_on_gpu=True)(np.nan * matrices)[0]).all()


@pytest.mark.parametrize("size", [1, 1e12])
def test_the_determinant_trigger_takes_a_steps_regressors_at_once(size, monkeypatch):
    learner = jl.RidgeLearner(jl.plants.cartpole_basis("lumped"), K0, trigger=(trigger := jl.triggers.determinant()))
    steps, found = np.random.default_rng(0).normal(size=(30, 5)) * np.geomspace(1, size, 30)[:, None], []
    monkeypatch.setattr("jaxlqr.learners.triggers.jax_is_chosen", lambda: True)
    for cpu in (True, False):
        with tracing_for(cpu):
            state = trigger.init(learner)
            for z in steps:
                state = trigger.observe(state, z[:4], z[4:], None)
        found.append(state[2])
    span = learner.basis.matrices
    first, last = (np.einsum("aij,jk,bik", span, V, span) for V in (np.eye(5), np.eye(5) + steps.T @ steps))
    assert found == pytest.approx([(np.linalg.slogdet(last)[1] - np.linalg.slogdet(first)[1]) / 4] * 2, rel=1e-9)


_AS_ON_A_GPU = """
from jax.interpreters import mlir
register = mlir.register_lowering
def unless_ours_for_cpu(primitive, rule, platform=None, **others):
    if not (platform == "cpu" and primitive.name.startswith("jaxlqr")):
        register(primitive, rule, platform=platform, **others)
mlir.register_lowering = unless_ours_for_cpu
from jaxlqr.compiling import libraries
from jaxlqr.kernels import control_flow
control_flow._for_cpu = type("Always", (), dict(get=lambda *_: False, set=lambda *_: None, reset=lambda *_: None))()
import pickle, test_gpu_bodies
print(pickle.dumps(test_gpu_bodies.whole_runs()).hex(), libraries.targets())
"""


def whole_runs():
    cartpole, uav = jl.plants.cartpole(), jl.field.protocol(1)
    runs = [
        jl.simulate(cartpole, paper_learner(state_bound=6), 24, epochs=4),
        jl.simulate(cartpole, paper_learner(), 24, epochs=12, method="leap"),
        jl.simulate(uav.plant, uav.learners["IR-LQR"], 24, 200, 1),
    ]

    def regret(gain):
        return jl.rollout(jl.Plant([[0.9, 3], [0, 0.8]], [[0], [1]]), jl.FixedGain(gain), 0, 1500, 2).regret[-1]

    with jl.enable_x64():
        slopes = jax.jit(lambda K: (jax.grad(regret)(K), jax.jacfwd(regret)(K)))(np.array([[-0.01, -0.3]]))
    return [*(a for run in runs for a in (run.status, run.abort_time, run.regret, run.gains)), *map(np.asarray, slopes)]


def test_whole_runs_and_gradients(python):
    found, cpp = python(
        _AS_ON_A_GPU,
        cwd=Path(__file__).parent,
        JAXLQR_CACHE="off",
        PYTHONPATH=str(Path(__file__).parents[1] / "scripts"),
    ).split()
    assert cpp == "{}"
    expected = whole_runs()
    assert 0 < np.count_nonzero(expected[0]) < 24
    assert_same(pickle.loads(bytes.fromhex(found)), expected, 1e-4)  # two compilers round the float32 normals


@pytest.fixture
def widths(monkeypatch):
    """Of the chunks that are run. Those wider than widths["most"] run out of memory, once they have begun."""
    seen, run = {"most": np.inf, "tried": []}, chunk.RunningChunk.run

    def limited(self, outcome, tick):
        seen["tried"].append(len(self._padded))
        if len(self._padded) > seen["most"]:
            self.done = 1
            tick(1)
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 GiB.")
        run(self, outcome, tick)

    monkeypatch.setattr(chunk.RunningChunk, "run", limited)
    monkeypatch.setattr(chunking, "_too_wide", {})
    return seen


def test_a_chunk_that_runs_out_of_memory_is_redone_in_halves(widths, cartpole, capsys):
    expected, widths["most"] = jl.simulate(cartpole, paper_learner(), 300, epochs=2), 100
    with pytest.warns(UserWarning, match="ran out of memory"):
        found = jl.simulate(cartpole, paper_learner(), 300, epochs=2, progress=True)
    np.testing.assert_allclose(found.regret, expected.regret, rtol=1e-10)
    assert "100% of 300 runs" in capsys.readouterr().err.splitlines()[-1]

    widths["tried"].clear()
    data = jl.sweep(lambda _: (cartpole, paper_learner()), {"_": [0]}, 300, epochs=2)
    np.testing.assert_allclose(data.regret[0], expected.regret, rtol=1e-10)
    assert set(widths["tried"]) == {64}

    widths["most"] = 0
    with pytest.raises(MemoryError, match="one run"):
        jl.simulate(cartpole, paper_learner(), 1, epochs=2)


def test_chunks_are_made_to_fit_the_devices_memory(widths, cartpole, monkeypatch):
    monkeypatch.setattr(chunking, "memory_of", lambda _: 2.5 * chunking.gpu_bytes((4, 1), 100))
    jl.simulate(cartpole, paper_learner(), 300, epochs=2)
    assert set(widths["tried"]) == {64}


def test_counting_launches():
    text = """
%test (p: s32[]) -> pred[] {
  ROOT %c = pred[] fusion(%p), calls=%unused
}
%inner (p: s32[]) -> s32[] {
  %a = f64[2]{0} fusion(%p), kind=kLoop, calls=%unused
  %b = (f64[8,40,40]{2,1,0}, s32[8]{0}) custom-call(%a), custom_call_target="cusolver_syevd_ffi"
  ROOT %t = (s32[]) tuple(%a)
}
%outer (p: s32[]) -> s32[] {
  %w = (s32[]) while(%p), condition=%test, body=%inner, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %c = s32[] conditional(%p, %p, %p), branch_computations={%test, %inner}
}
ENTRY %main (p: s32[]) -> s32[] {
  %a = s32[] copy(%p)
  ROOT %w = (s32[]) while(%a), condition=%test, body=%outer, metadata={op_name="jit(f)/vmap(4 steps)/while"}
}
"""
    program = Program(text)
    assert program.whole() == Count(1 + 5 * 2 + 2 + 1, 2)
    assert program.for_a_step() == Count(12 / 4, 2 / 4)
    assert program.for_a_step("watched steps") is None
    assert program.calls_for_each_run() == {"syevd"}
    assert inexact_products(jax.jit(lambda a: a @ a).lower(np.eye(2, dtype=np.float32)).as_text()) == 1

"""Each C++ body against its JAX one, over sizes and batches that do not fill a vector, with NaN, overflow and aborts.

scripts/tools/check_kernels.py runs this file under sanitizers and with other compilers.
"""

import functools
import os

import jax
import numpy as np
import pytest
import riccati_problems as problems
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import noise_of

from jaxlqr.compiling import libraries
from jaxlqr.compiling.compiler import Variant
from jaxlqr.core.dense import regrets_ahead
from jaxlqr.linalg import elimination, lyapunov, quick, riccati, spectrum
from jaxlqr.loop import noise, regret, stepping_derivative
from jaxlqr.loop.linear import NO_BOUND, Matrices, Stepping, Sums
from jaxlqr.loop.regret import RegretWeights
from jaxlqr.loop.stepping import step
from jaxlqr.model.output_plant import OutputPlant, on_history
from jaxlqr.model.plant import SolvedPlant

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.skipif(os.environ.get("JAXLQR_KERNELS") == "jax", reason="there is no C++ to compare"),
    pytest.mark.filterwarnings("error:jaxlqr runs its plain JAX kernels"),
]
SEEDS = st.integers(0, 2**32 - 1)
few = settings(max_examples=8)


@functools.cache
def both_bodies(kernel, axes=0, **keywords):
    """A function that gives the C++ body's results and the JAX body's, for a batch."""
    compiled = [jax.jit(jax.vmap(functools.partial(kernel, in_jax=way, **keywords), axes)) for way in (False, True)]
    checked = []

    def call(*batch):
        if not checked:
            checked.append(
                [f"jaxlqr_{s}_float" in each.lower(*batch).as_text() for each in compiled[:1] for s in KINDS]
            )
            assert any(checked[0]), "the first did not run the C++"
        return [jax.tree.leaves(jax.device_get(each(*batch))) for each in compiled]

    return call


KINDS = ("stepping", "solvers", "verified", "reversing", "history")


def assert_same(ours, theirs, tolerance):
    """Each run's array, against its own largest entry. Where one body's is not finite, neither is the other's."""
    for a, b in zip(ours, theirs, strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        a, b = (each.reshape(len(each), np.prod(each.shape[1:], dtype=int)) for each in (a, b))
        if a.dtype.kind == "i":
            np.testing.assert_array_equal(a, b)
            continue
        np.testing.assert_array_equal(finite := np.isfinite(a).all(1), np.isfinite(b).all(1))
        a, b = a[finite], b[finite]
        assert (abs(a - b).max(1) <= tolerance * abs(b).max(1)).all()


@pytest.mark.parametrize(("kind", "runs", "steps"), [("gaussian", 37, 50), ("uniform", 1, 3), ("rademacher", 5, 1)])
@given(seed=SEEDS)
def test_noise(kind, runs, steps, seed):
    """The normals are float32, and two compilers may round their last bits differently."""
    rng = np.random.default_rng(seed)
    tags = np.concatenate([noise.tags(stream, 2 + stream) for stream in noise.Stream])
    times = rng.choice([0, 2**33 - 4, 2**42], runs) + rng.integers(4, size=runs)
    given = noise.keys(rng.integers(2**63, size=runs)), times, tags
    (ours,), (theirs,) = both_bodies(noise.rows, (0, 0, None), steps=steps, kind=kind)(*given)
    assert abs(ours - theirs).max() <= 2 * np.finfo(np.float32).eps * 6.76  # the largest normal
    if kind != "gaussian":
        np.testing.assert_array_equal(ours[..., :2], theirs[..., :2])


def loops(rng, runs, dx, du):
    """Some explore, some have a dense noise factor, some reach their bounds, and some overflow or hold NaN."""
    A, B, mixing = (rng.normal(size=(runs, dx, n)) / np.sqrt(dx) for n in (dx, du, dx))
    A *= 0.7 / abs(np.linalg.eigvals(A)).max(1)[:, None, None]

    def some(share):
        return rng.random((runs, 1, 1)) < share

    factor = np.where(some(0.3), mixing, np.eye(dx) * rng.uniform(0.5, 1, (runs, 1, dx)))
    gain, deviation = 0.03 * rng.normal(size=(runs, du, dx)) / du, some(0.6) * rng.normal(size=(runs, du, du)) / du
    A, gain = np.where(some(0.1), 1e25 * A, A), np.where(some(0.05), np.nan, gain)
    bound = rng.choice([NO_BOUND, 1e9, 1.3 * dx**0.5 + 1.5, 1e-9], runs)
    box = np.where(some(0.4)[:, 0], rng.uniform(1.5, 6, (runs, dx * (dx % 2))), np.inf)  # none if dx is even
    return Matrices(A, B, factor, gain, deviation, bound, box)


@pytest.mark.parametrize(
    ("dx", "du", "runs", "how", "recorded"),
    [
        (1, 1, 1, Stepping(), False),
        (4, 1, 37, Stepping(), False),
        (3, 2, 19, Stepping("uniform", "float32", 6), False),
        (9, 3, 5, Stepping("rademacher"), True),
        (17, 2, 6, Stepping(), False),
        (27, 3, 7, Stepping(), False),
        (4, 1, 6, Stepping(), True),
        (30, 1, 5, Stepping(dtype="float32"), True),
        (67, 5, 3, Stepping("uniform", block_size=10), False),
    ],
)
@few
@given(seed=SEEDS)
def test_stepping(dx, du, runs, how, recorded, seed):
    """On recorded noise they agree to the stepping's precision, and on their own to that of the float32 normals."""
    rng = np.random.default_rng(seed)
    time = rng.choice([0, 2**33 - 40], runs) + rng.integers(20, size=runs)
    window = (rng.normal(size=(runs, 150, dx + du)), time - 3) if recorded else ()
    source, loop = noise.NoiseSource(noise.keys(rng.integers(2**63, size=runs)), *window), loops(rng, runs, dx, du)
    steps = rng.choice([-1, 0, 1, 2, 31, 64, 65, 140], runs)
    given = loop, source, time, rng.normal(size=(runs, dx)) / 2, time + steps
    tolerance = 1e-12 if how.dtype == "float64" and recorded else 2e-5
    assert_same(*both_bodies(step, how=how)(*given), tolerance)

    forms = [a @ a.mT for a in (rng.normal(size=(runs, n, n)) for n in (dx + du, dx + du, dx))]
    weights, since = (
        RegretWeights(*forms[:2], rng.normal(size=(runs, 2)), forms[2]),
        time - rng.choice([0, 1, 63, 70], runs),
    )
    if not recorded:
        source = source._replace(recorded=np.zeros((runs, 0, dx + du)), recorded_from=time)
    # The JAX body looks ahead in float64, where a loop overflows later.
    loop = loop._replace(A=np.where(abs(loop.A) > 1e9, np.inf, loop.A)) if how.dtype == "float32" else loop
    assert_same(*both_bodies(regrets_ahead, how=how)(loop, source, *given[2:], since, weights), 10 * tolerance)


@pytest.mark.parametrize(
    ("sizes", "runs", "how", "recorded"),
    [
        ((1, 1, 1, 1), 3, Stepping(), True),
        ((4, 1, 1, 20), 37, Stepping(), False),
        ((2, 3, 2, 4), 19, Stepping("uniform", "float32", 6), False),
        ((3, 1, 3, 2), 9, Stepping("rademacher", block_size=2), True),
    ],
)
@few
@given(seed=SEEDS)
def test_stepping_a_history(sizes, runs, how, recorded, seed):
    """Some runs explore, some reach their bounds, and some overflow or hold NaN."""
    (n, dy, du, lags), rng = sizes, np.random.default_rng(seed)
    A, B, C = (rng.normal(size=shape) / n**0.5 for shape in ((n, n), (n, du), (dy, n)))
    plant = on_history(OutputPlant(0.7 * A / abs(np.linalg.eigvals(A)).max(), B, C, sensor_cov=0.3), lags).solved
    dx, others = len(plant.A), loops(rng, runs, len(plant.A), du)
    gain = plant.view.on_state(others.gain[..., n:] * rng.choice([1, 1, 1, 1e25], (runs, 1, 1)))
    box = np.where(np.arange(others.box.shape[1]) < n, np.inf, others.box)
    loop = Matrices(plant.A, plant.B, plant.noise_factor, gain, others.deviation, others.bound, box, plant.view)
    time = rng.choice([0, 2**33 - 40], runs) + rng.integers(20, size=runs)
    window = (rng.normal(size=(runs, 150, dx + du)), time - 3) if recorded else ()
    source, steps = (
        noise.NoiseSource(noise.keys(rng.integers(2**63, size=runs)), *window),
        [-1, 0, 1, 2, 31, 64, 65, 140],
    )
    given = loop, source, time, rng.normal(size=(runs, dx)) / 2, time + rng.choice(steps, runs)
    ours, theirs = both_bodies(step, (Matrices(None, None, None, 0, 0, 0, 0, plant.view), 0, 0, 0, 0), how=how)(*given)
    theirs[-1] = theirs[-1][:, : n + dy]  # the C++ does not draw the noise that drives nothing
    assert_same([*ours[:-1], ours[-1][:, : n + dy]], theirs, 1e-12 if how.dtype == "float64" and recorded else 2e-5)


@pytest.mark.parametrize(("dx", "du", "runs"), [(1, 1, 1), (4, 1, 37), (9, 3, 5), (27, 3, 7)])
@few
@given(seed=SEEDS)
def test_the_backward_pass_of_stepping(dx, du, runs, seed):
    rng = np.random.default_rng(seed)
    time, loop = rng.choice([0, 2**33 - 40], runs) + rng.integers(20, size=runs), loops(rng, runs, dx, du)
    loop = loop._replace(A=np.where(abs(loop.A) > 1e9, 0, loop.A), gain=np.nan_to_num(loop.gain))
    source = noise.NoiseSource(noise.keys(rng.integers(2**63, size=runs)), np.zeros((runs, 0, dx + du)), time)
    steps = loop, source, time, rng.normal(size=(runs, dx)), time + rng.choice([0, 1, 2, 31, 64, 65, 200], runs)
    x, *sums = (rng.normal(size=(runs, *shape)) for shape in ((dx,), (dx + du, dx + du), (dx, dx + du)))
    both = both_bodies(stepping_derivative._cotangent, how=Stepping(longest=200))
    assert_same(*both(stepping_derivative._Steps(*steps), (x, Sums(*sums))), 1e-12)


@pytest.mark.parametrize("dx", [3, 29])
def test_stepping_is_a_plain_loop_and_a_run_does_not_depend_on_its_neighbours(dx, monkeypatch):
    rng, runs, how = np.random.default_rng(0), 40, Stepping()
    loop, seeds, x0 = loops(rng, runs, dx, 2), np.arange(runs), np.ones((runs, dx)) / dx
    given = loop, noise.NoiseSource(noise.keys(seeds)), 0 * seeds + 1, x0, 5000 + 7 * seeds
    batched = jax.jit(jax.vmap(functools.partial(step, how=how)))
    monkeypatch.setattr(libraries.free_cores, "value", 1)
    path = jax.device_get(batched(*given))
    monkeypatch.setattr(libraries.free_cores, "value", 7)
    mirrored = batched(*jax.tree.map(lambda a: a[::-1], given))
    sound = np.isfinite(path.sums.vv).all((1, 2))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[sound], b[::-1][sound]), path, mirrored)

    assert len(set(np.minimum(path.time[sound], 5000))) > 2
    for run, e in zip(np.flatnonzero(sound), noise_of(seeds[sound], 5300, dx, 2, start=1), strict=True):
        (A, B, factor, K, deviation, bound, box), x, rows = (a[run] for a in loop[:7]), x0[run], [np.zeros(2 * dx + 2)]
        for w, g in zip(e[: 4999 + 7 * run, :dx], e[:, dx:] * deviation.any(), strict=False):
            if bound != NO_BOUND and (np.linalg.norm(x) >= bound or (abs(x) >= box).any()):
                break
            rows.append(np.concatenate([w, x, g]))
            x = A @ x + B @ (K @ x + deviation @ g) + factor @ w
        table = np.array(rows).T @ np.array(rows)[:, dx:]
        expected = [np.array([len(rows)]), x[None], table[None, dx:], table[None, :dx]]
        assert_same([a[run : run + 1] for a in jax.tree.leaves(path)], expected, 1e-11)


SIZES = [
    (1, 1, 1, "float64"),
    (5, 2, 19, "float64"),
    (19, 5, 5, "float64"),
    (3, 2, 21, "float32"),
    (18, 3, 3, "float32"),
]


def spoilt(rng, stack):
    """With NaN, infinity or a huge number in some of the matrices."""
    corner = np.where(rng.random(len(stack)) < 0.25, rng.choice([np.nan, np.inf, -np.inf], len(stack)), stack[:, 0, 0])
    stack = stack.copy()
    stack[:, 0, 0] = corner
    return stack


@pytest.mark.parametrize(("n", "m", "runs", "dtype"), SIZES)
@few
@given(seed=SEEDS)
def test_riccati(n, m, runs, dtype, seed):
    rng = np.random.default_rng(seed)
    A, B, S = (rng.normal(size=(runs, n, k)) / np.sqrt(n) for k in (n, m, m))
    A, Q, R = spoilt(rng, 0.8 * A), np.eye(n) * rng.uniform(1, 2, (runs, 1, n)), np.tile(np.eye(m), (runs, 1, 1))
    lost = rng.random(runs) < 0.2  # an unstable mode that no input reaches
    A[lost, -1], B[lost, -1] = 3 * np.eye(n)[-1], 0
    d = 10 ** rng.uniform(-2, 2, (runs, n, 1))
    scaled = [a.astype(dtype) for a in (A * d / d.mT, B * d, Q / d / d.mT, R, 0.1 * S / d)]
    ours, theirs = both_bodies(riccati.riccati_kernel)(*scaled)
    assert_same(ours[2:], theirs[2:], 0)
    assert (ours[2][lost] != 0).all()
    ok = ours[2] == 0  # the others' P and K are never shown
    assert_same([a[ok] for a in ours], [a[ok] for a in theirs], 1e-10 if dtype == "float64" else 2e-3)
    if dtype == "float64":
        assert_same(*both_bodies(quick.riccati_kernel)(*scaled[:4]), 1e-9)


@pytest.mark.parametrize("kind", problems.KINDS)
def test_the_jax_body_solves_the_hard_kinds_too(kind):
    stacks = problems.draw(kind, 200)
    for P, _, status in both_bodies(riccati.riccati_kernel)(*stacks):
        assert not status.any()
        assert np.median(problems.residual(*stacks, P)) < 1e-10


@pytest.mark.parametrize(("n", "_", "runs", "dtype"), SIZES)
@few
@given(seed=SEEDS)
def test_lyapunov(n, _, runs, dtype, seed):
    rng = np.random.default_rng(seed)
    A, Q = rng.normal(size=(2, runs, n, n))
    A *= (rng.choice([0, 0.5, 0.95, 1.05, 1e30], runs) / abs(np.linalg.eigvals(A)).max(1))[:, None, None]
    A, Q, tolerance = spoilt(rng, A).astype(dtype), Q.astype(dtype), 1e3 * n * np.finfo(dtype).eps
    assert_same(*both_bodies(quick.lyapunov_kernel)(A, Q), tolerance)
    ours, theirs = both_bodies(lyapunov.lyapunov_kernel)(A, Q)
    assert_same(ours[1:], theirs[1:], 0)
    assert_same(*([a[ours[1] == 0] for a in found] for found in (ours, theirs)), tolerance)


@pytest.mark.parametrize(("n", "_", "runs", "dtype"), SIZES)
@few
@given(seed=SEEDS)
def test_the_small_solves(n, _, runs, dtype, seed):
    rng, tolerance = np.random.default_rng(seed), 100 * n * np.finfo(dtype).eps
    root = rng.normal(size=(runs, n, 3 * n))
    definite = (root @ root.mT + np.eye(n)).astype(dtype)
    definite[rng.random(runs) < 0.2] = np.nan
    assert_same(*both_bodies(elimination.inverse_kernel, pivot=False)(definite), tolerance)
    assert_same(*both_bodies(spectrum.largest_eigenvalue)(definite), tolerance)
    shuffled = (definite * np.eye(n, dtype=dtype) + np.tril(definite, -1))[:, ::-1]  # its first pivots are zero
    assert_same(*both_bodies(elimination.inverse_kernel, pivot=True)(shuffled), tolerance)

    definite[rng.random(runs) < 0.2, -1, -1] = -1
    ours, theirs = both_bodies(elimination.cholesky_kernel)(definite)
    assert_same(ours, theirs, tolerance)
    for factor, matrix in zip(ours[0], definite, strict=True):
        if matrix[-1, -1] > 0:
            assert_same([factor[None]], [scipy.linalg.cholesky(matrix, lower=True)[None]], tolerance)


@pytest.mark.parametrize(("dx", "du", "runs"), [(1, 1, 1), (4, 2, 19), (2, 5, 6), (9, 3, 5), (26, 3, 3)])
@few
@given(seed=SEEDS)
def test_the_accounts(dx, du, runs, seed):
    """Some gains are unstable, so that the fallback denoises regret, and some hold NaN."""
    rng = np.random.default_rng(seed)
    A, B, factor, gain, deviation, *_ = loops(rng, runs, dx, du)
    Q, R, P, extra, vv = (a @ a.mT for a in (rng.normal(size=(runs, n, n)) for n in (dx, du, dx, dx, dx + du)))
    optimal, K0, K = 0.01 * rng.normal(size=(3, runs, du, dx)) / du
    first, last = rng.normal(size=(2, runs, dx))
    plant = SolvedPlant(A, B, Q, R, factor @ factor.mT, factor, first, P, optimal, rng.random(runs))
    K *= rng.choice([1, 1, 1e6, np.nan], (runs, 1, 1))
    policy, sums = (plant, gain, deviation), Sums(vv, rng.normal(size=(runs, dx, dx + du)))
    assert_same(*both_bodies(regret._weigh.fun)(*policy, K, regret.Denoiser(K0, extra)), 1e-11)
    assert_same(*both_bodies(regret.statistics_of_sums.fun)(*policy, sums, first, last), 1e-12)


@pytest.mark.parametrize(
    ("arguments", "result"),
    [
        ([(2, 3, 3), (2, 3, 2)], (2, 3, 3)),
        ([(2, 3, 3), (3, 3, 3)], (2, 3, 3)),
        ([(2, 3, 3), (2, 3, 3)], (2, 9)),
        ([(2, 3, 3), (2, 3, 3)], (2, 2, 2)),
        ([(2, 3, 3)], (2, 3, 3)),
        ([(2, 3, 3)] * 22, (2, 3, 3)),
        ([(2, 3, 3), ()], (2, 3, 3)),
        ([(2, 3, 3), np.float32], (2, 3, 3)),
    ],
)
def test_a_handler_refuses_wrong_shapes_and_the_process_lives(arguments, result):
    target = libraries.target(Variant("solvers", "float64", False), "quick_lyapunov")
    given = [np.zeros(each) if isinstance(each, tuple) else np.zeros((2, 3, 3), each) for each in arguments]
    with pytest.raises(Exception, match="wrong number, shape or type"):
        jax.block_until_ready(jax.ffi.ffi_call(target, jax.ShapeDtypeStruct(result, float))(*given))


@pytest.mark.parametrize("settings", [(), (0,), (3, 64), (0, 0), (0, 2**40)])
def test_a_handler_refuses_wrong_settings(settings):
    target, one = libraries.target(Variant("stepping", "float64", False), "step"), np.ones((1, 1, 1))
    loop = [*[one] * 5, one[0, 0], np.zeros((1, 0))]
    given = [*loop, np.zeros((1, 2), np.uint32), np.zeros((1, 0, 2)), *np.zeros((2, 1), int), one[0]]
    shapes = [
        jax.ShapeDtypeStruct(*each) for each in (((1,), int), ((1, 1), float), ((1, 2, 2), float), ((1, 1, 2), float))
    ]

    def call(settings):
        return jax.ffi.ffi_call(target, shapes)(*given, np.ones(1, int), settings=np.array(settings, np.int64))[
            0
        ].item()

    assert call((0, 64)) == 0  # x is at its bound
    with pytest.raises(Exception, match="wrong number, shape or type"):
        call(settings)

"""Generated kernels against JAX itself: each primitive, the elementary functions, and random steps in both directions.

scripts/tools/check_kernels.py runs this file under sanitizers and with other compilers.
"""

import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from jax import lax

from jaxlqr.compiling import libraries
from jaxlqr.kernels.generated import loops, rules
from jaxlqr.kernels.generated.listing import Draw
from jaxlqr.kernels.generated.scalars import NotGenerated
from jaxlqr.loop import noise

pytestmark = [
    pytest.mark.usefixtures("x64", "usual_promotion"),
    pytest.mark.skipif(os.environ.get("JAXLQR_KERNELS") == "jax", reason="there is no C++ to compare"),
    pytest.mark.filterwarnings("error:jaxlqr runs its plain JAX kernels"),
]
DRAWS = Draw(0), Draw(1 << 18), Draw(0, ahead=True)
SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    -0.5,
    1.5,
    -2.5,
    2.0,
    3.0,
    -3.0,
    0.3,
    -7.7,
    1e300,
    -1e300,
    np.inf,
    -np.inf,
    np.nan,
]


@pytest.fixture
def usual_promotion():
    """The steps here mix types as users do."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def course_of(time, stop):
    return loops.Course(noise.keys(np.arange(len(time)) + 2**40), time, stop, DRAWS, 0, longest=80)


def called(generated):
    """test_cuda_kernels.py runs this file's tests again, with another way to call."""
    return generated.run(libraries.target(generated.variant, "walk"))


def in_kernel(function, *arrays):
    """function(*arrays) for each run, as the one step of a kernel."""
    blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(jax.vmap(function), *arrays))
    course = course_of(time := np.zeros(len(arrays[0]), int), time + 1)

    def run(*arrays):
        return called(loops.forward(lambda fixed, _, e: (function(*fixed), True), arrays, blank, course))

    return jax.device_get(jax.jit(run)(*arrays))


def assert_as_in_jax(function, *arrays, tolerance=1e-14):
    found = in_kernel(function, *arrays)
    with jax.default_device(jax.devices("cpu")[0]):  # a singular matrix has several LU factors, and cuBLAS gives others
        expected = jax.device_get(jax.jit(jax.vmap(function))(*arrays))
    for name, wanted in expected.items():
        for a, b in zip(jax.tree.leaves(found[name]), jax.tree.leaves(wanted), strict=True):
            assert a.dtype == b.dtype, name
            if b.dtype.kind == "f":
                np.testing.assert_allclose(a, b, rtol=tolerance if b.itemsize == 8 else 1e-6, err_msg=name)
            else:
                np.testing.assert_array_equal(a, b, err_msg=name)


def pairs(values, dtype=None):
    return [a.ravel() for a in np.meshgrid(*[np.array(values).astype(dtype or float)] * 2)]


def on_reals(a, b):
    unary = "neg abs sign floor ceil square sqrt rsqrt logistic erf erfc is_finite stop_gradient".split()  # noqa: SIM905
    binary = "add sub mul div rem max min eq ne lt le gt ge".split()  # noqa: SIM905
    types = bool, np.int8, np.uint8, np.int32, np.uint32, np.int64, np.float32
    found = {name: getattr(lax, name)(a) for name in unary} | {name: getattr(lax, name)(a, b) for name in binary}
    return found | {
        "round": [lax.round(a, way) for way in lax.RoundingMethod],
        "powers": [a**n for n in (0, 1, 3, 4, -1, -2)],
        "whole power": abs(a) ** jnp.int32(3),
        "clip": [lax.clamp(-1.0, a, b), jnp.clip(a, b, 2)],
        "signs": [jnp.signbit(a), jnp.copysign(b, a)],
        "table": [jnp.interp(a, jnp.arange(-2.0, 3), jnp.arange(5.0) ** 2), jnp.digitize(a, jnp.arange(-2.0, 3))],
        "composed": [jnp.log2(a), jnp.polyval(np.array([2.0, 0.5, 1]), jnp.clip(a, 0, 9)), jax.grad(jnp.arctanh)(a)],
        "modulo": a % b,
        "times zero": 0 * a,
        "float32": jnp.sin(a.astype(np.float32) / 3) * b.astype(np.float32),
        "converted": [(100 * a).astype(dtype) for dtype in types],
        "networks": [jax.nn.relu(a), jax.nn.softplus(a), jax.nn.elu(a), jnp.hypot(a, b)],
    }


def on_wholes(a, b):
    binary = "add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor".split()  # noqa: SIM905
    binary += ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
    others = [
        -a,
        ~a,
        jnp.sign(a),
        abs(a),
        a**3,
        a // 3,
        a % 5,
        *(a.astype(t) for t in (float, bool, np.int16, np.uint8)),
    ]
    return {name: getattr(lax, name)(a, b) for name in binary} | {"others": others}


def on_truths(a, b):
    binary = "max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor".split()  # noqa: SIM905
    both = jnp.stack([a, b])
    others = [~a, a.astype(float), both.all(), both.any(), both.argmax(), both.argmin(), both.sum(), a & True, b | True]
    return {name: getattr(lax, name)(a, b) for name in binary} | {"others": others}


def on_arrays(M, v, i):
    """The index i may be out of bounds."""
    some = jnp.stack([i, i + 1])
    return {
        "products": [M @ v, M.T @ M, jnp.einsum("ij,ij->j", M, M), jnp.outer(v, v), jnp.linalg.norm(v)],
        "reduced": [
            f(M, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin) for axis in (0, 1)
        ],
        "running": [f(M, 1, way) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin) for way in (False, True)],
        "moved": [M[::-1, 1::2], M.T.reshape(2, 6), lax.reshape(M, (12,), (1, 0)), jnp.tile(v, (2, 2)), jnp.roll(v, 1)],
        "joined": [jnp.stack([v, 2 * v], 1), jnp.hstack([M, M]), jnp.split(v, [1, 3]), jnp.unstack(M, axis=1), list(v)],
        "padded": [lax.pad(M, v[0], [(1, -1, 1), (-1, 2, 0)]), jnp.diag(v), jnp.diag(M), jnp.tril(M), jnp.trace(M)],
        "read": [v[i], M[:, i], M[i, i], v[some], M[np.array([2, 0]), some], v.at[some].get(mode="fill", fill_value=7)],
        "windows": [lax.dynamic_slice(M, (i, 1), (2, 2)), lax.dynamic_update_slice(M, M[:2, :2] + 1, (i, i))],
        "rows": [
            jnp.take_along_axis(M, jnp.stack([i, 0, 2])[:, None], 1),
            jax.vmap(lambda r, k: r.at[k].set(5))(M[:2], some),
        ],
        "written": [v.at[1].set(9), v.at[i].set(9), M.at[:, i].add(v[:3]), v.at[some].set(v[:2] + 1, mode="drop")],
        "combined": [
            getattr(v.at[np.array([0, 0, 2])], way)(v[1:]) for way in ("add", "subtract", "multiply", "min", "max")
        ],
        "applied": [v.at[1].apply(jnp.sin), v.at[i].apply(lambda entry: 2 * entry + 1)],
        "sorted": [jnp.sort(M, 0), jnp.argsort(v), jnp.argsort(v, descending=True), jnp.median(v), jnp.lexsort(M[:2])],
        "clipped": v.at[i].add(1.0, mode="clip"),
        "empty": [v[:0].sum(), M[:, :0] @ v[:0], (v[:0] > 0).all(), jnp.take(M[:, :0], some, axis=0)],
    }


@jax.custom_vjp
def halving(x):
    return x


halving.defvjp(lambda x: (x, None), lambda _, weight: (weight / 2,))


def with_control(v, i):
    return {
        "cond": [lax.cond(v[0] > 0, jnp.sqrt, jnp.negative, v), lax.switch(i, [jnp.sin, jnp.cos, jnp.exp], v)],
        "known": lax.cond(True, jnp.negative, lambda v: jnp.convolve(v, v, "same"), v),
        "loop": lax.fori_loop(0, 4, lambda k, x: x.at[k].add(x.sum()), v),
        "scan": lax.scan(lambda c, x: (c * x + v[0], c), 1.0, v, reverse=True),
        "while": lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * v), (0, v))[1],
        "mapped": jax.vmap(lambda n, x: lax.fori_loop(0, n, lambda _, x: 2 * x, x))(
            np.array([1, 3, 0, 2]), jnp.outer(v, v[:3])
        ),
        "calls": [jax.jit(jax.jit(jnp.tanh))(v), jax.checkpoint(jnp.cos)(v), halving(v), lax.optimization_barrier(v)],
        "in turn": jax.custom_batching.sequential_vmap(jnp.cos)(v),
        "derivative": jax.grad(lambda x: jnp.sum(halving(x) * jax.nn.relu(x[::-1])))(v),
    }


def test_operations_on_real_numbers():
    assert_as_in_jax(on_reals, *pairs(SPECIAL))


@pytest.mark.parametrize("dtype", [np.int64, np.int32, np.uint8])
def test_operations_on_whole_numbers(dtype):
    limits = np.iinfo(dtype)
    assert_as_in_jax(on_wholes, *pairs([0, 1, -1, 2, 7, -7, 8, 31, 33, 64, 100, limits.min, limits.max], dtype))


def test_operations_on_truth_values():
    assert_as_in_jax(on_truths, *pairs([0, 1], bool))


@pytest.mark.parametrize("function", [on_arrays, with_control])
def test_arrays_indices_branches_and_loops(function):
    rng, index = np.random.default_rng(0), np.resize(np.arange(-6, 7), 39)
    M, v = (rng.choice([*range(-3, 4)] * 6 + [np.nan, np.inf], (39, *shape)) for shape in ((3, 4), (4,)))
    assert_as_in_jax(function, *(M, v, index)[function is with_control :])


def test_solves_and_factorisations():
    def on_matrices(M, v):
        definite, sides = M @ M.T + jnp.eye(3), itertools.product((False, True), repeat=4)
        solve = functools.partial(lax.linalg.triangular_solve, definite)
        return {
            "solved": [jnp.linalg.solve(M, v), jnp.linalg.inv(M), jax.scipy.linalg.solve(definite, v, assume_a="pos")],
            "derivative": jax.grad(lambda M: jnp.linalg.solve(M, v)[0])(M),
            "lu": [lax.linalg.lu(a) for a in (M[:2], M[:, :2], M.at[:, 0].set(0), jnp.stack([M, definite]))],
            "cholesky": [jnp.linalg.cholesky(a) for a in (definite, M + M.T + 2 * jnp.eye(3), M[:0, :0])],
            "triangular": [
                solve(M[:, :2] if left else M[:2], left_side=left, lower=lower, transpose_a=turned, unit_diagonal=unit)
                for left, lower, turned, unit in sides
            ],
        }

    rng = np.random.default_rng(0)
    assert_as_in_jax(on_matrices, rng.normal(size=(39, 3, 3)), rng.normal(size=(39, 3)), tolerance=1e-11)


def test_each_rule_is_named_as_in_jax():
    """Where JAX renames a primitive, its steps would quietly take the JAX body."""
    names = {
        each.name
        for each in (*vars(lax).values(), *vars(lax.linalg).values(), *vars(jax.extend.core.primitives).values())
        if isinstance(each, jax.extend.core.Primitive)
    }
    of_some_versions = """stack unstack tile pvary name checkpoint remat2 stop_gradient empty empty2 closed_call
        eval_jaxpr stage log2 polynomial one_minus_square"""
    unlisted = "jaxlqr_any_run platform_index custom_vmap_call call_hi_primitive"
    assert set(rules.RULES) - names <= {*of_some_versions.split(), *unlisted.split()}


ELEMENTARY = "exp exp2 expm1 log log1p cbrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split()  # noqa: SIM905


def test_elementary_functions_are_within_4_ulp_over_their_whole_range():
    rng, count = np.random.default_rng(0), 20_000
    near_one, turns = 1 + rng.normal(size=count) * 10 ** rng.uniform(-16, 0, count), rng.integers(2**19, size=count)
    sizes = [10 ** rng.uniform(-300, 308, count), 10 ** rng.uniform(-3, 7, count), near_one, turns * np.pi / 2]
    sizes += [rng.uniform(0, top, count) for top in (1, 4, 45, 760, 1100)]
    x = np.concatenate(sizes) * rng.choice([-1, 1], count * len(sizes))
    with np.errstate(all="ignore"):
        y = np.where(rng.random(len(x)) < 0.5, rng.uniform(-750, 750, len(x)) / np.log(abs(x)), rng.permutation(x))
    y = np.where(x < 0, np.round(y), y)
    x, y = (np.concatenate(each) for each in zip((x, y), pairs(SPECIAL), strict=True))

    def every(x, y):
        return {name: getattr(lax, name)(x) for name in ELEMENTARY} | {"pow": lax.pow(x, y), "atan2": lax.atan2(x, y)}

    for name, found in in_kernel(every, x, y).items():
        with np.errstate(all="ignore"):
            exact = getattr(np, name)(*(a.astype(np.longdouble) for a in (x, y)[: 1 + (name in ("pow", "atan2"))]))
            rounded = exact.astype(float)
            plain = np.isfinite(rounded) & (abs(rounded) > 1e-290)  # XLA has no numbers below 2e-308
            errors = (abs(found - exact) / np.spacing(abs(rounded)))[plain]
        assert errors.max() <= 4, (name, x[plain][errors.argmax()], y[plain][errors.argmax()])
        np.testing.assert_allclose(found[~plain], rounded[~plain], rtol=1e-15, atol=3e-308, err_msg=name)
        assert (np.signbit(found) == np.signbit(rounded))[~np.isnan(rounded)].all(), name


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda v: jnp.convolve(v, v), "primitive 'conv_general_dilated'"),
        (lambda v: abs(v.astype(complex)), "type complex128"),
        (lambda v: lax.while_loop(lambda x: x[0] < 9, lambda x: 2 * x, v), "length depends"),
        (lambda v: lax.fori_loop(0, 10**6, lambda _, x: jnp.sin(x), v), "over 256 rounds"),
        (lambda v: jnp.tile(v, (10**6, 1)).sum(0), "operations"),
        (lambda v: np.arange(4900.0).reshape(70, 70) @ jnp.tanh(v[0] + np.arange(70.0)), "operations"),
    ],
)
def test_what_the_generator_lacks_is_refused_with_the_reason(function, reason):
    with pytest.raises(NotGenerated, match=reason):
        in_kernel(function, np.ones((2, 3)))


# Each makes three numbers of two earlier triples, a matrix and a whole number.
MOVES = [
    lambda a, b, M, k: a * b,
    lambda a, b, M, k: a - 0.3 * b[::-1],
    lambda a, b, M, k: a / (1.5 + b**2),
    lambda a, b, M, k: M @ a,
    lambda a, b, M, k: jnp.sin(a) + jnp.cos(3 * b),
    lambda a, b, M, k: jnp.tanh(M.T @ b),
    lambda a, b, M, k: jnp.exp(-(a**2)),
    lambda a, b, M, k: jnp.log1p(abs(a)) * jnp.arctan2(b, 2.0),
    lambda a, b, M, k: jnp.sqrt(a + 3),  # which may be NaN
    lambda a, b, M, k: (1 + a**2) ** jnp.clip(b, -1, 1),
    lambda a, b, M, k: jnp.where(a > b, a, 0.5 * b),
    lambda a, b, M, k: jnp.maximum(a, b.min()) - a.mean(),
    lambda a, b, M, k: a.at[k % 3].add(b[(k // 2) % 3]),
    lambda a, b, M, k: jnp.concatenate([jnp.cumsum(a[1:]), b[:1]]),
    lambda a, b, M, k: lax.cond(k % 2 == 0, lambda: a + b, lambda: jnp.outer(a, b).sum(0)),
    lambda a, b, M, k: lax.fori_loop(0, 3, lambda _, x: x + 0.1 * jnp.sin(x - b), a),
    lambda a, b, M, k: jax.jit(jax.nn.softplus)(a) * halving(b),
    lambda a, b, M, k: jax.nn.softmax(a) * jax.nn.sigmoid(b),
]


def random_step(rng):
    program = [(rng.integers(len(MOVES)), *rng.integers(3 + i, size=2)) for i in range(12)]

    def step(fixed, carry, e):
        (M, offset, bound), (x, total, k) = fixed, carry
        values = [x, e, offset]
        for move, first, second in program:
            values.append(MOVES[move](values[first], values[second], M, k))
        x = 0.5 * x + 0.3 * e + 0.01 * jnp.tanh(sum(values[3:]))
        # Only the total overflows. In a difference, whether that gives infinity or NaN depends on the compiler.
        return (x, 1.01 * total + values[-1] * values[-2], k + 1), x @ x < bound

    return step


def noise_along(course):
    """Each run's e, for the next 80 steps."""
    rows = functools.partial(noise.rows, steps=81, kind="gaussian")
    drawn = jax.vmap(rows, (0, 0, None))(course.key, course.time, np.array([0, 1 << 18], np.uint32))
    return np.concatenate([drawn[:, :-1], drawn[:, 1:, :1]], 2).astype(float)


def in_plain_jax(step, fixed, carry, e, time, stop, halts):
    def one(now, given):
        after, going = step(fixed, now[0], given[1])
        taken = now[1] & (given[0] < stop)
        return (jax.tree.map(functools.partial(jnp.where, taken), after, now[0]), taken & (going | (not halts))), None

    return lax.scan(one, (carry, True), (time + np.arange(80), e))[0][0]


def assert_close(found, expected, rows):
    """A small result may be a difference of numbers near 1, as is the slope of a saturated tanh."""
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        for ours, theirs in zip(np.asarray(a)[rows], np.asarray(b)[rows], strict=True):
            scale = abs(theirs[np.isfinite(theirs)]).max(initial=1)
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * scale)


def compare_a_random_step(seed, runs):
    """Some runs halt, take no step, overflow or meet NaN. All share the matrix, and the rest is each run's own.

    It says whether enough runs had a finite gradient to compare.
    """
    rng = np.random.default_rng(seed)
    step, time = random_step(rng), rng.choice([0, 2**33 - 40], runs) + rng.integers(9, size=runs)
    course = course_of(time, time + np.resize([80, 0, 33, 1, 64, -1, 32, 7], runs))
    fixed = rng.normal(size=(1, 3, 3)), rng.normal(size=(runs, 3)), rng.choice([np.inf, 0.9], runs)
    x = rng.normal(size=(runs, 3)) * np.resize([1] * 9 + [np.inf, np.nan], runs)[:, None]
    total = np.where(np.arange(runs)[:, None] % 4 == 2, 1.5e308, rng.normal(size=(runs, 3)))
    carry, weights = (x, total, time), dict(enumerate(rng.normal(size=(2, runs, 3))))

    @jax.jit
    def ours(fixed, carry):
        backward = loops.backward(step, fixed, carry, course, weights, (0, 1, 3, 4))
        return called(loops.forward(step, fixed, carry, course)), list(called(backward).values())

    def theirs(offset, bound, carry, weights, *course):
        def end(M, offset, x, total):
            return in_plain_jax(step, (M, offset, bound), (x, total, carry[2]), *course, halts=False)[:2]

        pull_back = jax.vjp(end, fixed[0][0], offset, *carry[:2])[1]
        return in_plain_jax(step, (fixed[0][0], offset, bound), carry, *course, halts=True), pull_back(weights)

    found = ours(fixed, carry)
    expected = jax.jit(jax.vmap(theirs))(*fixed[1:], carry, tuple(weights.values()), noise_along(course), *course[1:3])
    assert_close(found[0], expected[0], slice(None))
    # The plain scan also differentiates the steps that it does not take, where it may meet NaN.
    sound = np.all([np.isfinite(a).reshape(runs, -1).all(1) for a in expected[1]], axis=0)
    assert_close(found[1], expected[1], sound)
    return sound.sum() >= runs // 3


@settings(max_examples=6, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 2**32 - 1), runs=st.sampled_from([21, 1, 3, 45]))
def test_random_steps_forward_and_backward(seed, runs):
    assume(compare_a_random_step(seed, runs))  # a step that is mostly NaN must agree too, but does not count


def test_a_backward_pass_that_needs_no_state():
    course, one = course_of(np.zeros(1, int), np.array([3])), np.ones(1)
    back = loops.backward(lambda _, x, e: (0.5 * x + e[0], True), (), one, course, {0: one}, (0,))
    assert jax.jit(lambda: called(back))()[0] == 0.125

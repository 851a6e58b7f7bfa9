"""`robust_gain`: the gain with the least bound on the mean cost of a whole set of models.

Two published semidefinite programs find it. For a given gain and one scalar, though, their best bound follows from a
Riccati equation. So this descends on those two, from the gain of a game. docs/guides/robust.md has the formulas.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int

from jaxlqr._tracing import all_finite, select
from jaxlqr.linalg import operands
from jaxlqr.linalg.descent import least_along, minimised
from jaxlqr.linalg.elimination import cholesky, identity_like, inverse
from jaxlqr.linalg.products import lifted, symmetric
from jaxlqr.linalg.semidefinite import is_definite, is_semidefinite
from jaxlqr.linalg.status import SolverStatus
from jaxlqr.linalg.uncertain import ModelSet, bare_gain, common_gain, try_lyapunov, try_riccati

_MOST_TRIALS = 300  # for each weight of the barrier
_BARRIERS = np.array([0, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6])  # its weights over the bound, as powers of the precision


class RobustSolution(NamedTuple):
    """The gain of u = K x and a bound on its mean cost, both NaN unless `ok`; `status` is a `SolverStatus` code."""

    K: Float[Array, "*batch du dx"]
    bound: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


class SpectralBounds(NamedTuple):
    """Bounds on the errors of A and of B, for `robust_gain`, as in Dean, Mania, Matni, Recht and Tu (2017).

    The gain is that of their relaxation with a common Lyapunov function.

    Args:
        of_A, of_B: the largest spectral norms that the errors may have.
        gamma: in (0, 1). The gain stabilises errors up to those norms over gamma. With their 0.999 the bound on the
            cost is loose by a factor of about 500; a lower gamma tightens it, if a gain then exists.

    Example:
        >>> found = jl.robust_gain([[2.0, 1.0]], jl.SpectralBounds(of_A=0.1, of_B=0.1), Q=1, R=1)
        >>> round(found.K.item(), 2)
        -1.65
    """

    of_A: Any
    of_B: Any
    gamma: Any = 0.999


class Ellipsoid(NamedTuple):
    """Umenberger's design, for an ellipsoid of models. Its scalar is the logarithm of the S-procedure's multiplier."""

    models: ModelSet
    cost: Array  # of z
    noise_cov: Array

    def at(self, scalar: Array) -> tuple[ModelSet, Array]:
        """The models, and the multiplier."""
        return self.models, jnp.exp(scalar)

    def start(self) -> tuple[Array, Array]:
        """A gain and a scalar that have a bound; NaN if there are none."""
        K, (centre, left, right) = common_gain(*self), self.models
        lift, eps = lifted(K), jnp.finfo(K.dtype).eps
        seen = right @ lift @ try_lyapunov((centre @ lift).T, self.noise_cov) @ (right @ lift).T
        least = jnp.log(jnp.diag(seen).max() + eps**2 * jnp.trace(self.noise_cov) / jnp.sum(left**2))
        tries = jnp.where(all_finite(K), 100, 0)
        return K, least_along(lambda scalar: _Bound.of(self, K, scalar).value, least, 1.0, tries)


class Spectral(NamedTuple):
    """Dean's design, for `SpectralBounds`. Its scalar shares out an ellipsoid between A and B.

    The multiplier follows from gamma.
    """

    model: Array
    cost: Array
    noise_cov: Array  # a multiple of the identity
    bounds: SpectralBounds

    def at(self, scalar: Array) -> tuple[ModelSet, Array]:
        (dx, dz), (of_A, of_B, gamma) = self.model.shape, self.bounds
        sizes = jnp.where(jnp.arange(dz) < dx, of_A, of_B)
        shares = jax.nn.sigmoid(jnp.where(jnp.arange(dz) < dx, scalar, -scalar))
        models = ModelSet(self.model, jnp.eye(dx, dtype=scalar.dtype), jnp.diag(sizes / jnp.sqrt(shares)))
        return models, self.noise_cov[0, 0] * gamma**2 / (1 - gamma**2)

    def start(self) -> tuple[Array, Array]:
        """Zooms in on the scalar at which the errors could be widened most."""

        (of_A, of_B, gamma), least = self.bounds, jnp.finfo(self.model.dtype).eps ** 0.25
        A, B = jnp.split(self.model, [len(self.model)], axis=1)
        sizes = jnp.maximum(of_A, least * abs(A).max()), jnp.maximum(of_B, least * abs(B).max())
        doubted = self._replace(bounds=SpectralBounds(*sizes, gamma))  # without any error, the game is ill-posed

        def room(scalar: Array) -> Array:
            def halved(i: Array, factor: Array) -> Array:
                wider = factor + (0.5**i).astype(scalar.dtype)
                holds = all_finite(bare_gain(doubted.at(scalar)[0].widened(wider / gamma)))
                return jnp.where(holds, wider, factor)

            return lax.fori_loop(0, 20, halved, jnp.zeros_like(scalar))

        def zoomed(i: Array, scalar: Array) -> Array:
            tried = scalar + (3.0 ** (1 - i)).astype(scalar.dtype) * jnp.array([0, -1, 1, -2, 2], scalar.dtype)
            return tried[jax.vmap(room)(tried).argmax()]

        scalar = lax.fori_loop(0, 6, zoomed, jnp.zeros((), self.model.dtype))
        return common_gain(doubted.at(scalar)[0].widened(1 / gamma), self.cost, self.noise_cov), scalar


Design = Ellipsoid | Spectral


class _Bound(NamedTuple):
    """The least bound for one gain and one scalar; NaN if they have none."""

    value: Array
    penalised: Array  # with a barrier, without which a descent would jam where the bound ceases to exist
    gradient: Array  # of that: by the gain's entries, and last by the scalar
    states: Array  # X, which bounds their covariance
    inputs: Array  # the curvature in the gain is about 2 inputs kron states
    price: Array  # that in the scalar is about this

    @classmethod
    def of(cls, design: Design, K: Array, scalar: Array, barrier: Array | float = 0.0) -> _Bound:
        def terms(scalar: Array) -> tuple[Array, Array]:
            (_, left, right), multiplier = design.at(scalar)
            return design.noise_cov + multiplier * left @ left.T, right / jnp.sqrt(multiplier)

        (drive, right), (more_drive, more_right) = jax.jvp(terms, (scalar,), (jnp.ones_like(scalar),))
        centre, lift, dx = design.at(scalar)[0].centre, lifted(K), K.shape[1]
        unit = jnp.eye(len(right), dtype=K.dtype)
        # X = drive + centre (I - Z E)^-1 Z centre', with E = right' right; and `worst` is centre (I - Z E)^-1.
        X, answer = try_riccati((centre @ lift).T, (right @ lift).T, drive, -unit)
        Z, worst = lift @ X @ lift.T, centre + answer.T @ right
        # The barrier is -log det(I - right Z right'), whose slope in Z adds to the cost of a step.
        root, inverse_root = cholesky(unit - right @ Z @ right.T)
        repulsion = barrier * inverse_root.T @ inverse_root @ right
        stage = design.cost + right.T @ repulsion
        P = try_lyapunov(worst @ lift, lift.T @ stage @ lift)
        ahead, by_right = stage + worst.T @ P @ worst, 2 * (answer @ P @ worst + repulsion) @ Z
        by_scalar = jnp.sum(P * more_drive) + jnp.sum(by_right * more_right)
        gradient = jnp.append(2 * ahead[dx:] @ lift @ X, by_scalar)
        value = jnp.where(is_definite(X) & all_finite(gradient), jnp.sum(design.cost * Z), jnp.nan)
        penalised = value - 2 * barrier * jnp.log(jnp.diag(root)).sum()
        return cls(value, penalised, gradient, X, ahead[dx:, dx:], jnp.sum(by_right * right))

    @classmethod
    def at(cls, design: Design, point: Array, barrier: Array | float = 0.0) -> _Bound:
        """A point is the gain's entries, and last the scalar."""
        return cls.of(design, point[:-1].reshape(-1, len(design.noise_cov)), point[-1], barrier)


def _is_proved(design: Design, K: Array, scalar: Array, X: Array, slack: Array) -> Array:
    """Checks the semidefinite program's own inequality, with the noise lowered by this share to make it strict."""
    (centre, left, right), multiplier = design.at(scalar)
    both = jnp.vstack([centre, right]) @ lifted(K)
    room = X - (1 - slack) * design.noise_cov - multiplier * left @ left.T
    limit = block_diag(room, multiplier * jnp.eye(len(right), dtype=X.dtype))
    return is_definite(X) & is_definite(limit - both @ X @ both.T)


@jax.custom_jvp
def least_bound(design: Design) -> RobustSolution:
    """The gain with the least bound for a design. Unlike `robust_gain`, this does not check that it is well posed."""
    return _descend(design)[0]


def _descend(design: Design) -> tuple[RobustSolution, Array, Array]:
    """The solution; and, for its derivative, the point at which the descent ended and the last barrier's weight."""
    point = jnp.append(*design.start())
    first, eps = _Bound.at(design, point), float(jnp.finfo(point.dtype).eps)
    by_gain = jnp.kron(inverse(2 * first.inputs, False), inverse(first.states, False))
    metric = block_diag(by_gain, 1 / (first.price + eps * first.value))

    def descended(now: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], Array]:
        barrier = weight * _Bound.at(design, now[0]).value

        def cost_at(point: Array) -> tuple[Array, Array]:
            found = _Bound.at(design, point, barrier)
            return found.penalised, found.gradient

        return minimised(cost_at, *now, 1e-2 * weight**2, _MOST_TRIALS), barrier

    (point, _), barriers = lax.scan(descended, (point, metric), (eps**_BARRIERS).astype(point.dtype))

    K, last = point[:-1].reshape(len(first.inputs), -1), _Bound.at(design, point)
    slacks = jnp.array([eps**0.6, eps**0.3, 0.5], K.dtype)  # more is needed where the bound dwarfs the noise
    proved = jax.vmap(lambda slack: _is_proved(design, K, point[-1], last.states, slack))(slacks)
    bound, ok = last.value / (1 - slacks[proved.argmax()]), proved.any() & jnp.isfinite(last.value)
    failure = jnp.where(all_finite(K), SolverStatus.INACCURATE, SolverStatus.INFEASIBLE)
    status = jnp.where(ok, SolverStatus.OK, failure).astype(jnp.int32)
    return RobustSolution(jnp.where(ok, K, jnp.nan), jnp.where(ok, bound, jnp.nan), ok, status), point, barriers[-1]


@least_bound.defjvp
def _tangent(primals: tuple[Design], tangents: tuple[Design]) -> tuple[RobustSolution, RobustSolution]:
    """The gradient stays zero at the optimum, which says how that moves."""
    solution, point, barrier = _descend(primals[0])

    def optimality(design: Design, point: Array) -> Array:
        found = _Bound.at(design, point, barrier)
        return jnp.append(found.gradient, found.penalised)

    hessian = jax.jacfwd(optimality, 1)(primals[0], point)[:-1]
    hessian += jnp.diag(jnp.finfo(point.dtype).eps * jnp.append(jnp.diag(hessian)[:-1], solution.bound))
    undo = -inverse(hessian, False)
    slopes = jax.jacrev(lambda design: block_diag(undo[:-1], 1) @ optimality(design, point))(primals[0])
    slopes = select(solution.ok, slopes, jax.tree.map(jnp.zeros_like, slopes))  # so that no NaN meets a tangent
    moves = jax.tree.reduce(jnp.add, jax.tree.map(lambda a, b: jnp.tensordot(a, b, b.ndim), slopes, tangents[0]))
    still = map(jax.custom_derivatives.zero_from_primal, solution[2:])
    return solution, RobustSolution(moves[:-1].reshape(solution.K.shape), moves[-1], *still)


def robust_gain(
    model: operands.Numbers,
    D: operands.Numbers | SpectralBounds,
    Q: operands.Numbers,
    R: operands.Numbers,
    noise_variance: operands.Numbers = 1.0,
) -> RobustSolution:
    """Find one gain for all the models `model + E` with E D E' <= I, under `jit`, `vmap` and `grad`.

    It stabilises them all, and has the least bound on their mean cost, in the sense of Umenberger, Ferizbegovic, Schon
    and Hjalmarsson (2019). Like `dare` it works in the dtype of its arguments, whose leading axes are batch axes.

    Args:
        model: [A B], of shape (..., dx, dx + du).
        D: positive definite, such as the sum of z z' over the square of a confidence radius; or `SpectralBounds`.
        Q, R: the costs. R must be positive definite.
        noise_variance: that of each state's noise, or a positive definite covariance matrix. For D, Q, R and this, a
            scalar means that multiple of the identity, and only their symmetric parts count. With `SpectralBounds`, a
            multiple of the identity that exceeds the covariance takes its place.

    Returns:
        A named tuple of `K`, `bound`, `ok` and `status`, which is a `SolverStatus` code. `ok` means that the matrix
        inequality which proves the bound was checked. A failed problem has NaN for K and the bound, and zero
        derivatives.

    Example:
        >>> found = jl.robust_gain([[2.0, 1.0]], D=np.array([100, 10, 4]).reshape(3, 1, 1) * np.eye(2), Q=1, R=1)
        >>> [round(K.item(), 2) for K in found.K], jl.SolverStatus(int(found.status[2])).name
        ([-1.82, -2.0, nan], 'INFEASIBLE')
    """
    sizes = D._asdict() if isinstance(D, SpectralBounds) else {"D": D}
    model, Q, R, W, *errors = operands.real_arrays(model=model, Q=Q, R=R, noise_variance=noise_variance, **sizes)
    model = jnp.atleast_2d(model)
    dx, dz = model.shape[-2:]
    if not 0 < dx < dz:
        raise ValueError(f"model must be [A B], with more columns than rows, but has shape {model.shape}.")
    weights = operands.weight("Q", Q, dx), operands.weight("R", R, dz - dx), operands.weight("noise_variance", W, dx)
    if isinstance(D, SpectralBounds):
        return _batched(_spectral, model, *weights, *(each[..., None, None] for each in errors))
    return _batched(_ellipsoid, model, *weights, operands.weight("D", errors[0], dz))


def _ellipsoid(model: Array, Q: Array, R: Array, W: Array, D: Array) -> RobustSolution:
    errors_are_valid = is_definite(lax.stop_gradient(D))
    root = cholesky(jnp.where(errors_are_valid, symmetric(D), identity_like(D)))[1]  # a NaN would reach the derivative
    models = ModelSet(model, jnp.eye(len(model), dtype=model.dtype), root)
    design = Ellipsoid(models, symmetric(block_diag(Q, R)), symmetric(W))
    return _if_posed(design, all_finite((model, Q, R, W, D)), errors_are_valid)


def _spectral(model: Array, Q: Array, R: Array, W: Array, *bounds: Array) -> RobustSolution:
    of_A, of_B, gamma = given = SpectralBounds(*(each[0, 0] for each in bounds))
    design = Spectral(model, symmetric(block_diag(Q, R)), abs(W).sum(1).max() * identity_like(W), given)
    return _if_posed(design, all_finite(design), (of_A >= 0) & (of_B >= 0) & (gamma > 0) & (gamma < 1))


def _if_posed(design: Design, is_finite: Array, errors_are_valid: Array) -> RobustSolution:
    """The design's solution, or the status that says which argument is at fault."""
    K, bound, ok, status = least_bound(design)
    is_posed = errors_are_valid & is_definite(design.noise_cov) & is_definite(design.cost[-len(K) :, -len(K) :])
    is_posed &= is_semidefinite(design.cost)
    status = jnp.where(is_finite, jnp.where(is_posed, status, SolverStatus.INVALID), SolverStatus.NOT_FINITE)
    ok &= is_finite & is_posed
    return RobustSolution(jnp.where(ok, K, jnp.nan), jnp.where(ok, bound, jnp.nan), ok, status.astype(jnp.int32))


_batched = jax.jit(operands.over_leading_axes, static_argnums=0)

"""What a learner is told about the dynamics: [A B] = offset + unvec(Phi theta)."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._display import Described, Rows, show_matrix
from jaxlqr._pytree import Node
from jaxlqr._tracing import is_traced, namespace
from jaxlqr.linalg.lapack import complete
from jaxlqr.model import delay
from jaxlqr.model.basis_rows import direction_of_outputs, of_outputs, padded_weighting, with_lags
from jaxlqr.model.basis_spans import leading_directions, orthonormalised, tangent_space, unknown_rows
from jaxlqr.model.history import History
from jaxlqr.model.kinds import AnyPlant, check_plant, first_modelled
from jaxlqr.model.misspecifying import checked_direction, natural_units, offset_that_misses, relative_distance, tilted
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant

AnyBasis = TypeVar("AnyBasis", bound="Basis")


def vec(matrices: Any) -> Any:
    """Stack the columns of each matrix."""
    return matrices.mT.reshape(*matrices.shape[:-2], -1)


def unvec(vectors: Any, dx: int) -> Any:
    return vectors.reshape(*vectors.shape[:-1], -1, dx).mT


class Basis(Node, Described):
    """The models [A B] that a learner considers: a known offset, plus a weighted sum of some matrices.

    Build one with a class method, such as `Basis.full` or `Basis.from_matrices`.

    Attributes:
        dim: the number of unknown weights.
        offset: the known part of [A B].
        weighting: None, or what `Basis.weighted` was given.
        lags: None; or the lags of the history, for an `OutputPlant`. Only the rows for its outputs are then unknown.

    Example:
        >>> basis = jl.Basis.known_B([[0], [1]])
        >>> basis.dim, round(jl.subspace_distance(basis, basis.perturb(0.1)), 12)
        (4, 0.1)
    """

    __slots__ = ("_tilt",)  # the distance that `perturb` was given. As a slot it is in no pytree, and in no store

    dim: int
    offset: np.ndarray
    weighting: np.ndarray | None
    lags: int | None = None
    _optional_settings = ("weighting",)
    # A "dense" basis keeps its matrices in _span. The others keep a mask of the unknown entries, which
    # for "columns" is the same in every row. Least squares then needs only (dx+du)-sized solves.
    _kind: str
    _span: np.ndarray
    _tilt: float

    def __init__(self, *_: Any, **__: Any) -> None:
        raise ValueError("Build a Basis with a class method, such as Basis.from_matrices or Basis.full.")

    @classmethod
    def _of(cls, span: np.ndarray, offset: Any = None) -> Self:
        """Make a basis from orthonormal matrices, or from a mask."""
        dx, dz = span.shape[-2:]
        if dz <= dx:
            raise ValueError(f"A model [A B] has shape (dx, dx + du) with du >= 1, but this has shape {(dx, dz)}.")
        basis = object.__new__(cls)
        basis._kind = "dense" if span.ndim == 3 else "columns" if (span == span[0]).all() else "entries"
        basis._span = span if is_traced(span) else _checks.frozen(np.ascontiguousarray(span))
        basis.dim = len(span) if span.ndim == 3 else int(span.sum())
        basis.offset = _checks.matrix("offset", np.zeros((dx, dz)) if offset is None else offset, dx, dz)
        basis.weighting = None
        return basis

    @classmethod
    def from_matrices(cls, matrices: ArrayLike, offset: ArrayLike | None = None, *, lags: int | None = None) -> Self:
        """The basis that some matrices span.

        Args:
            matrices: of shape (k, dx, dx + du), linearly independent. They are orthonormalised in the order given.
            offset: the known part of [A B]; zero by default.
            lags: for an `OutputPlant`. The matrices and the offset are then ARX models, with a row for each output and
                a column for each entry of [s; u].

        Returns:
            A `Basis` of dimension k.

        Example:
            >>> jl.Basis.from_matrices([[[3, 4]]]).matrices.round(6).tolist()
            [[[0.6, 0.8]]]
        """
        given = _checks.array("matrices", matrices)
        if given.ndim != 3 or not given.size:
            raise ValueError(f"matrices must have shape (k, dx, dx + du), but has shape {given.shape}.")
        return with_lags(cls._of(unvec(orthonormalised(vec(given).T).T, given.shape[1]), offset), lags)

    @classmethod
    def from_mask(cls, mask: ArrayLike, offset: ArrayLike | None = None) -> Self:
        """The basis in which some entries of [A B] are unknown.

        Args:
            mask: of shape (dx, dx + du), and true for each unknown entry.
            offset: gives the other entries, which are zero by default.

        Returns:
            A `Basis` with a weight for each unknown entry.

        Example:
            >>> jl.Basis.from_mask([[0, 1]], offset=[[0.9, 0]]).model(np.array([2])).tolist()
            [[0.9, 2.0]]
        """
        _checks.concrete("mask", mask)
        unknown = _checks.matrix("mask", mask)
        if not np.isin(unknown, (0, 1)).all() or not unknown.any():
            raise ValueError("mask must hold only true and false, and mark at least one entry as unknown.")
        if offset is not None:
            offset = namespace(offset).where(unknown > 0, 0, _checks.matrix("offset", offset, *unknown.shape))
        return cls._of(unknown.astype(bool), offset)

    @classmethod
    def full(cls, dx: int, du: int) -> Self:
        """The basis in which nothing is known.

        Args:
            dx, du: the numbers of states and inputs.

        Returns:
            A `Basis` with a weight for each entry of [A B].

        Example:
            >>> jl.Basis.full(4, 1).dim
            20
        """
        dx, du = _checks.integer("dx", dx), _checks.integer("du", du)
        _checks.model_fits(dx, du)
        return cls._of(np.ones((dx, dx + du), bool))

    @classmethod
    def arx(cls, dy: int, du: int, lags: int) -> Self:
        """The basis for an `OutputPlant` of which nothing is known: the next output is any linear function of [s; u].

        Args:
            dy, du: the numbers of outputs and inputs.
            lags: those of the history s. Too few are a misspecification, and `diagnose` suggests a number.

        Returns:
            A `Basis` whose dx is the size of s. That the older entries of s only move up is known.

        Example:
            >>> basis = jl.Basis.arx(dy=1, du=1, lags=20)
            >>> basis.dx, basis.dim
            (39, 40)
        """
        history = History.checked(dy, du, lags)
        return with_lags(cls._of(np.ones((history.dy, history.size + history.du), bool)), lags)

    @classmethod
    def known_A(cls, A: ArrayLike, du: int) -> Self:
        """The basis in which only B is unknown.

        Args:
            A: the known matrix.
            du: the number of inputs.

        Returns:
            A `Basis` with a weight for each entry of B.

        Example:
            >>> jl.Basis.known_A(np.eye(3), du=2).dim
            6
        """
        A = _checks.square("A", A)
        free = np.ones((len(A), _checks.integer("du", du)))
        return cls.from_mask(np.hstack([np.zeros(A.shape), free]), namespace(A).hstack([A, free]))

    @classmethod
    def known_B(cls, B: ArrayLike) -> Self:
        """The basis in which only A is unknown.

        Args:
            B: the known matrix.

        Returns:
            A `Basis` with a weight for each entry of A.

        Example:
            >>> jl.Basis.known_B([[0], [1]]).dim
            4
        """
        B = _checks.matrix("B", B, rows=len(namespace(B).atleast_1d(_checks.array("B", B))))
        free = np.ones((len(B), len(B)))
        return cls.from_mask(np.hstack([free, np.zeros(B.shape)]), namespace(B).hstack([free, B]))

    @classmethod
    def known_up_to_scale(
        cls, A: ArrayLike | None = None, B: ArrayLike | None = None, *, du: int | None = None
    ) -> Self:
        """The basis in which A, B or both are known up to a factor each.

        Args:
            A, B: those that are known so. One that is left out is wholly unknown.
            du: the number of inputs, if B is left out.

        Returns:
            A `Basis` with one weight for each given matrix, and one for each entry of the other.

        Example:
            >>> jl.Basis.known_up_to_scale(np.eye(3), du=1).dim
            4
        """
        if B is None:
            if A is None:
                raise ValueError("known_up_to_scale needs A, B or both.")
            rest = cls.known_A(A, _checks.integer("du", du))
            return cls.from_matrices([rest.offset, *rest.matrices])
        rest = cls.known_B(B)
        if A is None:
            return cls.from_matrices([rest.offset, *rest.matrices])
        return cls.from_matrices([cls.known_A(_checks.matrix("A", A, rest.dx, rest.dx), rest.du).offset, rest.offset])

    @classmethod
    def from_plants(
        cls,
        plants: Sequence[Plant | OutputPlant],
        dim: int | None = None,
        offset: ArrayLike | None = None,
        *,
        lags: int | None = None,
    ) -> Self:
        """The basis that fits some known plants best, by the SVD of their [A B].

        Args:
            plants: a list of `Plant`; or with `lags`, of `OutputPlant`.
            dim: the number of directions; by default all that the plants span.
            offset, lags: as for `Basis.from_matrices`.

        Returns:
            The `Basis`.

        Example:
            >>> jl.Basis.from_plants([jl.plants.cartpole(pole_mass=mass) for mass in (1, 2, 3)]).dim
            2
        """
        _checks.concrete("plants", plants)
        for plant in plants:
            _checks.instance("Each of plants", plant, OutputPlant if isinstance(plant, OutputPlant) else Plant)
        models = _checks.array("plants' [A B]", [unknown_rows(plant, lags) for plant in plants])
        if not models.size:
            raise ValueError("plants is empty.")
        centre = 0 if offset is None else _checks.matrix("offset", offset, *models.shape[1:])
        directions = leading_directions(vec(models - centre), dim)
        return with_lags(cls._of(unvec(directions, models.shape[1]), offset), lags)

    @classmethod
    def from_function(cls, model: Callable[[Any], Any], nominal: Any, lags: int | None = None) -> Self:
        """The models near `model(nominal)`, to first order in the parameters.

        Args:
            model: takes the parameters, and returns [A B], a pair (A, B), a `Plant` or an `OutputPlant`. It must use
                `jax.numpy`.
            nominal: the parameters at which it is differentiated: an array, a list or a dict of numbers.
            lags: those of the history, for an `OutputPlant`. Its noise counts too, since it shapes the Kalman filter.

        Returns:
            A `Basis` whose offset is the nominal model, with a direction for each parameter that acts in its own way.

        Example:
            >>> def pushed(mass):
            ...     return jnp.array([[1, 0.1, 0], [0, 1, 0.1 / mass]])
            >>> abs(jl.Basis.from_function(pushed, 2.0).matrices).tolist()
            [[[0.0, 0.0, 0.0], [0.0, 0.0, 1.0]]]
        """
        return cls.from_matrices(*tangent_space(model, nominal, lags), lags=lags)

    def delayed(self, steps: int) -> Self:
        """Carry the basis over to `plant.delayed(steps)`.

        Args:
            steps: the delay.

        Returns:
            A `Basis` with the same unknowns. That the inputs wait their turn is known.

        Example:
            >>> late = jl.Basis.full(2, 1).delayed(3)
            >>> late.dx, late.dim
            (5, 6)
        """
        if self.lags:
            raise ValueError("A history holds the past inputs already. Delay the OutputPlant, and take more lags.")
        steps = delay.checked_steps(steps, self.dx, self.du)
        basis = self._of(delay.spread(self._span, steps), delay.delayed_model(self.offset, steps))
        basis._tilt = tilt_of(self)
        return basis.weighted(padded_weighting(self.weighting, basis.dx))

    @property
    def dx(self) -> int:
        """The number of states."""
        return self.offset.shape[0]

    @property
    def du(self) -> int:
        """The number of inputs."""
        return self.offset.shape[1] - self.dx

    @property
    def matrices(self) -> np.ndarray:
        """The orthonormal matrices, of shape (dim, dx, dx + du)."""
        if self._kind == "dense":
            return self._span
        if is_traced(self._span):
            return unvec(frame(self)[:, : self.dim].T, self.dx)
        vectors = np.zeros((self.dim, self._span.size))
        vectors[np.arange(self.dim), np.flatnonzero(vec(self._span))] = 1
        return unvec(vectors, self.dx)

    @property
    def matrix(self) -> np.ndarray:
        """Phi, of shape (dx (dx + du), dim). Its columns are orthonormal, and each stacks one matrix's columns."""
        return vec(self.matrices).T

    def model(self, theta: ArrayLike) -> Any:
        """The model that has these weights.

        Args:
            theta: of shape (dim,).

        Returns:
            [A B] = offset + unvec(Phi theta).

        Example:
            >>> jl.Basis.full(1, 1).model(np.array([0.9, 2])).tolist()
            [[0.9, 2.0]]
        """
        if np.shape(theta) != (self.dim,):
            raise ValueError(f"theta must have shape ({self.dim},), but has shape {np.shape(theta)}.")
        return self.offset + unvec(self.matrix @ theta, self.dx)

    def weighted(self, weighting: ArrayLike | None) -> Self:
        """Make fits with this basis minimise e' weighting e over their prediction errors e.

        The inverse of the noise's covariance is best, and makes the fit the same in any units.

        Args:
            weighting: one positive number for each state, or with `lags` for each output; a positive definite matrix;
                or None for the paper's plain sum of squares.

        Returns:
            A `Basis` of the same models.

        Example:
            >>> jl.Basis.known_B([[0], [1]]).weighted([1e6, 1]).weighting.tolist()
            [1000000.0, 1.0]
        """
        if self.lags and (weighting is None or np.shape(weighting)[:1] != (self.dx,)):
            return with_lags(of_outputs(self).weighted(weighting), self.lags)
        basis = copy.copy(self)
        basis.weighting = None if weighting is None else _checked_weighting(weighting, self.dx)
        return basis

    def perturb(self, distance: float, seed: int = 0, keep: int = 0, *, direction: ArrayLike | None = None) -> Self:
        """Tilt the basis along a Grassmann geodesic, as the paper does.

        How wrong that makes it depends on the units of the states and inputs. It depends on the offset too: the tilted
        basis misses the plant by at most distance * |[A B] - offset|, and so not at all if the offset is the plant.
        `Basis.missing` depends on neither.

        Args:
            distance: the subspace distance to reach, from 0 to 1.
            seed: picks a random direction. One seed gives one direction at every distance.
            keep: the number of leading columns that stay as they are. The offset stays too.
            direction: in place of a seed, where each column is to move, in the shape of `matrices` or of `matrix`.
                Its size does not count, nor does its part within the basis.

        Returns:
            The tilted `Basis`.

        Example:
            >>> basis = jl.plants.cartpole_basis()
            >>> round(jl.subspace_distance(basis, basis.perturb(0.05, keep=1)), 12)
            0.05
            >>> jl.Basis.from_matrices([[[1, 0]]]).perturb(0.6, direction=[[[0, 1]]]).matrices.round(6).tolist()
            [[[0.8, 0.6]]]
        """
        if self.lags:
            rows = of_outputs(self).perturb(distance, seed, keep, direction=direction_of_outputs(direction, self))
            return with_lags(rows, self.lags)
        distance = _checks.number("distance", distance, high=1)
        keep = _checks.integer("keep", keep, 0, self.dim)
        rng = np.random.default_rng(_checks.integer("seed", seed, 0))
        if keep == self.dim or self.dim == self.offset.size:
            if not is_traced(distance) and distance == 0:
                return self
            why = "keep leaves no column to tilt" if keep == self.dim else "a full basis already spans everything"
            raise ValueError(f"This basis cannot be perturbed: {why}.")
        Phi = self.matrix
        if direction is None:
            given = rng.standard_normal((len(Phi), self.dim - keep))
        else:
            given = checked_direction(direction, seed, (self.dim, *self.offset.shape), Phi.shape)
            given = (vec(given).T if given.ndim == 3 else given)[:, keep:]
        columns = tilted(Phi, keep, given, distance, namespace(self, distance, given))
        basis = self._of(unvec(columns.T, self.dx), self.offset)
        basis._tilt = 0.0 if is_traced(distance) else distance
        return basis.weighted(self.weighting)

    def missing(self, plant: AnyPlant, distance: float, seed: int = 0, *, direction: ArrayLike | None = None) -> Self:
        """Move the offset, so that the basis misses this plant by a distance that is the same in any units.

        Any error that the basis had is taken out first. For the learner's fit to be the same in any units too, weight
        the basis by the inverse of the noise's covariance.

        Args:
            plant: the true one. Of a nonlinear one it takes the linearisation, of one that changes the first,
                and of an `OutputPlant` its `arx`.
            distance: as `Basis.distance_to` measures it. At 0 the basis holds the plant.
            seed: picks a random direction. One seed gives one direction at every distance, and in any units.
            direction: in place of a seed, the change of the offset, in the shape and the units of [A B]. Its size does
                not count, nor does its part within the basis.

        Returns:
            A `Basis` with the same matrices.

        Example:
            >>> plant = jl.plants.cartpole()
            >>> round(jl.plants.cartpole_basis().missing(plant, 0.01).distance_to(plant), 12)
            0.01
        """
        own, model, units = self._in_natural_units(plant)
        distance, seed = _checks.number("distance", distance), _checks.integer("seed", seed, 0)
        if own.dim == own.offset.size:
            if not is_traced(distance) and distance == 0:
                return self
            raise ValueError("This basis cannot miss a plant: a full basis already spans everything.")
        if not model.any():
            raise ValueError("A and B are 0, so no distance can be a share of their size.")
        _checks.concrete("direction", direction)
        direction = direction_of_outputs(direction, self)
        offset = offset_that_misses(own._span, own.offset, model, units, distance, seed, direction)
        return with_lags(with_offset(own, offset), self.lags)

    def distance_to(self, plant: AnyPlant) -> float:
        """Measure how far the basis misses a plant, in a way that is the same in any units.

        Each state and input is measured by its stationary deviation under K*. This puts a pre-trained or a tilted basis
        on the axis of `Basis.missing`.

        Args:
            plant: as for `Basis.missing`.

        Returns:
            The Frobenius distance from [A B] to the nearest model in the basis, over the norm of [A B].

        Example:
            >>> round(jl.plants.cartpole_basis().perturb(0.01).distance_to(jl.plants.cartpole()), 4)
            0.0127
        """
        own, model, units = self._in_natural_units(plant)
        return relative_distance(own._span, own.offset, model, units)

    def _in_natural_units(self, plant: AnyPlant) -> tuple[Self, np.ndarray, np.ndarray]:
        """For the rows that may be unknown: the basis, the plant's [A B] in its natural units, and those units."""
        check_plant(plant)
        linear = first_modelled(plant, (self.du, self.dx), "The basis's gain")
        _checks.concrete("The plant and the basis", (linear, self))
        if (linear.dx, linear.du) != (self.dx, self.du):
            raise ValueError(f"The basis has (dx, du) = {(self.dx, self.du)}, but the plant {(linear.dx, linear.du)}.")
        if (units := natural_units(linear)) is None:
            raise ValueError("The distance measures each state by its deviation, but one has none. Give it some noise.")
        own = of_outputs(self)
        return own, (linear.model / units)[: own.dx], units[: own.dx]

    def __getstate__(self) -> Any:
        return vars(self), {"_tilt": tilt_of(self)}

    def _static(self) -> tuple[str, ...]:
        return ("dim", "lags")

    def _describe(self) -> tuple[str, Rows]:
        if self.lags:
            title, rows = (own := of_outputs(self))._describe()
            sizes = f"ARX with dy = {own.dx}, du = {self.du} and {self.lags} lags"
            return f"Basis: dimension {self.dim} of {own.offset.size}, {sizes}", rows
        freedom = np.sum(self._span**2, axis=0) if self._kind == "dense" else self._span.astype(float)
        title = f"Basis: dimension {self.dim} of {self.offset.size}, dx = {self.dx}, du = {self.du}"
        offset = show_matrix(self.offset) if self.offset.any() else "none"
        rows = [("share of each entry spanned", show_matrix(freedom.round(2))), ("offset", offset)]
        return title, rows if self.weighting is None else [*rows, ("weighting", show_matrix(weight_matrix(self)))]


def _checked_weighting(weighting: Any, dx: int) -> Any:
    if isinstance(weighting, str):
        raise ValueError('weighting must be numbers, such as inv(noise_cov). Only pretrain takes "noise".')
    given = _checks.array("weighting", weighting)
    xp = namespace(given)
    given = _checks.matrix("weighting", given, dx, dx) if given.ndim == 2 else _checks.vector("weighting", given, dx)
    sizes = xp.diag(given) if given.ndim == 2 else given
    if is_traced(given):
        return _checks.nan_unless((sizes > 0).all(), (given + given.T) / 2)
    if (sizes <= 0).any():
        raise ValueError(f"weighting must be positive for every state, but has {sizes.min():g}.")
    if given.ndim == 2:
        correlations = _checks.semidefinite("weighting", given / np.outer(np.sqrt(sizes), np.sqrt(sizes)), dx)
        if np.linalg.eigvalsh(correlations)[0] < 1e-13:
            raise ValueError("weighting must be positive definite, but is singular.")
    return _checks.frozen((given + given.T) / 2)


def weight_matrix(basis: Basis) -> Any:
    """The weighting as a matrix; the identity if there is none."""
    weighting = np.ones(basis.dx) if basis.weighting is None else basis.weighting
    return weighting if weighting.ndim == 2 else namespace(weighting).diag(weighting)


def with_offset(basis: AnyBasis, offset: Any) -> AnyBasis:
    """A copy of the basis with another offset."""
    moved = copy.copy(basis)
    moved._tilt = 0.0
    moved.offset = _checks.matrix("offset", offset, *basis.offset.shape)
    return moved


def tilt_of(basis: Basis) -> float:
    """The distance by which `perturb` made this basis; 0 for any other."""
    return getattr(basis, "_tilt", 0.0)


def frame(basis: Basis, units: Array | None = None) -> Array:
    """An orthogonal matrix whose first `dim` columns span the basis, with each entry of [A B] in its `units`."""
    if basis._kind == "dense":
        return complete(vec(basis._span if units is None else basis._span / units[None]).T)
    return jnp.eye(basis.offset.size)[:, jnp.argsort(~vec(basis._span))]


def stored_form(basis: Basis) -> tuple[str, np.ndarray]:
    """How a basis is kept: "dense" and the matrices; or "columns" or "entries" and the mask."""
    return basis._kind, basis._span


def from_stored_form(span: np.ndarray, offset: np.ndarray) -> Basis:
    """Make a basis from orthonormal matrices or a boolean mask, which are kept to the bit."""
    return Basis._of(span, offset)

"""A model's errors on a log, with their gradient and curvature. It is all NumPy, so no size of log or model compiles.

The model is the matrix of models.py, with a level added to the outputs. Each log's level and each stretch's first state
are fitted by least squares, unless the log is known to start at rest. Then the level is the output at that rest, and is
taken out of y itself.
"""

import functools
from typing import NamedTuple, Self

import numpy as np

from jaxlqr.pretraining.regression import covariance, inverse_of, whitener
from jaxlqr.pretraining.steps import Steps, ages_of, telling_rows

_GONE = 1e-14  # a power of F that no longer counts
_FLOOR = 1e-16  # the variance of errors that mean nothing, in outputs of unit size


class LoggedSignals(NamedTuple):
    """The outputs and inputs of some logs, with what is known of their levels and their first states."""

    values: np.ndarray  # a row [y u] for each step
    dy: int
    age: np.ndarray  # how many steps came before each without a gap
    log: np.ndarray | None = None  # which one each step is from, in order; None if the logs have no levels
    from_rest: np.ndarray | None = None  # whether its stretch began at x = 0

    @classmethod
    def of(cls, steps: Steps, centre: bool, from_rest: bool = False) -> Self:
        """The logs may be known to start `from_rest`, but their stretches after a gap are not."""
        log, stretch = steps.experiments()[steps.pair], np.cumsum(steps.age == 0)
        is_first = np.isin(stretch, stretch[np.diff(log, prepend=-1) != 0])
        return cls(steps.z, steps.dx, steps.age, log if centre else None, is_first if from_rest else None)

    def spread(self) -> np.ndarray:
        """Each output's deviation about its mean, or about that of each log which has a level of its own."""
        y, log = self.values[:, : self.dy], np.zeros(len(self.age), int) if self.log is None else self.log
        return np.sqrt(np.mean((y - _means_of(y, log)) ** 2, axis=0))

    def part(self, most: int) -> "LoggedSignals":
        """Keep four long pieces of at most so many steps in all, or more if inputs move in turn."""
        if len(self.age) <= most:
            return self
        rows = telling_rows(self.values[:, self.dy :], 4, most // 4)
        age = np.minimum(self.age[rows], ages_of(rows))
        from_rest = None if self.from_rest is None else self.from_rest[rows] & (age == self.age[rows])
        return LoggedSignals(self.values[rows], self.dy, age, None if self.log is None else self.log[rows], from_rest)


def _means_of(values: np.ndarray, log: np.ndarray) -> np.ndarray:
    """For each step, the means of its log."""
    return np.column_stack([np.bincount(log, each) for each in values.T])[log] / np.bincount(log)[log, None]


def states_of(F: np.ndarray, drive: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The x of x[t+1] = F x[t] + drive[t], which is 0 where the age is. Each round doubles the past in the sum."""
    x, power, reach, oldest = np.roll(drive, 1, axis=0), F, 1, age.max()
    x[age == 0] = 0
    while reach < oldest and abs(power).max() > _GONE:
        carried = x[:-reach].reshape(-1, len(F)).dot(power.T).reshape(-1, *x.shape[1:])  # `@` is slow for one state
        carried[age[reach:] < reach] = 0
        x[reach:] += carried
        power, reach = power @ power, 2 * reach
    return x


def _powers(F: np.ndarray, most: int) -> np.ndarray:
    """I, F, FF and so on, until they are gone."""
    powers, last = np.eye(len(F))[None], F
    while len(powers) < most and abs(last).max() > _GONE:
        more = powers[: most - len(powers)].reshape(-1, len(F)) @ last
        powers, last = np.concatenate([powers, more.reshape(-1, *F.shape)]), last @ last
    return powers


class _Piecewise:
    """Least squares on a basis of shape (steps, dy, unknowns), afresh for each piece that `begins`."""

    def __init__(self, basis: np.ndarray, begins: np.ndarray) -> None:
        self.basis, self._firsts, self._piece = basis, np.flatnonzero(begins), np.cumsum(begins) - 1
        self._inverses = inverse_of(self._products(basis))

    def _products(self, values: np.ndarray) -> np.ndarray:
        if len(self._firsts) == 1:
            return np.tensordot(self.basis, values, ((0, 1), (0, 1)))[None]
        return np.add.reduceat(self.basis.mT @ values, self._firsts)

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The weights that best explain these (steps, dy, columns), for each step."""
        found = self._inverses @ self._products(values)
        return found[self._piece] if len(found) > 1 else np.broadcast_to(found, (len(values), *found.shape[1:]))


class Errors:
    """One model's errors on some signals. The `weights` are a `whitener` of the outputs, by default the identity."""

    def __init__(self, model: np.ndarray, signals: LoggedSignals, weights: np.ndarray | None = None) -> None:
        n, (v, dy, age, self._log, from_rest) = len(model) - signals.dy, signals
        self._model, self._whitener = model, np.eye(dy) if weights is None else weights
        self._F, self._seen = model[:n, :n], self._whitener.T @ model[n:, :n]
        powers = _powers(self._F, age.max() + 1)
        self._early = np.flatnonzero(age < len(powers))  # the steps that a first state still reaches
        ages = age[self._early]
        is_unknown = True if from_rest is None else ~from_rest[self._early, None, None]
        self._first_states, self._age = _Piecewise((self._seen @ powers)[ages] * is_unknown, ages == 0), age

        self._y_drives = None if from_rest is None else model[:n, n : n + dy]

        def run(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return states_of(self._F, v @ model[:n, n:].T, age), v[:, :dy] - v @ model[n:, n:].T

        (x, misses), self._level = run(v), np.zeros((len(v), dy))
        if self._log is not None:
            self._level = self._levels.weights(((misses - x @ model[n:, :n].T) @ self._whitener)[..., None])[..., 0]
            if from_rest is None:
                misses = misses - self._level
            else:
                x, misses = run(v := np.hstack([v[:, :dy] - self._level, v[:, dy:]]))
        white = (misses - x @ model[n:, :n].T)[self._early] @ self._whitener
        x[self._early] += np.einsum("tij,tj->ti", powers[ages], self._first_states.weights(white[..., None])[..., 0])
        self.errors = misses - x @ model[n:, :n].T
        self.loss = float(np.sum((self.errors @ self._whitener) ** 2)) / len(v) / 2
        self._known = x, v

    @classmethod
    def weighted(cls, model: np.ndarray, signals: LoggedSignals) -> Self:
        """The errors, with each output weighed by the size of its own, as in the likelihood."""
        return cls(model, signals, whitener(noise_of(model, signals)))

    def _less_first_states(self, values: np.ndarray) -> np.ndarray:
        values[self._early] -= self._first_states.basis @ self._first_states.weights(values[self._early])
        return values

    @functools.cached_property
    def _levels(self) -> _Piecewise:
        """The fit of each log's level, to only that part of its effect which no first state can stand in for."""
        assert self._log is not None
        constant = np.tile(self._whitener.T, (len(self._log), 1, 1))
        if self._y_drives is not None:
            constant -= self._seen @ states_of(self._F, np.tile(self._y_drives.T, (len(constant), 1, 1)), self._age).mT
        constant, begins = self._less_first_states(constant), np.diff(self._log, prepend=-1) != 0
        # An integrator leaves only round-off, and so does a log of very few steps.
        sizes = np.maximum.reduceat(abs(constant).max(1), np.flatnonzero(begins))[np.cumsum(begins) - 1]
        return _Piecewise(constant * (sizes > 1e-7 * abs(self._whitener).max(1))[:, None], begins)

    def operating_points(self) -> np.ndarray:
        """For each step, the [y u] nearest to its log's mean at which the model is at rest."""
        (dy, n), v, model = self._seen.shape, self._known[1], self._model
        if self._log is None:
            return np.zeros_like(v)
        if self._y_drives is not None:
            return np.hstack([self._level, 0 * v[:, dy:]])
        at_rest = (
            model[n:, :n] @ np.linalg.solve(np.eye(n) - self._F, model[:n, n:]) + model[n:, n:] - np.eye(dy, v.shape[1])
        )
        means = _means_of(v, self._log)
        has_level = np.bincount(self._log)[self._log, None] > n  # or else its first state explains all of a log
        return means - has_level * (means @ at_rest.T + self._level) @ np.linalg.pinv(at_rest).T

    def gradient(self) -> np.ndarray:
        """The gradient of the loss, by each entry of the model."""
        white = self.errors @ self._whitener
        stretch = np.cumsum(self._age == 0)
        to_go = np.bincount(stretch)[stretch] - 1 - self._age
        adjoint = states_of(self._F.T, (white @ self._seen)[::-1], to_go[::-1])[::-1]
        return -np.hstack([adjoint, white @ self._whitener.T]).T @ np.hstack(self._known) / len(white)

    def curvature(self) -> np.ndarray:
        """The Gauss-Newton curvature of the loss, by each pair of entries of the model."""
        flat = self._slopes().reshape(self.errors.size, -1)
        return flat.T @ flat / len(self.errors)

    def scores(self, blocks: int) -> np.ndarray:
        """Minus the gradient, as a sum with a row for each of so many blocks of steps."""
        each = np.einsum("ti,tij->tj", self.errors @ self._whitener, self._slopes()) / len(self.errors)
        return np.array([block.sum(0) for block in np.array_split(each, blocks)])

    def _slopes(self) -> np.ndarray:
        """The derivatives of the whitened predictions, with the shape (steps, dy, entries of the model)."""
        known, (dy, n) = np.hstack(self._known), self._seen.shape
        slopes = np.empty((len(known), dy, n + dy, known.shape[1]))
        for output, seen in enumerate(self._seen):  # one transposed system gives its slopes by a whole column
            slopes[:, output, :n] = states_of(self._F.T, known[:, :, None] * seen, self._age).swapaxes(1, 2)
        slopes[:, :, n:] = self._whitener.T[None, :, :, None] * known[:, None, None]
        slopes = self._less_first_states(slopes.reshape(len(known), dy, -1))
        if self._log is not None:
            slopes -= self._levels.basis @ self._levels.weights(slopes)
        return slopes


def noise_of(model: np.ndarray, signals: LoggedSignals) -> np.ndarray:
    """The covariance of the model's errors."""
    floor = np.full(signals.dy, _FLOOR)
    noise = covariance(Errors(model, signals).errors, floor)
    if signals.dy > 1:  # the first states and the levels must serve a quiet output as well as a noisy one
        noise = covariance(Errors(model, signals, whitener(noise)).errors, floor)
    return noise


def misfit(model: np.ndarray, signals: LoggedSignals) -> float:
    """Times the steps, this is minus twice the log of the likelihood."""
    return float(np.linalg.slogdet(noise_of(model, signals))[1])

"""Output feedback as state feedback on a history. For p lags, that is

    s[t] = [y[t]; y[t-1]; ...; y[t-p+1]; u[t-1]; ...; u[t-p+1]]

Its model [A B] has a row for each output, which is an ARX model in [s; u], and below those a known shift.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr._tracing import namespace
from jaxlqr.model.statistics import Statistics

_UNSEEN = 1e-13  # the share of a filter's state that shows in the inputs, below which it is left out


@dataclasses.dataclass(frozen=True)
class History:
    """The sizes of a history, and where its entries stand."""

    dy: int
    du: int
    lags: int

    @classmethod
    def checked(cls, dy: Any, du: Any, lags: Any) -> Self:
        history = cls(_checks.integer("dy", dy), _checks.integer("du", du), _checks.integer("lags", lags, 1, 2**20))
        _checks.model_fits(history.size, history.du)
        return history

    @classmethod
    def of_gain(cls, name: str, shape: tuple[int, ...], dy: int, du: int) -> Self:
        """The history on which a gain of this shape acts."""
        lags, rest = divmod(shape[-1] + du, dy + du)
        if shape[-2] == du and not rest:
            return cls.checked(dy, du, lags)
        near = " or ".join(f"{(du, cls(dy, du, each).size)} for {each}" for each in (max(lags, 1), max(lags, 1) + 1))
        raise ValueError(
            f"{name} has shape {shape}, but with {dy} outputs and {du} inputs a gain on their history has a shape "
            f"such as {near} lags. plant.gain(lags) is one."
        )

    @property
    def size(self) -> int:
        return self.lags * (self.dy + self.du) - self.du

    @property
    def by_lag(self) -> np.ndarray:
        """Where [y[t-i]; u[t-i]] stands in [s; u], with a row for each i."""
        outputs, inputs = np.split(np.arange(self.size + self.du), [self.lags * self.dy])
        return np.hstack([outputs.reshape(self.lags, -1), np.roll(inputs, self.du).reshape(self.lags, -1)])

    @property
    def shift(self) -> np.ndarray:
        """The [A B] of a history whose next output is 0."""
        model = np.zeros((self.size, self.size + self.du))
        later, earlier = self.by_lag[1:].ravel(), self.by_lag[:-1].ravel()
        model[later, earlier] = 1
        return model

    def model(self, rows: Any) -> Any:
        """The [A B] that has these rows for the next output."""
        return namespace(rows).vstack([rows, self.shift[self.dy :]])

    def laid_out(self, by_lag: Any) -> Any:
        """Turn weights (..., lags, dy + du) of each lag's [y; u] into weights of [s; u]."""
        return by_lag.reshape(*by_lag.shape[:-2], -1)[..., np.argsort(self.by_lag.ravel())]

    def for_outputs(self, square: Any) -> Any:
        """A cost or a covariance of y, as one of s."""
        return namespace(square).pad(square, (0, self.size - self.dy))


class Predictor(NamedTuple):
    """A Kalman filter: the next estimate is loop x + drive [y; u], and C x predicts y."""

    loop: Any
    drive: Any  # [L B]
    C: Any

    def history(self, lags: int) -> History:
        return History(len(self.C), self.drive.shape[1] - len(self.C), lags)

    def rows(self, lags: int) -> Any:
        """Its ARX model, cut off after so many lags."""
        return self.history(lags).laid_out((through(self.C, self.loop, lags) @ self.drive[None]).swapaxes(0, 1))

    def gain(self, of_estimate: Any, lags: int, scales: Any) -> tuple[Any, Any]:
        """The controller u = of_estimate (loop x + L y) as a gain on the history, and the share of it that is lost.

        The filter runs through the history from an unknown state. Least squares finds that from the past inputs, which
        the same controller gave. `scales` make the inputs comparable.
        """
        xp, history = namespace(self, of_estimate), self.history(lags)
        dy, du, seen = history.dy, history.du, through(of_estimate, self.loop, lags + 1)
        # What each lag's [y; u] adds to the filter's input, less that input itself; then the same for earlier inputs.
        first = xp.hstack([of_estimate @ self.drive[:, :dy], -np.eye(du)])
        taps = xp.concatenate([first[None], seen[1:lags] @ self.drive[None], np.zeros((1, du, dy + du))])
        gaps = np.arange(lags)[None] - np.arange(lags)[:, None]
        misses = history.laid_out(taps[np.where(gaps < 0, lags, gaps)].swapaxes(1, 2))[..., :-du]

        seen, misses = seen * scales[None, :, None], misses * scales[None, :, None]
        sizes = xp.sqrt(xp.sum(seen**2, axis=(0, 1)))
        seen = seen / xp.where(sizes > 0, sizes, 1)[None, None]
        past, now = seen[1:lags][::-1].reshape(-1, len(sizes)), seen[lags]
        weights = _least_weights(past, now)
        gain = misses[0] - weights @ misses[1:].reshape(-1, history.size)
        return gain / scales[:, None], abs(weights @ past - now).max()


def _least_weights(rows: Any, wanted: Any) -> Any:
    """The least w for which w rows = wanted, by Gram and Schmidt's method twice over.

    A plant that is sampled fast has nearly equal rows, whose normal equations would lose all their digits.
    """
    xp, count = namespace(rows, wanted), rows.shape[1]
    columns = xp.vstack([rows, _UNSEEN * np.eye(count), wanted]).T  # what is wanted changes along with them
    done, length = columns[:0], len(rows) + count
    for column in columns:
        for _ in range(2):
            column = column - (done[:, :length] @ column[:length]) @ done
        done = xp.vstack([done, column / xp.linalg.norm(column[:length])])
    return done[:, length:].T @ done[:, : len(rows)]


def through(rows: Any, loop: Any, count: int) -> Any:
    """The stack of rows @ loop^i, for i from 0 to count - 1."""
    found, xp = rows[None], namespace(rows, loop)
    while len(found) < count:
        found, loop = xp.concatenate([found, found[: count - len(found)] @ loop[None]]), loop @ loop
    return found


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class View:
    """What a learner sees of a loop's state: here all of it. Vectors have their entries along the first axis."""

    hidden = 0  # so many leading entries are not seen
    padding = 0  # the steps in which it sees zeros for the time before a run

    def seen(self, x: Any) -> Any:
        return x

    def seen_of(self, square: Any) -> Any:
        """The part of a cost or a covariance of the state that is seen."""
        return square

    def data(self, whole: Statistics) -> Statistics:
        """The part of some steps' statistics that is seen."""
        return whole

    def on_state(self, gain: Any, elsewhere: float = 0) -> Any:
        """Carry a last axis over what is seen to the whole state."""
        return gain


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class HistoryView(View):
    """The view of a learner that sees only the history.

    The state is [x; y[t]; u[t-1]; y[t-1]; u[t-2]; ...], so that all but its first entries move up alike.
    """

    hidden: int = dataclasses.field()
    history: History = dataclasses.field()

    @property
    def padding(self) -> int:  # type: ignore[override]
        return self.history.lags - 1

    @property
    def places(self) -> np.ndarray:
        """Where each entry of s stands in the state."""
        dy, du, lags = dataclasses.astuple(self.history)
        places = self.hidden + np.arange(lags * (dy + du)).reshape(lags, -1)
        return np.append(places[:, :dy], places[:-1, dy:])

    def seen(self, x: Any) -> Any:
        return x[self.places]

    def seen_of(self, square: Any) -> Any:
        return square[..., self.places, :][..., self.places]

    def data(self, whole: Statistics) -> Statistics:
        z = np.append(self.places, np.arange(len(whole.V), len(whole.G)))
        return Statistics(whole.G[z][:, z], whole.Y[self.places][:, z], self.seen_of(whole.V), whole.steps)

    def on_state(self, gain: Any, elsewhere: float = 0) -> Any:
        padding = [(0, 0)] * (gain.ndim - 1) + [(self.hidden, 0)]
        return namespace(gain).pad(gain[..., np.argsort(self.places)], padding, constant_values=elsewhere)


WHOLE = View()

"""One system's logs as a single table of steps."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxlqr import _checks
from jaxlqr.model.history import History
from jaxlqr.pretraining.logs import Log, check_periods

_WINDOW = 1000  # steps in each of the stretches that stand for a long log
_AT_REST = 0.1  # of a state's spread over the log: the most that it strays while at rest
_FEWEST, _MOST, _IN_ALL = 2, 20, 400  # such stretches: of one system, and of all together


class Steps(NamedTuple):
    """A row for each step of all of a system's logs. Each log is a pair (states, inputs) without a gap."""

    z: np.ndarray  # [x u]
    following: np.ndarray  # the next state
    age: np.ndarray  # how many steps came before this one without a gap
    pair: np.ndarray  # which of `pairs` it is from
    pairs: list[Any]  # as the user gave them
    entry: str  # such as logs[2]
    history: History | None = None  # if z is [s u], and only the outputs follow
    noun: str = "state"  # or "output", for messages
    share_a_level: bool = False  # so that all pairs count as one experiment

    @classmethod
    def of(cls, given: Any, entry: str) -> "Steps":
        several = _depth(given) > 3
        pairs = list(given) if several else [given]
        z, following = zip(*(_transitions(entry + several * f"[{j}]", log) for j, log in enumerate(pairs)), strict=True)
        sizes = [(y.shape[1], x.shape[1] - y.shape[1]) for x, y in zip(z, following, strict=True)]
        if odd := [size for size in sizes if size != sizes[0]]:
            raise ValueError(f"{entry} has logs with (dx, du) = {sizes[0]} and {odd[0]}.")
        lengths = np.array([len(part) for part in z])
        pair = np.repeat(np.arange(len(pairs)), lengths)
        age = np.arange(len(pair)) - (np.cumsum(lengths) - lengths)[pair]
        steps = cls(np.concatenate(z), np.concatenate(following), age, pair, pairs, entry)
        if max(abs(steps.z).max(), abs(steps.following).max()) > 1e100:
            raise ValueError(f"{entry} holds values beyond 1e100. Was that system unstable while it was logged?")
        return steps

    @property
    def dx(self) -> int:
        return self.following.shape[1]

    @property
    def du(self) -> int:
        return self.z.shape[1] - self.dx

    @property
    def log(self) -> Log | None:
        """The first pair, if it came from `read_log`."""
        return self.pairs[0] if isinstance(self.pairs[0], Log) else None

    @property
    def names(self) -> tuple[str, ...]:
        if not (history := self.history):
            letter = "x" if self.noun == "state" else "y"
            return self.log.names if self.log else (*_numbered(letter, self.dx), *_numbered("u", self.du))
        own = self.log.names if self.log else (*_numbered("y", history.dy), *_numbered("u", history.du))
        return tuple(
            history.laid_out(np.array([[f"{name}[t-{i}]" for name in own] for i in range(history.lags)])).tolist()
        )

    @property
    def source(self) -> str:
        """The words that name this system's logs in a message."""
        sources = list(dict.fromkeys(log.source for log in self.pairs if isinstance(log, Log)))
        if not sources or sources[0].startswith("DataFrame 0x"):
            return self.entry
        return ", ".join(sources[:2]) + f" and {len(sources) - 2} more" * (len(sources) > 2)

    def place(self, step: int) -> str:
        """Where the state that follows this step stands in its log. The steps must not be thinned."""
        log, row = self.pairs[self.pair[step]], self.age[step] + 1
        if isinstance(log, Log):
            return f"{log.unit} {log.places[row]}" + f" of {log.source}" * (self.source not in (log.source, self.entry))
        return f"row {row}" + f" of log {self.pair[step]}" * (len(self.pairs) > 1)

    def experiments(self) -> np.ndarray:
        """A number for each pair, which is the same for stretches that only a gap divides."""
        keys = [log.experiment if isinstance(log, Log) else i for i, log in enumerate(self.pairs)]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        return np.array([numbers[key] for key in keys]) * (not self.share_a_level)

    def first_steps(self) -> np.ndarray:
        """The step at which each experiment begins."""
        return np.unique(self.experiments()[self.pair], return_index=True)[1]

    def means(self) -> np.ndarray:
        """The means of z and of the next state, for each pair.

        Stretches that only a gap divides share theirs: a short one's own mean would bias the fit.
        """
        of_pair = self.experiments()
        group, columns = of_pair[self.pair], [*self.z.T, *self.following.T]
        total = functools.partial(np.bincount, group, minlength=of_pair.max() + 1)
        counts = np.maximum(total(), 1)  # a stretch that is shorter than the lags has no steps
        means = np.column_stack([total(column) / counts for column in columns])
        # A second pass takes out the round-off of the first, which a large operating point makes large.
        left = (column - mean[group] for column, mean in zip(columns, means.T, strict=True))
        return (means + np.column_stack([total(column) / counts for column in left]))[of_pair]

    def rest(self, input_before: Any) -> np.ndarray:
        """In place of the means, for logs that start at rest: each one's first state, and the input until then."""
        before = _checks.array("input_before", input_before)
        before = _checks.vector("input_before", np.full(self.du, before) if before.ndim == 0 else before, self.du)
        x = self.z[self.first_steps(), : self.dx]
        return np.hstack([x, np.tile(before, (len(x), 1)), x])[self.experiments()]

    def starts_at_zero(self) -> bool:
        return bool((abs(self.z[self.first_steps(), : self.dx]) <= 0.05 * np.ptp(self.following, axis=0)).all())

    def less(self, means: np.ndarray) -> "Steps":
        """Subtract each pair's row of these `means`, or of the `rest`."""
        rows = np.hstack([self.z, self.following]) - means[self.pair]
        rows[:, abs(rows).max(0) <= 1e-12 * abs(means).max(0)] = 0  # a constant, but for round-off
        z, following = np.split(rows, [self.z.shape[1]], axis=1)
        return self._replace(z=z, following=following)

    def drift(self, rows: np.ndarray) -> np.ndarray:
        """How much more `less` took out of what follows these steps than out of the next step's state."""
        later = np.minimum(rows + 1, len(self.z) - 1)
        return (self.z[later, : self.dx] - self.following[later - 1]) * (self.age[later, None] > 0)

    def take(self, rows: Any) -> "Steps":
        """Keep these steps, in order. One that follows a step which is left out has no past."""
        rows = np.arange(len(self.z))[rows]
        age = np.minimum(self.age[rows], ages_of(rows))
        return self._replace(z=self.z[rows], following=self.following[rows], age=age, pair=self.pair[rows])

    def with_lags(self, lags: int) -> "Steps":
        """Take the states for outputs, and keep the steps that have a whole history behind them."""
        history, rows = History.checked(self.dx, self.du, lags), np.flatnonzero(self.age >= lags - 1)
        if not rows.size:
            raise ValueError(f"{self.source} has no {lags} steps in a row, so it is too short for so many lags.")
        _checks.fits_in_memory("The histories", 32 * lags * self.z.size, "Use fewer lags or steps.")
        return self.take(rows)._replace(z=history.laid_out(self.z[rows[:, None] - np.arange(lags)]), history=history)

    def with_delays(self, delays: list[int]) -> "Steps":
        """Give each step the inputs of so many rows before. A negative delay takes the input of a later row."""
        ahead = max(-min(delays), 0)
        has_later_rows = np.append(self.age, np.full(ahead, -1))[ahead:] >= ahead
        rows = np.flatnonzero((self.age >= max(delays)) & has_later_rows)
        inputs = [self.z[rows - delay, self.dx + index] for index, delay in enumerate(delays)]
        return self.take(rows)._replace(z=np.column_stack([self.z[rows, : self.dx], *inputs]))

    def distinct(self) -> "Steps":
        """Leave out logs that repeat an earlier one, which would make chance look like a pattern."""
        firsts = np.flatnonzero(self.age == 0)
        seen: dict[bytes, np.integer] = {}
        for first, log in zip(firsts, np.split(self.z, firsts[1:]), strict=True):
            seen.setdefault(log.tobytes(), first)
        if len(seen) == len(firsts):
            return self
        return self.take(np.isin(np.arange(len(self.z)) - self.age, list(seen.values())))

    def thinned(self, systems: int = 1) -> "Steps":
        """Some stretches of a long log, which show any fault that is large enough to matter."""
        if len(self.z) <= (windows := min(max(_IN_ALL // systems, _FEWEST), _MOST)) * _WINDOW:
            return self
        return self.take(telling_rows(self.z[:, self.dx :], windows, _WINDOW))

    def first_held_out(self, share: float) -> int:
        """The step at which the last `share` of the steps begins, which is held out.

        A log may run on after the rig is switched off. That tells nothing, so then earlier steps are held out too.
        """
        cut = len(self.z) - int(share * len(self.z))
        if len(tail := self.z[cut:]) < 2 or np.ptp(tail[:, self.dx :], axis=0).any():
            return cut
        away = (abs(self.following - self.following[cut:].mean(0)) > _AT_REST * self.following.std(0)).any(1)
        end = len(away) - int(away[::-1].argmax())
        return end - int(share * end) if 20 * self.z.shape[1] < end <= cut else cut


def read_systems(logs: Iterable[Any]) -> list[Steps]:
    """Each system's steps, from the `logs` of `pretrain` or `pretrain_features`."""
    if hasattr(logs, "columns"):
        raise ValueError("logs is one table. Pass a list with jaxlqr.read_log(table) for each system.")
    if not (systems := [Steps.of(entry, f"logs[{i}]") for i, entry in enumerate(logs)]):
        raise ValueError("logs is empty.")
    for steps in systems:
        if (found := (steps.dx, steps.du)) != (sizes := (systems[0].dx, systems[0].du)):
            raise ValueError(f"{steps.entry} has (dx, du) = {found}, but logs[0] has {sizes}.")
    check_periods([[log for log in steps.pairs if isinstance(log, Log)] for steps in systems])
    return systems


def ages_of(rows: np.ndarray) -> np.ndarray:
    """How many of these rows come directly before each."""
    begins = np.append(True, np.diff(rows) != 1)[: len(rows)]
    return np.arange(len(rows)) - np.flatnonzero(begins)[np.cumsum(begins) - 1]


def motion_of(inputs: np.ndarray) -> np.ndarray:
    """Each step's share of the inputs' changes."""
    moves = np.diff(inputs, axis=0, prepend=inputs[:1]) ** 2
    shares = np.sum(moves / (moves.sum(0) + 1e-300), axis=1)
    return shares / shares.sum() if shares.any() else np.full(len(inputs), 1 / len(inputs))


def telling_rows(inputs: np.ndarray, count: int, length: int) -> np.ndarray:
    """The rows of so many stretches. They are evenly spaced, unless that would miss some input's moves."""
    within, last = np.arange(length), len(inputs) - length
    rows = (np.linspace(0, last, count).astype(int)[:, None] + within).ravel()
    if all(motion_of(u[:, None])[rows].sum() > 0.75 * len(rows) / len(inputs) for u in inputs.T):
        return rows
    if (count := max(count, 2 * inputs.shape[1])) * length >= len(inputs):  # so that each input gets some
        return np.arange(len(inputs))
    starts = np.searchsorted(np.cumsum(motion_of(inputs)), (np.arange(count) + 0.5) / count) - length // 4
    before = length * np.arange(count)  # so that none overlaps the next
    starts = np.maximum.accumulate(starts - before).clip(0, last - before[-1]) + before
    return (starts[:, None] + within).ravel()


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{i + 1}" for i in range(count)]


def _depth(value: Any) -> int:
    """The number of axes, even of lists whose entries differ in shape."""
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)


def _transitions(name: str, log: Any) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(log, "columns"):
        raise ValueError(f"{name} is a table. Pass jaxlqr.read_log(table), which finds its states, inputs and gaps.")
    if not isinstance(log, list | tuple) or len(log) != 2:
        raise ValueError(f"{name} must be a pair (states, inputs), or a list of such pairs for one system.")
    states, inputs = _checks.array(f"{name}'s states", log[0]), _checks.array(f"{name}'s inputs", log[1])
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    if (
        states.ndim != 2
        or inputs.ndim != 2
        or not inputs.size
        or len(states) < 2
        or len(states) - len(inputs) not in (0, 1)
    ):
        raise ValueError(
            f"{name} needs states of shape (T + 1, dx) and inputs of shape (T, du) or (T + 1, du), but has "
            f"{states.shape} and {inputs.shape}."
        )
    return np.hstack([states[:-1], inputs[: len(states) - 1]]), states[1:]

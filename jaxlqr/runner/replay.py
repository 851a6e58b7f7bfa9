"""`replay`: a run on the user's own noise, which is checked and laid out as the loop takes it."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr.compiling.programs import call
from jaxlqr.core.timeline import Timeline
from jaxlqr.learners.base import Learner
from jaxlqr.learners.traits import refuse_warm_up
from jaxlqr.linalg import host
from jaxlqr.loop import noise
from jaxlqr.model.kinds import AnyPlant, has_outputs, parts_of, switches_of
from jaxlqr.results.result import Result
from jaxlqr.runner.arguments import (
    Options,
    checked_single,
    count_seeds,
    host_call,
    list_seeds,
    paired_on_host,
    refuse_traced,
)
from jaxlqr.runner.simulate import run_point

_DEVIATIONS = 6  # a chance of 2e-9 for each entry that is tested
_GROSS, _CHANCE = 4, 1e-12  # for a few steps, a variance must be so many times off, and so unlikely under normal noise
_LAGS = 4
_AT_ONCE = 2**16  # steps


@host_call()
def replay(
    plant: AnyPlant,
    learner: Learner,
    w: ArrayLike,
    g: ArrayLike,
    first_epoch: int = 1024,
    *,
    seeds: ArrayLike | None = None,
    epoch_ends: ArrayLike | None = None,
    checkpoints: ArrayLike | None = None,
    dtype: DTypeLike = "float64",
    chunk_size: int | None = None,
    block_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    v: ArrayLike | None = None,
) -> Result:
    """Run a learner as `simulate` does, but on noise that you supply, and keep the states and inputs.

    Regret is measured against `plant.optimal_cost`, which assumes `plant.noise_cov`. Denoising holds only for white
    noise of that covariance and a mean of 0. If `w` is clearly other, a warning says how, and `denoised_regret` is the
    realised regret.

    Args:
        plant, learner: as for `simulate`.
        w: (runs, T, dx), which is added to the state as it is.
        g: (runs, T, du), which is scaled by the exploration's standard deviation and added to the input.
        first_epoch: the epochs double from this until T, which cuts the last one short.
        seeds: one for each run. They drive only a learner's own random choices, and sensor noise.
        epoch_ends, checkpoints, dtype, chunk_size, block_size, devices, progress: as for `simulate`.
        v: (runs, T, dy), for an `OutputPlant`: added to the outputs that follow each step. By default it is the seeds'.

    Returns:
        A `Result` with `states` and `inputs`.

    Example:
        >>> plant = jl.Plant(A=1, B=1, noise_cov=0, x0=8)
        >>> silence = np.zeros((1, 3, 1))
        >>> jl.replay(plant, jl.FixedGain(-0.5), w=silence, g=silence).states.ravel().tolist()
        [8.0, 4.0, 2.0, 1.0]
    """
    refuse_traced(w, g, v, seeds)
    w, g, v = _checked_noise(paired_on_host(plant, learner, 1)[0], w, g, v)
    if seeds is not None and count_seeds(seeds) != len(w):
        raise ValueError(f"seeds gives {count_seeds(seeds)} runs, but w has {len(w)}.")
    timeline = Timeline.of(first_epoch, 1, epoch_ends, checkpoints, horizon=w.shape[1])
    options = Options(dtype=dtype, chunk_size=chunk_size, block_size=block_size, devices=devices, trajectory=True)
    plant, learner = checked_single(plant, learner, timeline, options)
    refuse_warm_up(learner, "replay")
    numbers = list_seeds(len(w) if seeds is None else seeds)
    rows = np.concatenate([_pushes(plant, w, v, numbers), g], axis=2)
    del w, g, v
    found = run_point((plant, learner), numbers, timeline, options, progress, rows)
    if fault := _fault_for(plant, rows[..., : -plant.du], found["states"], found["inputs"]):
        warnings.warn(
            f"w is not the noise that the plant describes: {fault}. So denoised_regret is just the realised regret, "
            "which is still measured against plant.optimal_cost.",
            stacklevel=3,
        )
        found["denoised_regret"] = found["regret"].copy()
    return Result(**found)


def _checked_noise(plant: AnyPlant, w: Any, g: Any, v: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    first: Any = parts_of(plant)[0]
    own = first.plant if has_outputs(plant) else first
    if v is not None and own is first:
        raise ValueError("v is the sensor noise of an OutputPlant, and this plant is none.")
    size = 8 * 3 * sum(getattr(a, "size", 0) for a in (w, g)) * (plant.dx + plant.du) / (own.dx + own.du)
    _checks.fits_in_memory("The noise and the trajectories", size, "Replay fewer runs at a time.")
    w, g, v = _checks.array("w", w), _checks.array("g", g), v if v is None else _checks.array("v", v)
    if w.ndim != 3 or w.shape[2] != own.dx or not w.size:
        raise ValueError(f"w must have shape (runs, T, {own.dx}), but has shape {w.shape}.")
    for name, given, count in [("g", g, own.du)] + ([] if v is None else [("v", v, own.dy)]):
        if given.shape != (wanted := (*w.shape[:2], count)):
            raise ValueError(f"{name} must have shape {wanted} to match w, but has shape {given.shape}.")
    return w, g, v


def _pushes(plant: AnyPlant, w: np.ndarray, v: np.ndarray | None, seeds: np.ndarray) -> np.ndarray:
    """What each step's noise adds to the state; and for an `OutputPlant` to the outputs, which follow it."""
    if not has_outputs(plant):
        return w
    parts: list[Any] = [each.plant for each in parts_of(plant)]  # type: ignore[union-attr]
    dx, dy, steps = parts[0].dx, parts[0].dy, w.shape[1]
    if is_drawn := v is None:
        with enable_x64():
            tags = noise.tags(noise.Stream.PROCESS, dx + dy)[dx:]
            v = call(_draws, noise.keys(seeds), tags, steps=steps, kind=plant.noise)
    outputs = np.array(v, float)
    for part, (start, end) in zip(parts, itertools.pairwise([0, *switches_of(plant), steps]), strict=True):
        errors = outputs[:, start:end]
        errors[:] = (errors @ host.psd_root(part.sensor_cov) if is_drawn else errors) + w[:, start:end] @ part.C.T
    return np.concatenate([w, outputs], axis=2)


def _draws(keys: Array, tags: Array, steps: int, kind: str) -> Array:
    return jax.vmap(lambda key: noise.rows(key, np.int64(0), tags, steps=steps, kind=kind))(keys)


def _fault_for(plant: AnyPlant, w: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> str | None:
    """The same as `fault_of`, for each stretch of steps in which the plant's noise_cov stays the same."""
    starts = zip(
        (0, *switches_of(plant)), (part.noise_cov[: w.shape[2], : w.shape[2]] for part in parts_of(plant)), strict=True
    )
    stretches = [next(same) for _, same in itertools.groupby(starts, lambda start: start[1].tobytes())]
    ends = [*(start for start, _ in stretches[1:]), w.shape[1]]
    for (start, noise_cov), end in zip(stretches, ends, strict=True):
        own, x, u = (a[:, start:end] for a in (w, states, inputs))
        if own.size and (fault := fault_of(own, noise_cov, x, u)):
            return fault
    return None


def fault_of(w: np.ndarray, noise_cov: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> str | None:
    """Say in words how w is not the noise of this covariance, if it is not.

    Denoising takes it for white, with a mean of 0. Each test sums products that would then have a mean of 0, and
    divides by the root of the sum of their squares. That is about standard normal whatever the noise's distribution.

    The arrays are (runs, steps, size), with the states and inputs that w led to.
    """
    units = np.sqrt(np.diag(noise_cov))
    units = np.where(units > 0, units, units.max() or 1)
    values, vectors = np.linalg.eigh(noise_cov / np.outer(units, units))
    noisy, axes = values > 1e-12, vectors / units[:, None]
    whitener = axes[:, noisy] / np.sqrt(values[noisy])
    dx, dz, count = whitener.shape[1], states.shape[2] + inputs.shape[2], 0
    sums, squares = np.zeros((2, 1 + dx + _LAGS * dx + dz, dx))
    for runs, first in _pieces(w):
        steps, lead = slice(first, min(first + _AT_ONCE, w.shape[1])), min(first, _LAGS)
        if abs(w[runs, steps] @ axes[:, ~noisy]).max(initial=0) > 1e-4:
            return "it has noise in a direction in which plant.noise_cov has none"
        e = np.pad(
            np.clip(w[runs, first - lead : steps.stop] @ whitener, -1e30, 1e30), ((0, 0), (_LAGS - lead, 0), (0, 0))
        )
        now, z = e[:, _LAGS:], np.concatenate([states[runs, steps], inputs[runs, steps]], axis=2)
        earlier = (e[:, _LAGS - lag : -lag] for lag in range(1, _LAGS + 1))
        others = np.concatenate([np.ones((*now.shape[:2], 1)), now, *earlier, np.sign(np.nan_to_num(z))], axis=2)
        count += (size := now.shape[0] * now.shape[1])
        others, now = others.reshape(size, -1), now.reshape(size, dx)
        sums, squares = sums + others.T @ now, squares + (others**2).T @ now**2
    return _judge(sums, squares, count)


def _pieces(w: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Cut the noise into pieces, each given as some runs and a first step.

    Runs that repeat another's noise, or mirror it, are no new evidence.
    """
    distinct = np.array(list({hash(_unmirrored(run).tobytes()): i for i, run in enumerate(w)}.values()))
    for first in range(0, w.shape[1], _AT_ONCE):
        for i in range(0, len(distinct), together := max(1, _AT_ONCE // w.shape[1])):
            yield distinct[i : i + together], first


def _unmirrored(run: np.ndarray) -> np.ndarray:
    return run * np.sign(run.flat[np.argmax(run != 0)]) + 0.0  # which makes -0 the same as 0


def _judge(sums: np.ndarray, squares: np.ndarray, count: int) -> str | None:
    """The columns are the whitened noise, and the rows what it is multiplied by: 1, itself, its past, and the signs
    of [x; u], which a run that blows up cannot swamp.
    """
    dx = sums.shape[1]
    own, found = np.s_[1 + np.arange(dx), np.arange(dx)], np.linalg.eigvalsh(sums[1 : 1 + dx]) / count
    total, sums, squares = sums[own], sums.copy(), squares.copy()
    sums[own], squares[own] = total - count, squares[own] - 2 * total + count  # of e^2 - 1
    wrong = (
        abs(sums) > _DEVIATIONS * np.sqrt(np.maximum(squares, 0)) + 1e-6 * count * (np.arange(len(sums)) <= dx)[:, None]
    )
    low, high = scipy.special.chdtri(count, [1 - _CHANCE, _CHANCE])
    gross = (total < min(low, count / _GROSS)) | (total > max(high, count * _GROSS))
    if wrong[0].any():
        return f"its mean is {np.linalg.norm(sums[0]) / count:.2g} deviations from 0"
    if wrong[1 + dx : 1 + dx + _LAGS * dx].any():
        return "it is not white: it is correlated from step to step"
    if wrong[1 : 1 + dx].any() or gross.any():
        return f"its covariance is {found[0]:.3g} to {found[-1]:.3g} times plant.noise_cov"
    return "it is not white: it is correlated with the state or the input" if wrong.any() else None

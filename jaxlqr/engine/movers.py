"""Ways to move a chunk's runs forward in time, in calls short enough for progress and Ctrl-C."""

from typing import Any

import jax
import numpy as np

from jaxlqr.engine.devices import Tick
from jaxlqr.engine.layout import NARROW, Layout, choose_layout, program, steps_per_call
from jaxlqr.engine.leaping import leap
from jaxlqr.engine.records import Track, World, put, take, to_host
from jaxlqr.engine.stepping import Tape, advance


class Stepper:
    """Steps on the seeds' own noise, one tile of runs at a time."""

    def __init__(self, world: World, layout: Layout, device: jax.Device, horizon: int, tick: Tick) -> None:
        self.world, self.layout, self.device, self.platform = world, layout, device, device.platform
        self.horizon, self.tick = horizon, tick
        self.advance = program(advance, self.platform, "layout", hot=True)

    def compile(self, track: Track) -> None:
        world, tile = take((self.world, track), slice(self.layout.tile))
        self._call(world, tile, tile.time, self.layout, np.zeros(self.layout.tile, int))

    def move(self, track: Track, stop: int, wanted: np.ndarray) -> tuple[Track, np.ndarray]:
        """Bring the `wanted` runs to time `stop`, and say which of them leapt."""
        return self._step(track, np.where(wanted, stop, 0), self.layout, 1 / self.horizon), np.zeros_like(wanted)

    def share(self, time: np.ndarray) -> np.ndarray:
        """How much of a run's work is done by this time."""
        return time / self.horizon

    def _step(self, track: Track, stop: np.ndarray, layout: Layout, worth: float) -> Track:
        """Step the runs that are behind their `stop`. One step of one run counts `worth` as progress."""
        behind, stride = np.flatnonzero(track.time < stop), self._stride(layout)
        track = jax.tree.map(np.array, track)
        for first in range(0, len(behind), layout.tile):
            # The last tile is filled up with copies of its runs, to keep the compiled shape.
            runs = behind[first : first + layout.tile]
            padded = np.resize(runs, layout.tile)
            world, tile = take((self.world, track), padded)
            now, end = tile.time, stop[padded]
            while (now < end).any():
                target = np.minimum(end, now - now % 2 + stride)
                tile = self._call(world, tile, target, layout, padded)
                self.tick(worth * float((target - now)[: len(runs)].sum()))
                now = target
            put(track, padded, tile)
        return track

    def _stride(self, layout: Layout) -> int:
        dx, du = self.world.B.shape[:2]
        return steps_per_call(self.platform, dx, du, layout.tile)

    def _call(self, world: World, tile: Track, stop: np.ndarray, layout: Layout, runs: np.ndarray) -> Track:
        tile = self.advance(world, tile, stop, None, layout=layout)[0]
        tile.time.block_until_ready()
        return tile


class Leaper(Stepper):
    """Leaps where that is valid. The other runs are gathered and stepped, until they can leap too."""

    _FIRST_BURST = 2048

    def __init__(self, world: World, layout: Layout, device: jax.Device, horizon: int, tick: Tick, budget: int) -> None:
        super().__init__(world, layout, device, horizon, tick)
        self.leap = program(leap, self.platform)
        self.budget: Any = budget  # the steps that each run has left
        self.narrow = layout
        if self.platform == "cpu" and layout.tile > NARROW:
            dx, du = world.B.shape[:2]
            self.narrow = choose_layout("cpu", dx, du, NARROW, layout.dtype, layout.noise, None)

    def compile(self, track: Track) -> None:
        self.leap(self.world, track, track.time)
        super().compile(track)

    def share(self, time: np.ndarray) -> np.ndarray:
        return np.log1p(time) / np.log1p(self.horizon)

    def move(self, track: Track, stop: int, wanted: np.ndarray) -> tuple[Track, np.ndarray]:
        """A run's bursts and attempts depend on that run alone, so its chunk does not change its path."""
        began, burst = track.time, self._FIRST_BURST
        leapt, trying = np.zeros_like(wanted), wanted
        while True:
            if trying.any():
                track, now_leapt, hopeful = to_host(self.leap(self.world, track, np.where(trying, stop, track.time)))
                leapt, trying = leapt | now_leapt, hopeful & ~now_leapt
            steps = np.where(wanted, np.minimum(np.minimum(stop - track.time, self.budget), burst), 0)
            if not steps.any():
                break
            few = np.count_nonzero(steps) <= self.layout.tile // 3
            armed = track.armed
            track = self._step(track, track.time + steps, self.narrow if few else self.layout, 0)
            self.budget = self.budget - steps
            trying = (trying | (armed & ~track.armed)) & (track.time < stop)
            burst = min(2 * burst, self.horizon)
        self.tick(float((self.share(track.time) - self.share(began)).sum()))
        return track, leapt


class Replayer(Stepper):
    """Steps on given noise (runs, T, dx + du), and keeps the trajectory."""

    def __init__(
        self, world: World, layout: Layout, device: jax.Device, horizon: int, tick: Tick, noise: np.ndarray
    ) -> None:
        (runs, steps, _), (dx, du) = noise.shape, world.B.shape[:2]
        unwhitened = world._replace(noise_factor=np.eye(dx)[..., None])
        super().__init__(unwhitened, layout, device, horizon, tick)
        self.noise = noise
        self.states, self.inputs = np.full((runs, steps + 1, dx), np.nan), np.full((runs, steps, du), np.nan)

    def _stride(self, layout: Layout) -> int:
        return 1024

    def _call(self, world: World, tile: Track, stop: np.ndarray, layout: Layout, runs: np.ndarray) -> Track:
        start, end, dx = int(tile.time[0]), int(stop[0]), len(tile.x)
        origin, length = start - start % 2, self._stride(layout)
        window = np.zeros((length, self.noise.shape[2], len(runs)))
        window[: end - origin] = self.noise[runs, origin:end].transpose(1, 2, 0)
        tape = Tape(np.int64(origin), window, np.zeros((length, dx, len(runs))))
        after, tape = to_host(self.advance(world, tile, stop, tape, layout=layout))

        x = tape.states[start - origin : end - origin].transpose(2, 0, 1)
        played = x @ tile.gain.T + tile.deviation[:, None, None] * self.noise[runs, start:end, dx:]
        aborted = (after.breach[:, None] > 0) & (np.arange(start, end) + 1 >= after.breach[:, None])
        self.inputs[runs, start:end] = np.where(aborted[..., None], x @ tile.K0.T, played)
        self.states[runs, start:end], self.states[runs, end] = x, after.x.T
        return after

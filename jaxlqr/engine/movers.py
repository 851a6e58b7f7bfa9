"""Ways to move a chunk's runs forward in time, in calls short enough for progress and Ctrl-C."""

from collections.abc import Callable

import jax
import numpy as np

from jaxlqr.engine.layout import Layout, program, steps_per_call
from jaxlqr.engine.records import Track, World, to_host
from jaxlqr.engine.stepping import Tape, advance

# Called with the share of the chunk's work just done. It raises if the user has asked to stop.
Tick = Callable[[float], None]


class Stepper:
    """Steps on the seeds' own noise."""

    def __init__(self, world: World, layout: Layout, device: jax.Device, horizon: int, tick: Tick) -> None:
        self.world, self.layout, self.device, self.platform = jax.device_put(world), layout, device, device.platform
        self.horizon, self.tick = horizon, tick
        self.advance = program(advance, self.platform, "layout")
        self.now = 0

    def compile(self, track: Track) -> None:
        self._call(track, track.time)

    def move(self, track: Track, stop: int, wanted: np.ndarray) -> tuple[Track, np.ndarray]:
        """Bring the `wanted` runs to time `stop`, and say which of them leapt."""
        stride = self._stride(len(wanted))
        while self.now < stop:
            target = min(stop, (self.now // stride + 1) * stride)
            track = self._call(track, np.where(wanted, target, 0))
            self.tick((target - self.now) / self.horizon)
            self.now = target
        return track, np.zeros_like(wanted)

    def _stride(self, runs: int) -> int:
        dx, du = self.world.B.shape[:2]
        return steps_per_call(self.platform, dx, du, runs)

    def _call(self, track: Track, stop: np.ndarray) -> Track:
        track = self.advance(self.world, track, stop, None, layout=self.layout)[0]
        track.time.block_until_ready()
        return track


class Replayer(Stepper):
    """Steps on given noise (runs, T, dx + du), and keeps the trajectory."""

    _WINDOW = 2048

    def load(self, noise: np.ndarray) -> None:
        (runs, steps, _), (dx, du) = noise.shape, self.world.B.shape[:2]
        self.noise = noise
        self.states, self.inputs = np.full((runs, steps + 1, dx), np.nan), np.full((runs, steps, du), np.nan)

    def _stride(self, runs: int) -> int:
        return self._WINDOW

    def _call(self, track: Track, stop: np.ndarray) -> Track:
        start, end = self.now, int(stop.max())
        origin, dx = start - start % 2, len(track.x)
        window = np.zeros((self._WINDOW, self.noise.shape[2], len(stop)))
        window[: max(end - origin, 0)] = self.noise[:, origin:end].transpose(1, 2, 0)
        tape = Tape(np.int64(origin), window, np.full((self._WINDOW, dx, len(stop)), np.nan))
        after, tape = to_host(self.advance(self.world, track, stop, tape, layout=self.layout))
        if end > start:
            x = tape.states[start - origin : end - origin].transpose(2, 0, 1)
            played = np.einsum("ijr,rtj->rti", track.gain, x)
            played += track.deviation[:, None, None] * self.noise[:, start:end, dx:]
            aborted = (after.breach[:, None] > 0) & (np.arange(start, end) + 1 >= after.breach[:, None])
            self.inputs[:, start:end] = np.where(aborted[..., None], np.einsum("ijr,rtj->rti", track.K0, x), played)
            self.states[:, start:end], self.states[stop > 0, end] = x, after.x.T[stop > 0]
        return after

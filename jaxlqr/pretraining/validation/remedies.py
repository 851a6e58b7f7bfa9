"""Tries the remedies for a model that lacks something: a delay, instruments, or further states.

A cause is named only if its remedy gives a model whose free run matches a longer ARX model's, and no rival's does.
"""

import functools

import numpy as np

from jaxlqr.pretraining.arx import Arx
from jaxlqr.pretraining.instruments import Instrumented
from jaxlqr.pretraining.regression import MATTERS, Significance, least_squares, resolution, response_gap
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.validation.causes import OwnFit
from jaxlqr.pretraining.validation.free_run import FreeRun, Simulator, compared, falls_short, longer_model
from jaxlqr.pretraining.validation.timing import delay_by, find_delays, lateness, same_row
from jaxlqr.pretraining.validation.verdict import Doubt

_NEARLY_WHITE = 0.05  # what earlier steps may add to the log of the likelihood of a step, times two
_REPEATS = 0.005  # the share of a delayed input's variance that the next rows' leave open, if they give it away
_FAR_BETTER = 1.5  # the ratio of squared errors, one step ahead
_EXCITE = "Log for longer, or with more noise added to the input."
_IDENTIFY = "take the states for outputs, and fit a model with jaxlqr.identify, or with pretrain's lags"


class Remedies:
    """Tries each remedy on one system's own fit, which is by least squares or by the `instruments` of the user."""

    def __init__(self, own: OwnFit, instruments: Instrumented | None, significance: Significance) -> None:
        self._own, self._steps, self._significance = own, own.steps, significance
        self._chosen, self._longer = instruments, longer_model(own.steps, significance)
        self._model = instruments.model if instruments else own.model
        self.free_run = self._run_of(self._model)
        self._failed: list[str] = []  # the remedies that were tried in vain

    def _run_of(self, model: np.ndarray, delays: list[int] | None = None) -> FreeRun | None:
        return compared(self._steps, Simulator.of_states(model, delays), self._longer)

    def cause(self) -> Doubt | None:
        """A fault of timing, or noisy sensors."""
        if doubt := self._untold_delay() or self._early_inputs():
            return doubt
        late, noisy = self._late_inputs(), self._noisy_sensors()
        if late and noisy and noisy.kind == "sensor":
            cause = f"the log cannot tell two causes apart: either {late.cause}; or {noisy.cause}"
            return Doubt("unclear", cause, "Check the timing with a step of the input, or log with more noise on it.")
        return late or noisy

    def something_missing(self) -> Doubt | None:
        """What remains to say if the free run falls short; or if noise hides that, and the single steps do."""
        if not (run := self.free_run) or not self._longer:
            return None
        short, simulator = Arx.of(self._steps, 2, 2), Simulator.of_states(self._model)
        if run.falls_short:
            evidence = run.words(self._steps.names)
            is_enough = not falls_short(compared(self._steps, simulator, self._longer, instead=short))
        elif run.error > MATTERS and (ratios := self._one_step_ahead(self._own.misses.var(0))).max() > _FAR_BETTER:
            name, lower = self._steps.names[ratios.argmax()], 1 - ratios.max() ** -0.5
            evidence = f"an ARX model with {run.lags} lags has {lower:.0%} lower errors in {name!r}, one step ahead"
            is_enough = self._one_step_ahead(np.diag(short.noise_cov)).max() < _FAR_BETTER**0.5
        else:
            return None
        if is_enough:
            cause = f"a state is missing: {evidence}. With the row before as further states, the model does as well"
            return Doubt("state", cause, f"Log what is missing, such as a speed; or {_IDENTIFY}.")
        tried = f" Tried in vain: {'; '.join([*self._failed, 'the row before, as further states'])}."
        candidates = "States may be missing, or sensors noisy or slow, and this log does not say which."
        return Doubt("pattern", f"something is missing: {evidence}", f"{candidates}{tried} So {_IDENTIFY}.")

    def _one_step_ahead(self, variances: np.ndarray) -> np.ndarray:
        """Each state's squared errors over the longer model's. Noisy sensors raise those of a right model too."""
        if self._longer is None or ((found := self._sensors) and found.valid and (found.needed or self._chosen)):
            return np.ones_like(variances)
        return variances / (np.diag(self._longer.noise_cov) + resolution(self._steps))

    @functools.cached_property
    def _sensors(self) -> Instrumented | None:
        return self._chosen or Instrumented.of(self._steps, self._significance)

    def _late_inputs(self) -> Doubt | None:
        steps = self._steps
        if not any(delays := find_delays(steps, self._significance)):
            return None
        moved = OwnFit.of(steps.with_delays(delays))
        if (size := response_gap(self._own.model, moved.model, steps.z)) < MATTERS:
            return None
        late = lateness(steps, delays)
        if _give_each_other_away(steps, delays):
            self._failed.append("a delay, which an input so smooth or periodic cannot show")
            return None
        if not self._is_cured_by(delays, moved):
            self._failed.append(f"that {late}")
            return None
        return Doubt("delay", f"{late}, which changes the model's response by {size:.0%}", delay_by(steps, delays))

    def _is_cured_by(self, delays: list[int], moved: OwnFit) -> bool:
        """Whether the delay leaves nothing missing, or only what instruments mend."""
        if (longer := longer_model(moved.steps, self._significance)) is None:
            return True
        # If it is the states that are logged late, then under feedback the inputs as they stand tell the future.
        is_white = longer.gained < _NEARLY_WHITE * len(moved.steps.z)
        sensors = Instrumented.of(moved.steps, self._significance)
        return any(
            not falls_short(compared(moved.steps, Simulator.of_states(model), longer))
            and (is_white or not falls_short(self._run_of(model, delays)))
            for model in (moved.model, *([sensors.model] if sensors and sensors.valid and sensors.strong else []))
        )

    def _untold_delay(self) -> Doubt | None:
        """Doubt a delay that the user gave, if the input could not show one."""
        steps = self._steps
        if not steps.log or max(delays := [max(each, 0) for each in steps.log.delays]) < 2:
            return None
        logged = steps.with_delays([-each for each in delays])
        if len(logged.z) < 10 * steps.z.shape[1] + max(delays) or not _give_each_other_away(logged, delays):
            return None
        if (size := response_gap(self._own.model, OwnFit.of(logged).model, steps.z)) < 2 * MATTERS:
            return None
        cause = (
            f"the delay changes the model's response by {size:.0%}, but an input so smooth or periodic cannot show it"
        )
        return Doubt("unclear", cause, "Under a sine it may as well be a change of sign. Check it with a step.")

    def _early_inputs(self) -> Doubt | None:
        steps = self._steps
        if not (found := same_row(steps, self._significance)) or found.loop == "closed":
            return None
        moved = OwnFit.of(steps.with_delays(delays := found.delays))
        if (size := response_gap(self._own.model, moved.model, steps.z)) < MATTERS:
            return None
        run = compared(moved.steps, Simulator.of_states(moved.model), longer_model(moved.steps, self._significance))
        if run and self.free_run and run.falls_short and run.missed > 0.75 * self.free_run.missed:
            self._failed.append("that an input acts on its own row")
            return None
        names = " and ".join(repr(name) for name, delay in zip(steps.names[steps.dx :], delays, strict=True) if delay)
        if found.loop == "either":
            cause = f"the log cannot tell whether {names} acts on the states of its own row, or only answers to them"
            return Doubt("unclear", cause, f"Under feedback, add noise to it. In open loop: {delay_by(steps, delays)}")
        cause = f"{names} acts on the states of its own row, which changes the model's response by {size:.0%}"
        return Doubt("delay", cause, delay_by(steps, delays) + " That mends only a part." * falls_short(run))

    def _noisy_sensors(self) -> Doubt | None:
        if self._chosen:
            weak = "the instruments are too weak, since the log's past says too little of its present"
            return None if self._chosen.strong else Doubt("weak", weak, _EXCITE)
        if not ((found := self._sensors) and found.needed):
            return None
        size = response_gap(self._own.model, found.model, self._steps.z)
        if size < MATTERS and not falls_short(self.free_run):
            return None
        if found.valid and not found.strong:
            cause = "noise on the measured states seems to bias least squares, and the instruments are too weak to tell"
            return Doubt("weak", cause, _EXCITE)
        if not found.valid or falls_short(self._run_of(found.model)):
            self._failed.append("instruments")
            return None
        cause = f"noise on the measured states biases least squares, by {size:.0%} of the model's response"
        return Doubt("sensor", cause, 'Pass method="instruments", or --method instruments.')


def _give_each_other_away(steps: Steps, delays: list[int]) -> bool:
    """Whether some delayed input follows from its values in the later rows, so that no log could show its delay."""
    rows = np.flatnonzero(steps.age >= max(delays))
    for u, delay in zip(steps.z[:, steps.dx :].T, delays, strict=True):
        if delay and len(rows) > 4 * (later := min(delay, 12)):
            known = np.column_stack([u[rows[:, None] - np.arange(later)], np.ones(len(rows))])
            if least_squares(known, u[rows - delay, None])[1].var() < _REPEATS * u.var():
                return True
    return False

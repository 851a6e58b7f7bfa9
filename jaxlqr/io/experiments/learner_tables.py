"""Makes learners from the tables [learners.NAME] and [all_learners] of an experiment file."""

import functools
from typing import Any

import numpy as np

from jaxlqr import _checks, protocols
from jaxlqr.core.timeline import Timeline
from jaxlqr.diagnostics.hindsight import best_fixed_gain
from jaxlqr.io.experiments import kinds, schema
from jaxlqr.io.experiments.basis_tables import NO_WORST, asks_for_worst, build_basis, worst_basis
from jaxlqr.io.experiments.files import Files
from jaxlqr.io.experiments.fleets import for_each
from jaxlqr.io.experiments.plant_tables import BuiltPlant
from jaxlqr.io.experiments.schema import located
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleets.base import Alone, FleetLearner
from jaxlqr.learners.restarting.learner import Restarting
from jaxlqr.learners.stabilising.learner import Stabilising
from jaxlqr.linalg import host
from jaxlqr.model.delay import delayed_model
from jaxlqr.model.history import History
from jaxlqr.model.kinds import NO_OUTPUTS
from jaxlqr.model.on_history import OnHistory
from jaxlqr.model.output_plant import OutputPlant, on_history
from jaxlqr.model.plant import Plant


class LearnerTables:
    """Makes the learners of one experiment. A `timeline` is needed for what is best or worst over the horizon."""

    def __init__(self, files: Files, timeline: Timeline) -> None:
        self._files, self._timeline = files, timeline

    def learner(self, own: dict[str, Any], shared: dict[str, Any], built: BuiltPlant) -> Learner:
        """Make a learner from its own table, and from those keys of the shared one that it takes."""
        kind, given = self._arguments(own, shared, built)
        if kind in kinds.FLEET_LEARNERS:
            raise ValueError(f'kind = "{kind}" controls a fleet. Give [plant] a size, such as fleet = 100.')
        warm_up, cold = given.pop("warm_up", None), _checks.flag("cold_start", given.pop("cold_start", False))
        restarting, stabilising = given.pop("restarting", False), given.pop("stabilising", False)
        learner = kinds.LEARNERS[kind](**given)
        if warm_up is not None:
            with located("warm_up"):
                learner = kinds.warmed_up(learner, warm_up)
        learner = Stabilising(learner) if _checks.flag("stabilising", stabilising) else learner
        learner = protocols.cold_start(learner) if cold else learner
        if isinstance(restarting, dict):
            with located("restarting"):
                return schema.made(functools.partial(Restarting, learner), restarting)
        return Restarting(learner) if _checks.flag("restarting", restarting) else learner

    def fleet_learner(self, own: dict[str, Any], shared: dict[str, Any], plants: list[BuiltPlant]) -> FleetLearner:
        """Make a fleet's learner. A single plant's kind of learner is given to each plant alone."""
        if isinstance(plants[0].design, OutputPlant):
            raise ValueError(NO_OUTPUTS)
        if asks_for_worst((shared | own).get("basis")):
            raise ValueError(NO_WORST)
        each = list(zip(for_each(own, len(plants)), for_each(shared, len(plants)), plants, strict=True))
        if own.get("kind", shared.get("kind")) not in list(kinds.FLEET_LEARNERS):
            return Alone([self.learner(*tables) for tables in each])
        found = [self._arguments(*tables) for tables in each]
        kind, given = found[0]
        bases = [arguments["basis"] for _, arguments in found if "basis" in arguments]
        if len({(basis.offset.tobytes(), basis.matrix.tobytes()) for basis in bases}) > 1:
            raise ValueError("basis must be the same for all plants, so it cannot be made from each one's A or B.")
        own_keys = ("K0", "state_bound", "gain_bound")
        given |= {key: [arguments[key] for _, arguments in found] for key in own_keys if key in given}
        gains = [_checks.matrix("K0", K0, plants[0].plant.du, plants[0].plant.dx) for K0 in given.pop("K0")]
        return kinds.FLEET_LEARNERS[kind](K0s=gains, **given)

    def _arguments(self, own: dict[str, Any], shared: dict[str, Any], built: BuiltPlant) -> tuple[str, dict[str, Any]]:
        """A learner's kind, and the values of its keys."""
        kind = _checks.choice("kind", own.pop("kind", shared.get("kind", "certainty_equivalent")), kinds.KINDS)
        keys = kinds.learner_keys(kind)
        schema.check_keys(own, [*keys, "kind"])
        given = {key: value for key, value in shared.items() if key in keys} | own
        plant, lags = built.design, given.pop("lags", None)
        if isinstance(plant, OutputPlant) != (lags is not None):
            raise ValueError("lags must be given if the plant has outputs, and only then.")
        if lags is None:
            given |= self._first_gain(given.get("K0"), given.get("prior", shared.get("prior")), built)
        else:
            plant = on_history(plant, lags := History.checked(plant.dy, plant.du, lags).lags)
            with located("K0"):
                given["K0"] = self._gain_on_history(given.get("K0"), plant)
        if "model" in keys:
            given.setdefault("model", plant.model)
        schema.require(keys, given)
        for key, value in given.items():
            if key in ("K0", "prior", "offset", "model"):
                given[key] = self._files.matrix(key, value)
            elif key == "models":
                with located(key):
                    given[key] = self._models(value, plant.modelled if lags else plant)
            elif key == "basis":
                with located(key):
                    build = functools.partial(build_basis, value, plant, lags, self._files)
                    given[key] = self._files.once([id(plant), value], build)
            elif key in kinds.PARTS and isinstance(value, str | dict):
                with located(key):
                    given[key] = kinds.PARTS[key](value)
        if getattr(given.get("K0"), "shape", None) == (plant.dx, 1) and plant.du == 1:
            given["K0"] = given["K0"].T  # one number on each line
        if "basis" in given and asks_for_worst(table := (shared | own)["basis"]):
            with located("basis"):
                given["basis"] = worst_basis(kind, table, given, built, self._timeline, self._files)
        return kind, _carried_over(given, plant, built.delay) if built.delay else given

    def _models(self, value: Any, plant: Plant) -> list[Plant]:
        """Plants with the costs of this one, from a list of [A B]."""
        if not isinstance(value, list):
            raise ValueError("it must be a list of matrices [A B], or of their files.")
        models = (_checks.matrix("Each", self._files.matrix("model", each), *plant.model.shape) for each in value)
        return [plant.replace(A=each[:, : plant.dx], B=each[:, plant.dx :]) for each in models]

    def _gain_on_history(self, value: Any, plant: OnHistory) -> np.ndarray:
        """K0 with outputs: by default 0 for a stable plant, and else the LQG gain for 100 times the input cost."""
        own, lags = plant.plant, plant.lags
        if value is None:
            value = 0 if host.is_stable(own.A) else {"input_cost": 100}
        if value == "optimal":
            return own.gain(lags)
        if isinstance(value, dict) and list(value) == ["input_cost"]:
            return own.replace(R=_checks.number("input_cost", value["input_cost"], True) * own.R).gain(lags)
        given = np.zeros((plant.du, plant.dx)) if value == 0 else self._files.matrix("K0", value)
        return _checks.matrix("K0", np.ravel(given) if plant.du == 1 else given, plant.du, plant.dx)

    def _first_gain(self, value: Any, prior: Any, built: BuiltPlant) -> dict[str, Any]:
        """K0, where a word or a default stands for it."""
        plant = built.design
        if value == "optimal":
            return {"K0": plant.K}
        if value == "hindsight":
            best = functools.partial(best_fixed_gain, built.plant, self._timeline.horizon)
            return {"K0": self._files.once([value, built.table], best).K0}
        if isinstance(value, dict) and list(value) == ["input_cost"]:
            return {"K0": plant.replace(R=_checks.number("input_cost", value["input_cost"], True) * plant.R).K}
        if value == "prior":
            if prior is None:
                raise ValueError('K0 = "prior" needs a prior, which is a model [A B].')
            return {"K0": protocols.prior_gain(self._files.matrix("prior", prior), plant.Q, plant.R)}
        if value is not None or "name" not in built.table:
            return {}
        return {"K0": self._files.once(["K0", built.table], built.default_gain)}


def _carried_over(given: dict[str, Any], plant: Plant, delay: int) -> dict[str, Any]:
    """Carry a learner's arguments over to the delayed plant. A K0 may also be written out for the larger state."""
    carried = dict(given)
    if "models" in given:
        carried["models"] = [each.delayed(delay) for each in given["models"]]
    if isinstance(bounds := given.get("state_bound"), list) and len(bounds) == plant.dx:
        carried["state_bound"] = [*bounds, *[np.inf] * (delay * plant.du)]
    if "K0" in given and _checks.array("K0", given["K0"]).size == plant.K.size:
        carried["K0"] = plant.delayed_gain(given["K0"], delay)
    if "basis" in given:
        carried["basis"] = given["basis"].delayed(delay)
    for key in given.keys() & {"prior", "offset", "model"}:
        carried[key] = delayed_model(_checks.matrix(key, given[key], *plant.model.shape), delay)
    return carried

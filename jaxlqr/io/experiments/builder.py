"""Makes bases and learners from the tables of an experiment file."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlqr import _checks, plants, protocols
from jaxlqr.core.timeline import Timeline
from jaxlqr.diagnostics.hindsight import best_fixed_gain
from jaxlqr.diagnostics.sensitivity import sensitivity
from jaxlqr.io.basis_file import load_basis
from jaxlqr.io.experiments import kinds, schema
from jaxlqr.io.experiments.files import Files
from jaxlqr.io.experiments.fleets import for_each
from jaxlqr.io.experiments.plant_tables import Built, build_plant
from jaxlqr.io.experiments.schema import located
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleets.base import Alone, FleetLearner
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.restarting.learner import Restarting
from jaxlqr.learners.stabilising.learner import Stabilising
from jaxlqr.linalg import host
from jaxlqr.model.basis import Basis
from jaxlqr.model.basis_rows import with_lags
from jaxlqr.model.costs import curvature
from jaxlqr.model.delay import delayed_model
from jaxlqr.model.fleet import NO_OUTPUTS
from jaxlqr.model.history import History
from jaxlqr.model.kinds import first_modelled
from jaxlqr.model.on_history import OnHistory
from jaxlqr.model.output_plant import OutputPlant, on_history
from jaxlqr.model.plant import Plant
from jaxlqr.model.subspaces import excitation

_NO_WORST = 'direction = "worst" is for a single plant without a delay.'
_BASES: dict[str, Callable[[Any], Basis]] = {
    "arx": lambda plant: Basis.arx(plant.history.dy, plant.du, plant.lags),
    "full": lambda plant: Basis.full(plant.dx, plant.du),
    "known_A": lambda plant: Basis.known_A(plant.A, plant.du),
    "known_B": lambda plant: Basis.known_B(plant.B),
    "scale": lambda plant: Basis.known_up_to_scale(plant.A, du=plant.du),
    "lumped": lambda _: plants.cartpole_basis("lumped"),
    "extended": lambda _: plants.cartpole_basis("extended"),
}


class Builder:
    """Files are looked for in `folder`. What several points share is read and built once."""

    def __init__(self, folder: Path, timeline: Timeline) -> None:
        self._files, self._timeline = Files(folder), timeline

    def plant(self, table: dict[str, Any]) -> Built:
        return self._files.once(["plant", table], lambda: build_plant(table, self._files))

    def _basis(self, value: Any, plant: Any, lags: int | None) -> Basis:
        """With lags, the plant is an `OnHistory`."""
        section = schema.parse(schema.BasisSection, value if isinstance(value, dict) else {"name": value})
        if sum(getattr(section, key) is not None for key in ("name", "file", "matrices", "mask")) != 1:
            raise ValueError("give exactly one of name, file, matrices and mask.")
        if section.offset is not None and section.matrices is None and section.mask is None:
            raise ValueError("offset goes with matrices or mask only.")
        if section.name is not None:
            if re.search(r"\.\w", section.name):
                raise ValueError(f'for a saved basis, write basis = {{file = "{section.name}"}}.')
            if (section.name == "arx") != bool(lags):
                raise ValueError('for a plant with outputs, and for no other, the name is "arx".')
            basis = _BASES[_checks.choice("name", section.name, _BASES)](plant)
        elif section.file is not None:
            basis = load_basis(self._files.path(section.file))
        else:
            make, key = (Basis.from_mask, "mask") if section.matrices is None else (Basis.from_matrices, "matrices")
            basis = make(self._files.matrix(key, getattr(section, key)), self._files.matrix("offset", section.offset))
            if lags and key == "mask":
                basis = Basis.from_matrices(basis.matrices, basis.offset)
            basis = with_lags(basis, lags)
        if lags and basis.lags not in (None, lags):
            raise ValueError(f"it has {basis.lags} lags, but the learner has {lags}.")
        if (basis.dx, basis.du) != (plant.dx, plant.du):
            raise ValueError(f"it is for (dx, du) = {(basis.dx, basis.du)}, but the plant has {(plant.dx, plant.du)}.")
        if section.weighting is not None:
            basis = basis.weighted(self._weighting(section.weighting))
        if section.distance is not None and section.missing is not None:
            raise ValueError("give distance, which tilts the basis, or missing, which moves it; but not both.")
        if section.distance is None and "keep" in section.model_fields_set:
            raise ValueError("direction and keep need a distance. With missing, every column is kept.")
        if section.distance is None and section.missing is None:
            if "direction" in section.model_fields_set:
                raise ValueError("direction and keep need a distance. A direction may go with missing too.")
            return basis
        if isinstance(section.direction, str):
            _checks.choice("direction, if it is not a seed,", section.direction, [schema.WORST])
            return basis  # until its learner is known
        seed = _checks.integer("direction", section.direction, 0)
        if section.distance is None:
            return basis.missing(plant, _checks.number("missing", section.missing), seed)
        return basis.perturb(section.distance, seed, section.keep)

    def _worst_basis(self, kind: str, table: dict[str, Any], given: dict[str, Any], built: Built) -> Basis:
        """A kind that `sensitivity` does not serve gets the worst basis for the paper's learner."""
        if built.delay:
            raise ValueError(_NO_WORST)
        by, distance = ("missing", table["missing"]) if "missing" in table else ("perturb", table["distance"])
        make, timeline = kinds.LEARNERS[kind], self._timeline
        if isinstance(make, type) and issubclass(make, CertaintyEquivalent):
            wrappers = ("trigger", "warm_up", "cold_start", "stabilising", "restarting")
            learner = make(**{key: value for key, value in given.items() if key not in wrappers})
        else:
            bounds = {key: given[key] for key in ("state_bound", "gain_bound") if key in given}
            learner = CertaintyEquivalent(
                given["basis"],
                given["K0"],
                _enough(first_modelled(built.design, (given["basis"].du, given["basis"].dx)), given["basis"]),
                **bounds,
            )
        options = {"by": by, "keep": table.get("keep", 0), "horizon": timeline.horizon}
        numbers = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(learner)]
        found = self._files.once(
            [id(built.design), options, kind, given.get("data"), numbers],
            lambda: sensitivity(built.design, learner, first_epoch=int(timeline.ends[0]), **options),
        )
        return found.basis(distance)

    def _weighting(self, value: Any) -> Any:
        given = _checks.array("weighting", self._files.matrix("weighting", value))
        return given.ravel() if 1 in given.shape else given  # a file holds a vector as a row or a column

    def learner(self, own: dict[str, Any], shared: dict[str, Any], built: Built) -> Learner:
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
                return kinds.made(functools.partial(Restarting, learner), restarting)
        return Restarting(learner) if _checks.flag("restarting", restarting) else learner

    def fleet_learner(self, own: dict[str, Any], shared: dict[str, Any], plants: list[Built]) -> FleetLearner:
        """A single plant's kind of learner is given to each plant alone."""
        if isinstance(plants[0].design, OutputPlant):
            raise ValueError(NO_OUTPUTS)
        if _asks_for_worst((shared | own).get("basis")):
            raise ValueError(_NO_WORST)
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

    def _arguments(self, own: dict[str, Any], shared: dict[str, Any], built: Built) -> tuple[str, dict[str, Any]]:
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
        kinds.require(keys, given)
        for key, value in given.items():
            if key in ("K0", "prior", "offset", "model"):
                given[key] = self._files.matrix(key, value)
            elif key == "models":
                with located(key):
                    given[key] = self._models(value, plant.modelled if lags else plant)
            elif key == "basis":
                with located(key):
                    given[key] = self._files.once([id(plant), value], lambda: self._basis(given["basis"], plant, lags))
            elif key in kinds.PARTS and isinstance(value, str | dict):
                with located(key):
                    given[key] = kinds.PARTS[key](value)
        if getattr(given.get("K0"), "shape", None) == (plant.dx, 1) and plant.du == 1:
            given["K0"] = given["K0"].T  # one number on each line
        if "basis" in given and _asks_for_worst(table := (shared | own)["basis"]):
            with located("basis"):
                given["basis"] = self._worst_basis(kind, table, given, built)
        return kind, _carried_over(given, plant, built.delay) if built.delay else given

    def _models(self, value: Any, plant: Plant) -> list[Plant]:
        """Plants with the costs of this one, from a list of [A B]."""
        if not isinstance(value, list):
            raise ValueError("it must be a list of matrices [A B], or of their files.")
        models = (_checks.matrix("Each", self._files.matrix("model", each), *plant.model.shape) for each in value)
        return [plant.replace(A=each[:, : plant.dx], B=each[:, plant.dx :]) for each in models]

    def _gain_on_history(self, value: Any, plant: OnHistory) -> np.ndarray:
        """By default it is 0 for a stable plant, and else the LQG controller for inputs 100 times as costly."""
        own, lags = plant.plant, plant.lags
        if value is None:
            value = 0 if host.is_stable(own.A) else {"input_cost": 100}
        if value == "optimal":
            return own.gain(lags)
        if isinstance(value, dict) and list(value) == ["input_cost"]:
            return own.replace(R=_checks.number("input_cost", value["input_cost"], True) * own.R).gain(lags)
        given = np.zeros((plant.du, plant.dx)) if value == 0 else self._files.matrix("K0", value)
        return _checks.matrix("K0", np.ravel(given) if plant.du == 1 else given, plant.du, plant.dx)

    def _first_gain(self, value: Any, prior: Any, built: Built) -> dict[str, Any]:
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


def _enough(plant: Plant, basis: Basis) -> Any:
    """No exploration if K* reveals the basis's weights; or else one that costs a tenth of J*."""
    if excitation(basis, plant.K) > 0:
        return 0.0
    return 0.1 * plant.optimal_cost / plant.du * np.diag(1 / np.diag(curvature(plant)))


def _asks_for_worst(basis: Any) -> bool:
    return isinstance(basis, dict) and basis.get("direction") == schema.WORST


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

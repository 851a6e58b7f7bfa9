"""Makes a basis from a learner's key `basis` in an experiment file."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlqr import _checks, plants
from jaxlqr.core.timeline import Timeline
from jaxlqr.diagnostics.sensitivity import sensitivity
from jaxlqr.io.experiments import kinds, schema
from jaxlqr.io.experiments.files import Files
from jaxlqr.io.experiments.plant_tables import BuiltPlant
from jaxlqr.io.saved import load_basis
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.model.basis import Basis
from jaxlqr.model.basis_rows import with_lags
from jaxlqr.model.costs import curvature
from jaxlqr.model.kinds import first_modelled
from jaxlqr.model.plant import Plant
from jaxlqr.model.subspaces import excitation

NO_WORST = 'direction = "worst" is for a single plant without a delay.'
_BASES: dict[str, Callable[[Any], Basis]] = {
    "arx": lambda plant: Basis.arx(plant.history.dy, plant.du, plant.lags),
    "full": lambda plant: Basis.full(plant.dx, plant.du),
    "known_A": lambda plant: Basis.known_A(plant.A, plant.du),
    "known_B": lambda plant: Basis.known_B(plant.B),
    "scale": lambda plant: Basis.known_up_to_scale(plant.A, du=plant.du),
    "lumped": lambda _: plants.cartpole_basis("lumped"),
    "extended": lambda _: plants.cartpole_basis("extended"),
}


def build_basis(value: Any, plant: Any, lags: int | None, files: Files) -> Basis:
    """The basis of a name or a table, tilted or moved if the table says so. With lags, the plant is an `OnHistory`."""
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
        basis = load_basis(files.path(section.file))
    else:
        make, key = (Basis.from_mask, "mask") if section.matrices is None else (Basis.from_matrices, "matrices")
        basis = make(files.matrix(key, getattr(section, key)), files.matrix("offset", section.offset))
        if lags and key == "mask":
            basis = Basis.from_matrices(basis.matrices, basis.offset)
        basis = with_lags(basis, lags)
    if lags and basis.lags not in (None, lags):
        raise ValueError(f"it has {basis.lags} lags, but the learner has {lags}.")
    if (basis.dx, basis.du) != (plant.dx, plant.du):
        raise ValueError(f"it is for (dx, du) = {(basis.dx, basis.du)}, but the plant has {(plant.dx, plant.du)}.")
    if section.weighting is not None:
        basis = basis.weighted(_weighting(section.weighting, files))
    return _misspecified(basis, section, plant)


def _misspecified(basis: Basis, section: schema.BasisSection, plant: Any) -> Basis:
    """The basis tilted by `distance` or moved by `missing`, in a random direction."""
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
        return basis  # `worst_basis` moves it, once its learner is known
    seed = _checks.integer("direction", section.direction, 0)
    if section.distance is None:
        return basis.missing(plant, _checks.number("missing", section.missing), seed)
    return basis.perturb(section.distance, seed, section.keep)


def _weighting(value: Any, files: Files) -> Any:
    given = _checks.array("weighting", files.matrix("weighting", value))
    return given.ravel() if 1 in given.shape else given  # a file holds a vector as a row or a column


def worst_basis(
    kind: str, table: dict[str, Any], given: dict[str, Any], built: BuiltPlant, timeline: Timeline, files: Files
) -> Basis:
    """The basis at the table's distance that is worst for a learner with the `given` arguments.

    A kind that `sensitivity` does not serve gets the worst basis for the paper's learner.
    """
    if built.delay:
        raise ValueError(NO_WORST)
    by, distance = ("missing", table["missing"]) if "missing" in table else ("perturb", table["distance"])
    make = kinds.LEARNERS[kind]
    if isinstance(make, type) and issubclass(make, CertaintyEquivalent):
        learner = make(**{key: value for key, value in given.items() if key not in ("trigger", *kinds.WRAPPERS)})
    else:
        bounds = {key: given[key] for key in ("state_bound", "gain_bound") if key in given}
        basis = given["basis"]
        exploration = _enough_exploration(first_modelled(built.design, (basis.du, basis.dx)), basis)
        learner = CertaintyEquivalent(basis, given["K0"], exploration, **bounds)
    options = {"by": by, "keep": table.get("keep", 0), "horizon": timeline.horizon}
    numbers = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(learner)]
    found = files.once(
        [id(built.design), options, kind, given.get("data"), numbers],
        lambda: sensitivity(built.design, learner, first_epoch=int(timeline.ends[0]), **options),
    )
    return found.basis(distance)


def _enough_exploration(plant: Plant, basis: Basis) -> Any:
    """No exploration if K* reveals the basis's weights; or else one that costs a tenth of J*."""
    if excitation(basis, plant.K) > 0:
        return 0.0
    return 0.1 * plant.optimal_cost / plant.du * np.diag(1 / np.diag(curvature(plant)))


def asks_for_worst(basis: Any) -> bool:
    return isinstance(basis, dict) and basis.get("direction") == schema.WORST

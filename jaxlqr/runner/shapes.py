"""A learner's shapes, from the user's cache if the learner is jaxlqr's own. That spares tracing it."""

import functools
import json

import jax
import numpy as np

from jaxlqr._compat import default_device, enable_x64
from jaxlqr.compiling import cache, executables, programs, source
from jaxlqr.compiling.stamps import stamped
from jaxlqr.core.case import LearnerShapes
from jaxlqr.core.shapes import learner_shapes
from jaxlqr.core.users_code import trace_of_learner
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.learners.traits import has_records, updates_off_schedule

_SUFFIX = ".outline"


def cached_shapes(learner: Learner | FleetLearner, epochs: int) -> LearnerShapes:
    leaves, structure = jax.tree.flatten(stamped(learner, trace_of_learner(learner, epochs)))
    return _cached_shapes(structure, tuple((a.shape, a.dtype) for a in map(np.asarray, leaves)), epochs)


def record_shapes(learner: Learner | FleetLearner, epochs: int) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """The name and shape of each of a learner's records. Only a learner that has some is traced for this."""
    has_some = has_records(learner) or (isinstance(learner, Learner) and updates_off_schedule(learner))
    return cached_shapes(learner, epochs).records if has_some else ()


@functools.lru_cache(maxsize=256)
def _cached_shapes(
    structure: jax.tree_util.PyTreeDef, shapes: tuple[tuple[tuple, np.dtype], ...], epochs: int
) -> LearnerShapes:
    with enable_x64():
        name = source.name_of(structure, shapes, epochs)
        stem = name and executables.CacheSlot("outline", default_device(), {}).stem(name)
        for _, content in cache.entries("programs", stem, _SUFFIX) if stem else ():
            kept = LearnerShapes(*json.loads(content))
            return kept._replace(records=tuple((record, tuple(shape)) for record, shape in kept.records))
        with programs.says_why():
            found = learner_shapes(structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes]), epochs)
    if stem:
        cache.keep("programs", stem, _SUFFIX, json.dumps(found).encode())
    return found

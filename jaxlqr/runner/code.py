"""The user's code in a batch: what it traces to here, and a record of that for a store or another machine."""

import contextvars
import functools
import hashlib
from typing import Any

import jax

from jaxlqr._compat import default_device
from jaxlqr.compiling.source import source_digest
from jaxlqr.compiling.stamps import stamp_of
from jaxlqr.compiling.traces import Trace
from jaxlqr.core.tracing import trace_of_learner
from jaxlqr.model.driven import signals_of
from jaxlqr.model.functions import TIME
from jaxlqr.model.kinds import parts_of, response_of
from jaxlqr.runner.arguments import Point, plants_in

Record = dict[str, str]  # a digest for the "learner", the "plant" and each "signal", if it has a user's code
# Those of JAX's that change a jaxpr.
_SETTINGS = (
    *("default_matmul_precision", "default_prng_impl", "disable_jit", "enable_custom_prng", "random_seed_offset"),
    *("softmax_custom_jvp", "threefry_partitionable", "use_simplified_jaxpr_constants"),
)


class UsersCode:
    """That of one point, which stands for all of its shape. Each trace is made when it is first needed."""

    _sent: tuple[str | None, Record] = None, {}  # the conditions and the record where it was pickled
    _call = contextvars.Context()

    def __init__(self, point: Point, epochs: int) -> None:
        self._plant = point[0][0] if plants_in(point) else parts_of(point[0])[0]
        self._signals = signals_of(point[0])
        self._learner, self._epochs = point[1], epochs
        self._call = contextvars.copy_context()  # with what it has traced, for whichever thread asks later

    @functools.cached_property
    def thorough(self) -> Trace | None:
        """The learner's stamp for a program that has the thorough solvers."""
        return self._call.copy().run(trace_of_learner, self._learner, self._epochs, thorough=True)

    @functools.cached_property
    def _traces(self) -> dict[str, Trace]:
        found = {"learner": self.thorough, "plant": stamp_of(response_of(self._plant).function)}
        found |= {f"signal {i}": stamp_of(signal.as_now(TIME)) for i, signal in enumerate(self._signals)}
        return {owner: trace for owner, trace in found.items() if trace}

    @property
    def record(self) -> Record:
        return {owner: trace.rounded for owner, trace in self._traces.items()}

    @property
    def calls_python(self) -> bool:
        """As through `jax.pure_callback`. The record does not cover what is called."""
        return not all(trace.is_whole for trace in self._traces.values())

    def changed_since(self, then: Record) -> str | None:
        """Whose code is not that of the record, in words."""
        kind = type(self._learner)
        learner = f"a part of {kind.__name__}" if kind.__module__.startswith("jaxlqr.") else kind.__name__
        owners = {"learner": learner, "plant": "the plant's function"}
        owners |= {f"signal {i}": "the plant's signal" for i in range(len(self._signals))}
        return next((words for owner, words in owners.items() if self.record.get(owner) != then.get(owner)), None)

    def changed_on_the_way(self) -> str | None:
        """The same, since it was pickled. A worker imports the user's modules itself, and may have another edit."""
        under, record = self._sent
        return self.changed_since(record) if under and under == conditions() else None

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: vars(self)[name] for name in ("_plant", "_signals", "_learner", "_epochs")}
        return kept | {"_sent": (conditions(), self.record)}


def conditions() -> str | None:
    """A digest of all else that a trace depends on. Only records that agree in this can be compared."""
    settings = [jax.config.values.get(f"jax_{name}") for name in _SETTINGS]
    text = repr((source_digest(), jax.__version__, default_device().platform, settings))
    return source_digest() and hashlib.sha256(text.encode()).hexdigest()[:16]

"""A fleet in an experiment file: one table stands for all its plants, and some of its values differ between them."""

import zlib
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr.model.kinds import MOST_PLANTS


def plant_tables(table: dict[str, Any]) -> list[dict[str, Any]]:
    """One table for each plant, from a table with the key `fleet`."""
    shared = dict(table)
    size = _checks.integer("fleet", shared.pop("fleet"), 1, MOST_PLANTS)
    seed = _checks.integer("family_seed", shared.pop("family_seed", 0), 0)
    return for_each(shared, size, seed)


def for_each(table: dict[str, Any], size: int, seed: int = 0) -> list[dict[str, Any]]:
    """A copy for each plant, with {each = [...]} and {uniform = [low, high]} filled in.

    A smaller fleet is the beginning of a larger one.
    """
    columns = {key: _values(key, value, size, seed) for key, value in table.items()}
    return [{key: values[i] for key, values in columns.items()} for i in range(size)]


def _values(key: str, value: Any, size: int, seed: int) -> list[Any]:
    if isinstance(value, dict) and list(value) == ["each"]:
        if not isinstance(value["each"], list) or len(value["each"]) < size:
            raise ValueError(f"{key}.each must list a value for each of the {size} plants.")
        return value["each"]
    if isinstance(value, dict) and list(value) == ["uniform"]:
        ends = _checks.array(f"{key}.uniform", value["uniform"])
        if ends.shape[:1] != (2,) or (ends[0] > ends[1]).any():
            raise ValueError(f"{key}.uniform must be [low, high]: two numbers, or two matrices.")
        rng = np.random.default_rng([seed, zlib.crc32(key.encode())])
        return rng.uniform(ends[0], ends[1], (size, *ends.shape[1:])).tolist()
    return [value] * size

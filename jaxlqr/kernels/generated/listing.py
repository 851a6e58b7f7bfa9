"""Writes the scalars of a step as C++ functions. The text knows nothing of lanes or threads: see cpp/walk.h.

A run keeps its numbers in slots `s`, and those that all runs share lie in `c`. That includes every constant but 0 and
1, so the text holds no number and no name of the user's.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxlqr.kernels.generated.scalars import MOST_OPERATIONS, Scalar, check_size

_TYPES = {"f": "number", "b": "truth", "i": "whole", "u": "whole"}


class Function(NamedTuple):
    """One function of the C++."""

    updates: Mapping[Scalar, Scalar]  # the next value of some slots
    result: Scalar | None = None

    @property
    def roots(self) -> list[Scalar]:
        return [*self.updates.values(), *filter(None, [self.result])]


class Draw(NamedTuple):
    """Where one number of a step's noise comes from."""

    tag: int
    ahead: bool = False  # whether it is the next step's


def in_order(roots: Iterable[Scalar], done: set[Scalar]) -> Iterator[Scalar]:
    """All that the roots need beyond what is `done`, each just before its first use. They join that set."""
    stack = list(roots)[::-1]
    while stack:
        if missing := [operand for operand in stack[-1].operands if operand not in done and stack[-1] not in done]:
            stack += missing[::-1]
        elif (scalar := stack.pop()) not in done:
            done.add(scalar)
            yield scalar


class Listing:
    """The text of some functions, and the constants that must follow the `shared` numbers.

    What no step changes is computed by a further function, `prepare`, into further slots.
    """

    def __init__(
        self,
        functions: Mapping[str, Function],
        slots: Sequence[Scalar],
        shared: Sequence[Scalar],
        draws: Mapping[Scalar, Draw],
        tables: Mapping[str, int | Sequence[int]],
    ) -> None:
        roots = [root for function in functions.values() for root in function.roots]
        used = list(in_order(roots, set()))
        moving = {*draws, *(slot for function in functions.values() for slot in function.updates)}
        for scalar in used:
            if not moving.isdisjoint(scalar.operands):
                moving.add(scalar)
        check_size(sum(bool(scalar.form) for scalar in used), (1 + ("reverse" in functions)) * MOST_OPERATIONS)
        needed = [*(operand for scalar in used if scalar in moving for operand in scalar.operands), *roots]
        prepared = list(dict.fromkeys(scalar for scalar in needed if scalar.form and scalar not in moving))
        constants = [scalar for scalar in used if scalar.value is not None and not _is_plain(scalar)]
        tags = sorted({draws[scalar].tag for scalar in used if scalar in draws}) or [0]

        self.constants = [scalar.value for scalar in constants]
        self._slot = {scalar: i for i, scalar in enumerate([*slots, *prepared])}
        self._source = {scalar: f"shared(c[{i}])" for i, scalar in enumerate([*shared, *constants])}
        self._source |= {scalar: f"s[{i}]" for i, scalar in enumerate(slots)}
        self._draw = {scalar: (draws[scalar], tags.index(draws[scalar].tag)) for scalar in used if scalar in draws}
        lines = self._function("prepare", Function({scalar: scalar for scalar in prepared}))
        self._source |= {scalar: f"s[{self._slot[scalar]}]" for scalar in prepared}
        for name, function in functions.items():
            lines += self._function(name, function)
        sizes = {"kGiven": len(slots), "kSlots": len(self._slot), "kShared": len(shared) + len(constants)}
        held = {*needed, *moving} & self._source.keys()
        sizes["kHeld"] = sum(max(scalar.dtype.itemsize, 4) for scalar in held) // 8  # from one step to the next
        sizes["kLooksAhead"] = int(any(draw.ahead for draw, _ in self._draw.values()))
        self.text = "\n".join([*map(table, {**sizes, "kTags": tags, **tables}.items()), *lines, ""])

    def _function(self, name: str, function: Function) -> list[str]:
        """A slot is written as soon as its value is known, which keeps few numbers waiting in registers."""
        given = {scalar for scalar in self._source if scalar.form}
        reads = set(in_order(function.roots, set(given)))
        names: dict[Scalar, str] = {}
        lines, done = [f"STEP_FUNCTION({name}) {{"], set(given)

        def text_of(scalar: Scalar) -> str:
            return names.get(scalar) or self._leaf(scalar)

        def compute(root: Scalar) -> None:
            for scalar in in_order([root], done):
                if scalar.form or scalar in function.updates:
                    text = scalar.form.format(*map(text_of, scalar.operands)) or self._leaf(scalar)
                    names[scalar] = f"t{len(names)}"
                    lines.append(f"  const auto {names[scalar]} = {text};")

        for slot, value in function.updates.items():
            compute(value)
            if slot in reads:
                compute(slot)  # before it is lost
            lines.append(f"  s[{self._slot[slot]}] = bits_of({text_of(value)});")
        if function.result:
            compute(function.result)
        return [*lines, f"  return {text_of(function.result) if function.result else 'truth(0)'};", "}"]

    def _leaf(self, scalar: Scalar) -> str:
        if scalar in self._draw:
            draw, coordinate = self._draw[scalar]
            return f"drawn({'next' if draw.ahead else 'now'}, {coordinate})"
        kind = "single" if scalar.dtype == np.float32 else _TYPES[scalar.dtype.kind]
        if not _is_plain(scalar):
            return f"as_{kind}({self._source[scalar]})"
        return f"single(number({int(scalar.value)}))" if kind == "single" else f"{kind}({int(scalar.value)})"


def _is_plain(scalar: Scalar) -> bool:
    return scalar.value in (0, 1) and not np.signbit(scalar.value)


def table(entry: tuple[str, int | Sequence[int]]) -> str:
    name, value = entry
    if isinstance(value, int):
        return f"constexpr int {name} = {value};"
    return f"constexpr uint32_t {name}[] = {{{', '.join(map(str, value))}}};"

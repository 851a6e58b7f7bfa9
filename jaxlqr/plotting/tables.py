"""A sweep's last regrets as a table for a paper."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlqr import _checks
from jaxlqr.plotting.grid_axes import short_texts
from jaxlqr.plotting.grids import pooled_text, quantity_name, summary_over
from jaxlqr.results.comparisons import AxisNames
from jaxlqr.results.precision import is_mostly_allowance
from jaxlqr.results.summary import columns_of, few_carry
from jaxlqr.results.wording import STATISTIC_NAMES, percent
from jaxlqr.sweeps.analysis import SweepData

_TEX = {character: f"\\{character}" for character in "&%$#_{}"}
_TEX |= {character: f"{{{character}}}" for character in "[]*`"}  # or the end of the last row would read them
_TEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_TEX |= {"<": r"\textless{}", ">": r"\textgreater{}", '"': r"\texttt{\char34}"}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SYMBOLS = {"\u2264": "le", "\u2265": "ge", "\u2248": "approx", "\u221e": "infty", "\u221a": "surd"} | {
    unicodedata.lookup(
        f"greek {'small' if name.islower() else 'capital'} letter {name.lower().replace('mbd', 'md')}"
    ): name
    for name in _GREEK.split()
}
_TEX |= {character: f"$\\{name}$" for character, name in _SYMBOLS.items()} | {"\u2212": "$-$"}  # which pdfLaTeX lacks
_MARKS = {
    "\u2020": "The interval is mostly an allowance for aborts that those runs may have missed.",
    "\u2021": "Some runs played an unstable gain.",
    "\u00a7": "A few runs make most of the mean.",
}
_MOST_DIGITS = 9  # a narrower interval is round-off


class Rounded(NamedTuple):
    """A value and the distances to its interval's ends, as digits, all in units of 10^power."""

    value: str
    down: str
    up: str
    power: int


def rounded(value: float, low: float, high: float) -> Rounded:
    """Round each end's distance to two digits, and the finite value as the nearer of them."""
    margins = [abs(end - value) if not math.isnan(end) else math.inf for end in (low, high)]
    known = [margin for margin in margins if abs(value) * 10**-_MOST_DIGITS < margin < math.inf]
    places = [
        _exponent(each, 2) - 1 if each in known else _exponent(value, 4) - 3 for each in margins if each < math.inf
    ]
    place = min(places, default=_exponent(value, 4) - 3)
    leading = max(_exponent(value, 17), place + 1)
    power = leading if leading > 6 or leading < -3 else 0

    def digits(number: float, last: int) -> str:
        if number == math.inf:
            return "\u221e"
        if number >= 10.0 ** min(power + 7, 308):
            return f"{number / 10.0**power:.1e}".replace("+0", "").replace("+", "")
        return f"{round(number / 10.0**power, power - last) + 0.0:.{max(power - last, 0)}f}"

    down, up = (digits(each, max(place, _exponent(each, 2) - 1) if each in known else place) for each in margins)
    return Rounded(digits(value, place), down, up, power)


def _exponent(number: float, digits: int) -> int:
    """The power of ten of a number's first digit, once it is rounded to so many digits."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def _latex_number(number: Rounded) -> str:
    value, down, up, power = number
    text = rf"{value} \pm {up}" if up == down else f"{value}^{{+{up}}}_{{-{down}}}"
    text = rf"({text}) \times 10^{{{power}}}" if power else text
    text = re.sub(r"e(\d+)", r" \\times 10^{\1}", text)
    return f"${text}$".replace("\u221e", r"\infty")


def _markdown_number(number: Rounded) -> str:
    value, down, up, power = number
    text = f"{value} \u00b1 {up}" if up == down else f"{value} +{up}/-{down}"
    return f"({text})e{power}" if power else text


def _latex_text(text: str) -> str:
    return re.sub(r"(?<=-)-", "{}-", " ".join(text.split()).translate(str.maketrans(_TEX)))


def _markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$&~^#@]", r"\\\g<0>", " ".join(text.split()))


def _latex(rows: list[list[str]], caption: str) -> str:
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    columns = "l" + "r" * (len(rows[0]) - 1)
    table = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    return "\n".join([r"\begin{table}", r"\centering", rf"\caption{{{caption}}}", *table, r"\end{table}"])


def _markdown(rows: list[list[str]], caption: str) -> str:
    head, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([head, "|---|" + "--:|" * (len(rows[0]) - 1), *body, "", caption])


class _Markup(NamedTuple):
    """How a format writes a number, escapes text, and lays out the rows with their caption."""

    number: Callable[[Rounded], str]
    text: Callable[[str], str]
    table: Callable[[list[list[str]], str], str]


_FORMATS = {
    "markdown": _Markup(_markdown_number, _markdown_text, _markdown),
    "latex": _Markup(_latex_number, _latex_text, _latex),
}


def tabulate(
    data: SweepData,
    rows: str | None = None,
    columns: str | None = None,
    *,
    format: str = "markdown",
    denoised: bool = False,
    statistic: str = "mean",
    pool: AxisNames | None = None,
) -> str:
    """Set a sweep's last regrets as a table, each with its 95% interval and rounded to two digits of that.

    A cell has the share of its runs that aborted in brackets, and marks for what else a reader must know. Labels are
    shown as typed.

    Args:
        data: as for `plotting.curves`. For an earlier time, select that first.
        rows, columns: the sweep's axes to lay out. One may be "time".
        format: "markdown", or "latex", which needs no package for labels in Latin and Greek letters.
        denoised, statistic: as for `plotting.regret`.
        pool: as for `summarise`.

    Returns:
        The table's text, with a caption that says what the numbers are.

    Example:
        >>> data = jl.sweep(lambda K: (jl.Plant(1, 1), jl.FixedGain(K)), {"K": [-0.5, -1.0]}, seeds=100, epochs=3)
        >>> print(jl.tabulate(data, rows="K", denoised=True))
        | K | denoised regret |
        |---|--:|
        | -0.5 | 197.50 +0.59/-0.78 |
        | -1 | 1562.96 +0.41/-0.48 |
        <BLANKLINE>
        Denoised regret at T = 4096: the mean, with its 95% interval, from 100 runs.
    """
    style, keys = _FORMATS[_checks.choice("format", format, _FORMATS)], columns_of(statistic)
    if rows is not None and rows == columns:
        raise ValueError(f"rows and columns must be two axes, but both are {rows!r}.")
    summary = summary_over(data, denoised, pool, *(axis for axis in (rows, columns) if axis not in (None, "time")))
    when = "" if "time" in (rows, columns) else f" at T = {summary['time'][-1].item()}"
    summary = summary.isel(time=-1) if when else summary

    def parts(axis: str | None) -> list[tuple[str, dict[str, int]]]:
        labels = [] if axis is None else short_texts(summary[axis].values.tolist())
        return [(label, {str(axis): i}) for i, label in enumerate(labels)] or [("", {})]

    def cell(at: Mapping[str, int]) -> str:
        row: dict[str, Any] = {str(key): values.item() for key, values in summary.isel(at).items()}
        if not row["runs"]:
            return "not run"
        if not np.isfinite(row[keys[0]]) or (statistic == "mean" and row["not_finite"]):
            return "not finite"
        earned = (
            statistic == "mean" and is_mostly_allowance(row),
            row["unstable_rate"] > 0,
            statistic == "mean" and few_carry(row["carried_by"], row["runs"]),
        )
        marks = "".join(mark for mark, is_earned in zip(_MARKS, earned, strict=True) if is_earned)
        aborted = style.text(f"({percent(row['abort_rate'])})") if row["abort_rate"] else ""
        return f"{style.number(rounded(*(row[key] for key in keys)))}{marks} {aborted}".strip()

    is_named = columns is not None and summary[columns].dtype.kind in "biuf"
    names = [f"{columns} = {label}" if is_named else label or quantity_name(summary) for label, _ in parts(columns)]
    head = [style.text(text) for text in (rows or "", *names)]
    body = [[style.text(label), *(cell(i | j) for _, j in parts(columns))] for label, i in parts(rows)]
    fewest, most = (int(f(summary["runs"].values)) for f in (np.min, np.max))
    runs = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    over = f", over {pooled}" if (pooled := pooled_text(summary)) else ""
    what = f"{quantity_name(summary)}{when}: the {STATISTIC_NAMES[statistic]}{over}"
    notes = [f"{what[0].upper()}{what[1:]}, with its 95% interval, from {runs} run{'s' * (most != 1)}."]
    notes += ["In brackets: the share of runs that aborted."] * bool((summary["abort_rate"] > 0).any())
    notes += [f"{mark} {meaning}" for mark, meaning in _MARKS.items() if any(mark in "".join(row[1:]) for row in body)]
    return style.table([head, *body], style.text(" ".join(notes)))

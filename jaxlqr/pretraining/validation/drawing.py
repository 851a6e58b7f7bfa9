"""Draws the evidence on one system's fit."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxlqr.pretraining.validation.verdict import Validation
from jaxlqr.results.drawing.style import COLOURS, entry, literal, tidy

SIZE = (12, 8.5)  # inches
_MOST_LINES = 6
_MOST_NUMBERS = 120  # entries of [A B] that are written out


def draw(validation: Validation, figure: Figure) -> Figure:
    evidence, names, dx = validation.evidence, validation.names, len(validation.model)
    doubt, steps = validation.doubt, "held-out" if validation.held_out else "fitted"
    verdict = f"do not believe it, since {doubt.cause}. {doubt.remedy}" if doubt else "no fault found"
    figure.suptitle(literal(textwrap.fill(f"{validation.source}: {verdict}", 150)), fontsize=10)
    axes = figure.subplot_mosaic("rrf;ace", height_ratios=(1, 1))

    fits = evidence.prediction
    worst = evidence.worst_state
    axes["r"].plot(evidence.measured[:, worst], color="0.25", linewidth=1, label="logged")
    label = f"predicted from the inputs, starting afresh every {len(fits)} steps"
    axes["r"].plot(evidence.predicted[:, worst], color=COLOURS[1], linewidth=1, label=label)
    _finish(axes["r"], "The state that is predicted worst", f"{steps} step", names[worst])

    _lines(axes["f"], 100 * fits.clip(-1), list(names[:dx]), evidence.shortfall)
    allowed = 100 * evidence.expected[:, worst].clip(-1)
    axes["f"].plot(np.arange(1, len(fits) + 1), allowed, "k:", label="if white, the worst")
    axes["f"].set_ylim(min(100 * fits.min().clip(-1) - 3, 0), 103)
    _finish(axes["f"], "How well it predicts", "steps ahead", "fit in % (0: no better than a constant)")

    pairs = [
        state if len(names) == dx + 1 else f"{state} with {source}" for state in names[:dx] for source in names[dx:]
    ]
    cross = evidence.input_correlation.reshape(len(evidence.chance), -1)
    _correlations(axes["a"], evidence.autocorrelation, list(names[:dx]), evidence.chance)
    _finish(axes["a"], "Residuals with their own past", "lag", "correlation")
    _correlations(axes["c"], cross, pairs, evidence.chance)
    _finish(axes["c"], "Residuals with earlier inputs", "lag", "correlation")
    _entries(axes["e"], validation)
    return figure


def _lines(ax: Axes, values: np.ndarray, labels: list[str], importance: np.ndarray) -> None:
    """The few that matter most get a colour and a label."""
    lags, named = np.arange(1, len(values) + 1), sorted(np.argsort(-importance)[:_MOST_LINES])
    if len(labels) > _MOST_LINES:
        ax.plot(lags, np.delete(values, named, axis=1), color="0.8", linewidth=0.6)
    for colour, i in zip(COLOURS, named, strict=False):
        ax.plot(lags, values[:, i], ".-", color=colour, linewidth=1, label=entry(_short(labels[i], 36)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _correlations(ax: Axes, values: np.ndarray, labels: list[str], chance: np.ndarray) -> None:
    band = np.fmin(chance, 1)
    ax.fill_between(np.arange(1, len(band) + 1), -band, band, color="0.9", label="within chance")
    _lines(ax, values, labels, np.nan_to_num(abs(values)).max(0))
    ax.set_ylim(-1.05, 1.05)


def _short(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 1] + "…"


def _finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> None:
    tidy(ax, xlabel, _short(ylabel, 50))
    ax.set_title(title, fontsize=10)
    columns = 2 if max(map(len, ax.get_legend_handles_labels()[1])) <= 20 else 1  # a wider one would squeeze the axes
    ax.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(0, -0.17), ncols=columns, borderaxespad=0)


def _entries(ax: Axes, validation: Validation) -> None:
    model, errors, names = validation.model, validation.standard_errors, validation.names
    ax.imshow((errors / (abs(model) + 1e-300)).clip(0, 1), cmap="Oranges", vmin=0, vmax=2, aspect="auto")
    ax.set_title("[A B] with standard errors\n(dark: not told from 0)", fontsize=10)
    if model.size > _MOST_NUMBERS:
        ax.set(xlabel="column, from 0", ylabel="row, from 0")
        ax.locator_params(integer=True)
        return
    labels = [literal(_short(name, 16)) for name in names]
    ax.set_xticks(range(len(names)), labels, rotation=45, ha="right", fontsize=8)
    ax.set_yticks(range(len(model)), labels[: len(model)], fontsize=8)
    for (row, column), value in np.ndenumerate(model):
        text = f"{value:.3g}\n±{errors[row, column]:.1g}"
        ax.text(column, row, text, ha="center", va="center", fontsize=min(8, 36 / len(names)))

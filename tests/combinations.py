"""The manual's table of what works with what, and a way to try each of its cells."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from conformance import Scenario

import jaxlqr as jl

PAGE = Path(__file__).parent.parent / "docs" / "reference" / "combinations.md"
BRIEF = {"first_epoch": 64, "epochs": 2}

# Each row's scenario, and the words in which a refusal must name it.
ROWS = {
    "a `Learner` on a `Plant`": (Scenario("CertaintyEquivalent", "bare", "linear"), None),
    "a learner with features": (Scenario("Cancelling", "bare", "linear"), "features"),
    "a `StepLearner`": (Scenario("StepLearner", "bare", "linear"), "StepLearner"),
    "a timetable": (Scenario("CertaintyEquivalent", "timetable", "linear"), "trigger"),
    "any other trigger": (Scenario("CertaintyEquivalent", "determinant", "linear"), "trigger"),
    "`Restarting`": (Scenario("CertaintyEquivalent", "Restarting", "linear"), "trigger|Restarting"),
    "`Stabilising`": (Scenario("CertaintyEquivalent", "Stabilising", "linear"), "trigger|Stabilising"),
    "a warm-up": (Scenario("CertaintyEquivalent", "warm-up", "linear"), "warm-up"),
    "a cold start": (Scenario("CertaintyEquivalent", "cold start", "linear"), "cold"),
    "a delay, or other singular noise": (Scenario("CertaintyEquivalent", "bare", "delayed"), "singular"),
    "noise that is not Gaussian": (Scenario("CertaintyEquivalent", "bare", "uniform noise"), "Gaussian"),
    "a `ChangingPlant` of linear plants": (Scenario("CertaintyEquivalent", "bare", "changing"), "ChangingPlant"),
    "a `NonlinearPlant`": (Scenario("CertaintyEquivalent", "bare", "nonlinear"), "linear|Nonlinear"),
    "a `DisturbedPlant`": (Scenario("CertaintyEquivalent", "bare", "disturbed"), "linear|Disturbed"),
    "a `DrivenPlant`": (Scenario("CertaintyEquivalent", "bare", "driven"), "Driven"),
    "an `OutputPlant`": (Scenario("CertaintyEquivalent", "bare", "outputs"), "OutputPlant"),
}


def gradient(plant, learner):
    if isinstance(learner, jl.StepLearner):  # which plays K0 only after an abort
        learner = type(learner)(learner.K0, state_bound=1)

    def regret(K0):
        moved = jax.tree.map(lambda leaf: K0 if leaf is learner.K0 else leaf, learner)
        return jl.rollout(plant, moved, 0, **BRIEF).denoised_regret[-1]

    with jl.enable_x64():
        slope = np.asarray(jax.jit(jax.grad(regret))(learner.K0))
    assert slope.any()
    return slope


def leapt(plant, learner):
    result = jl.simulate(plant, learner, 2, 4096, 2, "leap")
    assert result.leapt.any() or learner.trigger  # this timetable's updates are too close together
    return result.regret


def replayed(plant, learner):
    w, g = np.split(np.random.default_rng(0).normal(size=(1, 128, 3)) / 3, [2], axis=2)
    return jl.replay(plant, learner, w, g, 64).regret


COLUMNS = {
    "leaping": leapt,
    "float32": lambda *point: jl.simulate(*point, 2, dtype="float32", **BRIEF).regret,
    "gradients": gradient,
    "`replay`": replayed,
    "`Controller`": lambda plant, learner: jl.Controller(learner).act(np.eye(getattr(plant, "dy", 2))[0]),
    "`Restarting`": lambda plant, learner: jl.simulate(plant, jl.Restarting(learner), 2, **BRIEF).regret,
    "a warm-up": lambda plant, learner: jl.simulate(plant, jl.protocols.warm_up(learner, 30, 0.3), 2, **BRIEF).regret,
    "a fleet": lambda plant, learner: jl.simulate_fleet([plant] * 2, jl.Alone([learner] * 2), 2, **BRIEF).regret,
}


class Cell(NamedTuple):
    row: str
    column: str
    works: bool

    def __str__(self):
        return f"{self.row}, {self.column}".replace("`", "")

    @property
    def reason(self):
        return ROWS[self.row][1]

    def attempt(self):
        return COLUMNS[self.column](*ROWS[self.row][0].point(np.inf))


def read_table():
    lines = [line.strip("|").split("|") for line in PAGE.read_text("utf-8").splitlines() if line.startswith("|")]
    (_, *columns), _, *rows = ([cell.strip() for cell in line] for line in lines)
    assert columns == [*COLUMNS] and [row[0] for row in rows] == [*ROWS]
    cells = ((row, *pair) for row, *entries in rows for pair in zip(columns, entries, strict=True))
    return [Cell(row, column, {"yes": True, "no": False}[entry]) for row, column, entry in cells if entry]


CELLS = read_table()
# A refusal compiles nothing, so the sample has them all. It has every seventh of the other cells.
SAMPLE = [cell for cell in CELLS if not cell.works] + [cell for cell in CELLS if cell.works][::7]

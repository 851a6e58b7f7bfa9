"""The members of the conformance test. A new learner, wrapper or kind of plant joins it by being listed here.

Every plant has two states and one input, so that they share compiled programs, and is stable under K0 = 0. Those with
outputs have one, of which the learners see two lags.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from released_cases import WhenFar

import jaxlqr as jl
from jaxlqr.model.kinds import switches_of

FULL, K0 = jl.Basis.full(2, 1), np.zeros((1, 2))
LINEAR = jl.Plant(
    [[0.8, 0.2], [-0.1, 0.7]], [[0.1], [0.5]], R=0.5, noise_cov=[[0.1, 0.02], [0.02, 0.2]], x0=[0.3, -0.2]
)
TILTED = jl.Basis.from_matrices([LINEAR.model, np.eye(2, 3), np.eye(2, 3, 1), [[0, 0, 0], [0, 0, 1]]]).perturb(0.05)


def bent(x, u, strength):
    return LINEAR.A @ jnp.tanh(x / 3) * 3 + strength * LINEAR.B @ u


NONLINEAR = jl.NonlinearPlant(bent, 2, 1, R=0.5, noise_cov=LINEAR.noise_cov, params=1.0)


MEASURED = jl.OutputPlant(
    LINEAR.A, LINEAR.B, [0.5, 1], R=0.5, noise_cov=LINEAR.noise_cov, sensor_cov=0.02, x0=LINEAR.x0
)
ON_HISTORY = {
    id(K0): np.zeros((1, 3)),
    id(FULL): jl.Basis.arx(1, 1, 2),
    id(TILTED): jl.Basis.from_matrices([MEASURED.arx(2).model[:1], [[1, 0, 0, 0]], [[0, 0, 0, 1]]], lags=2).perturb(
        0.05
    ),
    id(LINEAR): MEASURED,
}


def on_history(given):
    """A learner's argument, for a plant with outputs."""
    if isinstance(given, list):
        return list(map(on_history, given))
    if isinstance(given, jl.Plant) and given is not LINEAR:
        return MEASURED.replace(B=given.B).arx(2)
    is_gain = isinstance(given, np.ndarray) and given is not K0
    return np.pad(given, ((0, 0), (0, 1))) if is_gain else ON_HISTORY.get(id(given), given)


def changing(first, later, growth=4, **change):
    """The noise grows so that `Restarting` notices it about when the third epoch ends."""
    return jl.ChangingPlant(
        [first, first.replace(noise_cov=growth * first.noise_cov, **change), first], [228 + later, 400]
    )


def drag(x, wind):
    return 0.3 * jnp.sin(wind - x[1:])


def gust(t, size):
    return size * jnp.stack([t % 7 == 0, t % 40 < 20]).astype(float)


# Each takes a number, which is 0 but for the neighbour in a sweep.
PLANTS = {
    "linear": lambda other: LINEAR.replace(R=0.5 + other),
    "uniform noise": lambda other: LINEAR.replace(R=0.5 + other, noise="uniform"),
    "delayed": lambda other: jl.Plant(0.8, 0.5, R=0.5 + other, noise_cov=0.2).delayed(1),
    "changing": lambda other: changing(LINEAR, 70 * other, B=0.7 * LINEAR.B),
    "nonlinear": lambda other: NONLINEAR.replace(params=1.0 + other),
    # The neighbour's limit is so low that even a small fixed gain meets it.
    "clipped and measured": lambda other: NONLINEAR.replace(input_limit=0.8 - 0.7 * other, sensor_cov=1e-3),
    "changing nonlinear": lambda other: changing(NONLINEAR, 70 * other, params=0.7),
    "disturbed": lambda other: jl.DisturbedPlant(LINEAR, drag, 0.5 + other),
    "driven": lambda other: jl.DrivenPlant(LINEAR, jl.signals.sinusoid([0.1, 0.2], 30 + other)),
    "driven and changing": lambda other: jl.DrivenPlant(
        # The signals add to the residuals too, so the noise must grow more to be noticed.
        jl.DrivenPlant(
            changing(NONLINEAR, 70 * other, growth=5, params=0.7), np.cos(np.arange(1024)).reshape(-1, 2) / 9
        ),
        gust,
        0.1 + other,
    ),
    "outputs": lambda other: MEASURED.replace(R=0.5 + other),
    "outputs, changing": lambda other: changing(MEASURED, 70 * other, B=0.7 * LINEAR.B, C=[0.6, 1.1]),
    "outputs, driven": lambda other: jl.DrivenPlant(MEASURED, jl.signals.sinusoid([0.1, 0.2], 30 + other)),
}
WITH_OUTPUTS = [name for name in PLANTS if name.startswith("outputs")]


class Mine(jl.Learner):
    """A user's learner, which draws from its key, calls LAPACK and keeps a record."""

    def init(self, epoch):
        dx = self.K0.shape[1]
        return jl.Statistics(jnp.eye(dx + 1), jnp.zeros((dx, dx + 1)), jnp.zeros((dx, dx)), 0.0), jl.Policy(
            self.K0, 0.3
        )

    def update(self, state, statistics, epoch, key):
        data = state.merge(statistics)
        model = jnp.linalg.solve(data.G, data.Y.T).T
        return data, jl.Policy(epoch.lqr(model)[1], jax.random.uniform(key) / 2, model)

    def record(self, state):
        return {"steps": state.steps}


class Descends(jl.StepLearner):
    """A user's learner that fits a model by gradient descent, and takes a round of value iteration, at every step."""

    def start(self, Q, R):
        return jnp.eye(len(Q), len(Q) + 1) / 2, Q, jax.scipy.linalg.block_diag(Q, R)

    def gain(self, state):
        model, P, costs = state
        H = costs + model.T @ P @ model
        return -H[-1:, :-1] / H[-1, -1]  # there is one input, and `solve` would keep the step from a generated kernel

    def act(self, state, x, noise):
        return self.gain(state) @ x + 0.5 * noise

    def observe(self, state, x, u, following):
        (model, P, costs), z, lift = state, jnp.concatenate([x, u]), jnp.vstack([jnp.eye(len(x)), self.gain(state)])
        model += 0.05 * jnp.outer(following - model @ z, z) / (1 + z @ z)
        return model, lift.T @ (costs + model.T @ P @ model) @ lift, costs

    def record(self, state):
        return {"model": state[0]}


LEARNERS = {
    "FixedGain": partial(jl.FixedGain, np.array([[-0.1, -0.2]])),
    "CertaintyEquivalent": partial(jl.CertaintyEquivalent, TILTED, K0, 0.3, ridge=0.1),
    "forgetting": partial(jl.CertaintyEquivalent, FULL, K0, 0.3, ridge=0.1, forgetting=0.99),
    "ThompsonSampling": partial(jl.ThompsonSampling, FULL, K0, 0.3, ridge=1),
    "Hedged": partial(jl.Hedged, TILTED, K0),
    "SelfTuning": partial(jl.SelfTuning, FULL, K0),
    "SelfTuning in a basis": partial(jl.SelfTuning, TILTED, K0),
    "RidgeLearner": partial(jl.RidgeLearner, TILTED, K0, 0.3),
    "IntrinsicReward": partial(jl.IntrinsicReward, FULL, K0, 0.3),
    "OFULQ": partial(jl.OFULQ, FULL, K0, 0.3, radius=0.3),
    "RBMLE": partial(jl.RBMLE, FULL, K0, 0.3),
    "OSLO": partial(jl.OSLO, FULL, K0, 0.3),
    "LagLQ": partial(jl.LagLQ, FULL, K0, 0.3, radius=0.3),
    "Robust": partial(jl.Robust, TILTED, K0, 0.3, radius=0.5),
    "DomainRandomised": partial(jl.DomainRandomised, FULL, K0, 0.3, radius=1.0, models=5),
    "PolicyGradient": partial(jl.PolicyGradient, FULL, K0, 0.3),
    "Cancelling": partial(jl.Cancelling, jl.Features.fourier(2, 3), LINEAR, K0, 0.1),
    "a user's": partial(Mine, K0),
    "StepLearner": partial(Descends, K0),
    "GPC": partial(jl.GPC, LINEAR, K0, 3, 0.01, weight_bound=0.5),
    "SelfTuningRegulator": partial(jl.SelfTuningRegulator, TILTED, K0, 0.3, forgetting=0.99, wait=30),
    "Minimax": partial(jl.Minimax, [LINEAR.replace(B=0.8 * LINEAR.B), LINEAR.replace(B=1.2 * LINEAR.B)], 10, K0),
    "AdaptiveLQG": partial(jl.AdaptiveLQG, 1, K0, 0.3),
}
PER_STEP = ("StepLearner", "GPC", "SelfTuningRegulator", "Minimax")
# These have no wrappers, and count as wrapped in a "fleet".
FLEET_LEARNERS = {"SharedBasis": partial(jl.SharedBasis, 3, [K0] * 3)}

WRAPPERS = {
    "bare": lambda make: make(),
    "Restarting": lambda make: jl.Restarting(make()),
    "Stabilising": lambda make: jl.Stabilising(make()),
    "determinant": lambda make: make(trigger=jl.triggers.determinant(4, dwell=24)),
    "timetable": lambda make: make(trigger=jl.triggers.periodic(75)),
    "a user's trigger": lambda make: make(trigger=WhenFar()),
    "warm-up": lambda make: jl.protocols.warm_up(make(), 30, 0.3),
    "a bound for each state": lambda make: make(
        state_bound=make.keywords["state_bound"] * np.linspace(0.8, 1, make().K0.size)
    ),
    "cold start": lambda make: jl.protocols.cold_start(make()),
    "fleet": lambda make: jl.Alone([make()] * 3),
}

# What is refused, and the reason that is given: two members, or a member and a way to run it.
REFUSED = {
    ("Cancelling", "fleet"): "A fleet cannot run a learner with features",
    **{
        (learner, wrapper): reason
        for learner in PER_STEP
        for wrapper, reason in {
            "Restarting": "restart yours in `observe`",
            "Stabilising": "which a StepLearner does not have",
            "warm-up": "takes no warm-up",
            "fleet": "is a StepLearner, which acts at every step",
            **dict.fromkeys(("determinant", "timetable", "a user's trigger"), "takes no trigger"),
        }.items()
    },
    ("Cancelling", "Stabilising"): "takes no learner with features",
    ("PolicyGradient", "fleet"): "A fleet updates at the epochs' ends, with no trigger",  # it brings its own
    ("warm-up", "Controller"): "Controller cannot make a warm-up",
    ("fleet", "Controller"): "controls a fleet",
    ("fleet", "rollout"): "plant must be a jaxlqr.Plant",
    **{("Cancelling", plant): "features of the state, which an OutputPlant hides" for plant in WITH_OUTPUTS},
    **{(name, plant): "a history cost nothing" for name in ("IntrinsicReward", "OSLO") for plant in WITH_OUTPUTS},
    **{("AdaptiveLQG", plant): "AdaptiveLQG needs an OutputPlant" for plant in PLANTS if plant not in WITH_OUTPUTS},
    **{
        ("fleet", plant): "takes no OutputPlant" if plant == "outputs" else "must be a jaxlqr.Plant, but is of type"
        for plant in PLANTS
        if plant not in ("linear", "uniform noise", "delayed")
    },
}


def reason_against(*names):
    """A pattern for any of the reasons; empty if there is none."""
    return "|".join(REFUSED[pair] for pair in itertools.permutations(names, 2) if pair in REFUSED)


class Scenario(NamedTuple):
    learner: str
    wrapper: str
    plant: str

    def __str__(self):
        return ", ".join(self)

    @property
    def switches(self):
        return switches_of(PLANTS[self.plant](0))

    def point(self, bound, other=0):
        plant, bounded = PLANTS[self.plant](other), {"state_bound": bound}
        make = (LEARNERS | FLEET_LEARNERS)[self.learner]
        if self.plant in WITH_OUTPUTS:
            make = partial(make.func, *map(on_history, make.args), **make.keywords)
        if self.learner in FLEET_LEARNERS:
            return [plant] * 3, make(**bounded)
        learner = WRAPPERS[self.wrapper](partial(make, **bounded))
        return [plant] * 3 if self.wrapper == "fleet" else plant, learner

    def run(self, bound, seeds, **options):
        simulate = jl.simulate_fleet if self.wrapper == "fleet" else jl.simulate
        return simulate(*self.point(bound), seeds, **EPOCHS, **options)


EPOCHS = {"first_epoch": 64, "epochs": 4}
EVERY = [
    Scenario(*names)
    for names in (
        *itertools.product(LEARNERS, WRAPPERS, PLANTS),
        *itertools.product(FLEET_LEARNERS, ["fleet"], PLANTS),
    )
]


def covering(together, begun=()):
    """Scenarios that are not refused, and in which every one member, or every two `together`, is tried."""
    switches = {name: switches_of(make(0)) for name, make in PLANTS.items()}

    def tried(scenario):
        found = set(itertools.combinations(scenario, together))
        if scenario.wrapper == "Restarting" and not switches[scenario.plant]:  # then it never restarts
            return {names for names in found if scenario.plant in names}
        return found

    offers = {each: tried(each) for each in EVERY if not reason_against(*each)}
    chosen = list(begun)
    left = set().union(*offers.values()).difference(*map(offers.get, chosen))
    while left:
        chosen.append(best := max(offers, key=lambda each: len(offers[each] & left)))
        left -= offers[best]
    return chosen


# Runs of one chunk probe and learn at once only here, so the sample always has it.
SAMPLE = covering(1, [Scenario("SelfTuning", "Restarting", "changing")])
WHOLE = covering(2, SAMPLE)

"""The runs that release d1f66d3 saved in data/results-d1f66d3.npz and data/stores-d1f66d3/. Never regenerate those."""

import jax
import jax.numpy as jnp
import numpy as np
from released_cases import SEEDS, Forgetful, WhenFar, fields_of

import jaxlqr as jl

PLANT = jl.Plant([[0.95, 0.1], [0, 0.9]], [[0], [0.5]], R=0.1, noise_cov=0.01, x0=[0.3, -0.2])
FAULT = jl.ChangingPlant([PLANT, PLANT.replace(B=-0.7 * PLANT.B, noise_cov=[[0.02, 0.01], [0.01, 0.03]])], [400])
WEAR = jl.ChangingPlant([PLANT, PLANT.replace(B=0.4 * PLANT.B, noise_cov=0.02)], [400])
FULL, NONE, MILD = jl.Basis.full(2, 1), np.zeros((1, 2)), np.array([[0, -0.1]])
TIMES = {"first_epoch": 128, "epochs": 4, "checkpoints": [1, 77, 450]}


def duffing(x, u, stiffness):
    return jnp.array([x[1], u[0] - 0.3 * x[1] - x[0] - stiffness * x[0] ** 3])


def oscillator(stiffness=0.5, **options):
    return jl.NonlinearPlant(jl.runge_kutta(duffing, 0.1), 2, 1, noise_cov=0.01, params=stiffness, **options)


def _runs(plant, learner, **options):
    return fields_of(jl.simulate(plant, learner, SEEDS, **TIMES | options))


def _paper(bound=np.inf, basis=FULL, **options):
    return jl.CertaintyEquivalent(basis, np.zeros((1, basis.dx)), 0.1, bound, **options)


def _cancelling(known, **options):
    windy = jl.plants.windy_pendulum((1, -0.5))
    model = windy.plant if known else jl.Basis.full(2, 1)
    return _runs(windy, jl.Cancelling(jl.Features.fourier(2, 4, 3.0), model, windy.plant.K, **options))


def _gradient():
    def loss(numbers):
        plant = oscillator(numbers["stiffness"], input_limit=numbers["limit"], sensor_cov=1e-4)
        learner = jl.CertaintyEquivalent(FULL, NONE, jl.exploration.geometric(numbers["variance"]), 2.0)
        runs = jax.vmap(lambda seed: jl.rollout(plant, learner, seed, 64, 3))(np.array(SEEDS))
        return jnp.sum(runs.regret[:, -1] + 2 * runs.denoised_regret[:, -1]), runs.status

    with jl.enable_x64():
        slopes, status = jax.jit(jax.grad(loss, has_aux=True))({"stiffness": 0.5, "limit": 1.0, "variance": 2.0})
        return jax.device_get(slopes | {"status": status})


RUNS = {
    "switch": lambda: _runs(WEAR, _paper(1.5)),
    "drift, leapt": lambda: _runs(
        jl.ChangingPlant.drift(PLANT, PLANT.replace(B=0.5 * PLANT.B), 2**18, start=300, pieces=4),
        _paper(),
        epoch_ends=[128, 2**14, 2**20],
        method="leap",
    ),
    "delayed": lambda: _runs(PLANT.delayed(2), _paper(1.7, FULL.delayed(2))),
    "continuous": lambda: _runs(jl.Plant.from_continuous([[0, 1], [-1, -0.3]], [0, 1], 0.1, 1, 1, 0.1), _paper()),
    "nonlinear": lambda: _runs(oscillator(input_limit=1.0, sensor_cov=1e-4), _paper(2.0)),
    "nonlinear switch": lambda: _runs(jl.ChangingPlant([oscillator(), oscillator(2.0)], [300]), _paper(2.0)),
    "disturbed": lambda: _runs(jl.DisturbedPlant(PLANT, lambda x, a: a * jnp.tanh(x[:1] + 0.1), -0.2), _paper(1.3)),
    "forgetting": lambda: _runs(WEAR, _paper(1.5, forgetting=0.99, trigger=jl.triggers.periodic(40))),
    "restarting": lambda: _runs(FAULT, jl.Restarting(_paper(data="all"), 128)),
    # That release was right only for a run that had its chunk to itself.
    "restarting SelfTuning": lambda: _runs(FAULT, jl.Restarting(jl.SelfTuning(FULL, MILD), 128), chunk_size=1),
    "SelfTuning": lambda: _runs(PLANT, jl.SelfTuning(FULL, MILD)),
    "SelfTuning in a wrong basis": lambda: _runs(
        jl.plants.cartpole(),
        jl.SelfTuning(jl.plants.cartpole_basis().perturb(0.1, keep=1), jl.plants.initial_gain("cartpole")),
        first_epoch=1024,
    ),
    "Cancelling": lambda: _cancelling(known=True),
    "Cancelling with a basis": lambda: _cancelling(known=False, data="last"),
    "nonlinear gradient": _gradient,
}


class Counting(jl.CertaintyEquivalent):
    def record(self, state):
        return {"steps": state.steps}


class Through(jl.Learner):
    """It plays u = K x through a feature, and has no gain on the state itself."""

    def __init__(self, K0, K):
        super().__init__(K0)
        self.features = jl.Features(linear, K)

    def init(self, epoch):
        return None, jl.Policy(np.array([[0.0, 0, 1]]))

    def update(self, state, statistics, epoch, key):
        return self.init(epoch)


def linear(x, K):
    return K @ x


def _windy(a):
    windy = jl.plants.windy_pendulum((a, -0.5))
    return windy, jl.Cancelling(jl.Features.fourier(2, 4, 3.0), windy.plant, windy.plant.K)


STORED = {
    "through-features": lambda a: (PLANT, Through(MILD, a * PLANT.K)),
    "cancelling": _windy,
    "own": lambda a: (oscillator(a), Forgetful(NONE, 5.0, trigger=WhenFar())),
    "restarting": lambda a: (FAULT, jl.Restarting(_paper(10 * a, data="all"), 128)),
    "restarting-by-default": lambda a: (FAULT, jl.Restarting(_paper(10 * a, data="all"))),
    "restarting-thompson": lambda a: (FAULT, jl.Restarting(jl.ThompsonSampling(FULL, NONE, 0.1, 10 * a), 128)),
    "restarting-self-tuning": lambda a: (FAULT, jl.Restarting(jl.SelfTuning(FULL, MILD, 10 * a), 128)),
    "self-tuning": lambda a: (PLANT, jl.SelfTuning(FULL, MILD, 10 * a)),
    "self-tuning-delayed": lambda a: (PLANT.delayed(2), jl.SelfTuning(FULL.delayed(2), np.zeros((1, 4)), 10 * a)),
    "alone": lambda a: ([PLANT] * 2, jl.Alone([Counting(FULL, NONE, a, data="all")] * 2)),
}
STORED["self-tuning-probes"] = STORED["self-tuning-delayed"]  # with longer probes, of which some were wrong


def stored(name, out, seeds):
    first_epoch = 1024 if name == "self-tuning-probes" else 128
    return jl.sweep(STORED[name], {"a": [0.5, 1.0]}, seeds, first_epoch, 4, out, task_size=8)

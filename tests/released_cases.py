"""The runs whose results release 0.1.0 saved in data/results-0.1.0.npz. Never regenerate that file."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlqr as jl

FIELDS = ("regret", "denoised_regret", "gains", "estimation_error", "status", "abort_time", "leapt")
SEEDS = [*range(23), 2**40 + 1]
STEPPED = {"epoch_ends": [151, 302, 1000, 3000], "checkpoints": [1, 77, 500]}
LEAPT = {"epoch_ends": [300, 1024, 2**14, 2**22, 2**30], "checkpoints": [2**18], "method": "leap", "step_budget": 30000}


class Forgetful(jl.Learner):
    """A user's learner: its state starts as None, it draws from its key, and it calls LAPACK."""

    def init(self, epoch):
        return None, jl.Policy(self.K0, 1)

    def update(self, state, statistics, epoch, key):
        data = statistics if state is None else jax.tree.map(lambda a: a / 2, state).merge(statistics)
        model = jnp.linalg.solve(data.G, data.Y.T).T
        variance = jax.random.uniform(key, (3,)).sum() / jnp.sqrt(epoch.end.astype(float))
        return data, jl.Policy(epoch.lqr(model)[1], variance, model)


def cases():
    """For each name, the plant, the learner and the options of `simulate`."""
    cartpole, K0 = jl.plants.cartpole(), jl.plants.initial_gain("cartpole")
    full, tilted = jl.Basis.full(4, 1), jl.plants.cartpole_basis().perturb(0.1, keep=1)
    schedule = jl.exploration.geometric()
    boeing = jl.plants.boeing747().replace(noise_cov=0.1 * (np.eye(4) + 0.5), x0=[1, 0, -2, 0])
    points = {
        "certainty equivalent": (cartpole, jl.CertaintyEquivalent(full, K0, schedule, 50, 15)),
        "near the bound": (cartpole, jl.CertaintyEquivalent(full, K0, schedule, 15, 11)),
        "overflowing": (cartpole, jl.CertaintyEquivalent(full, K0, jl.exploration.geometric(1e-3))),
        "singular": (cartpole, jl.CertaintyEquivalent(full, K0, 0, 13, 15)),
        "thompson": (cartpole, jl.ThompsonSampling(tilted, K0, None, 50, 13, ridge=0.1)),
        "hedged": (cartpole, jl.Hedged(tilted, K0, 50, 15)),
        "hedged near the bound": (cartpole, jl.Hedged(tilted, K0, 5.8, 15)),
        "fixed": (cartpole, jl.FixedGain(K0, 7.5)),
        "own": (boeing, Forgetful(jl.plants.initial_gain("boeing747"), 40, 1.1)),
    }
    return {
        f"{name}, {way}": (*point, options)
        for name, point in points.items()
        for way, options in (("stepped", STEPPED), ("leapt", LEAPT))
    }


# Release 7371cf9 saved the runs below in data/results-7371cf9.npz. Never regenerate that file either.


class WhenFar(jl.triggers.Trigger):
    """A user's trigger."""

    def init(self, learner):
        return jnp.zeros(())

    def observe(self, state, x, u, following):
        return state + following @ following

    def is_due(self, state, time, since):
        return (state > 40) & (since >= 8)

    def reset(self, state):
        return 0 * state


class Averaging(jl.FleetLearner):
    """A user's fleet learner, with a first look, a key and a record."""

    first_look = 0.5

    def init(self, epoch):
        return jnp.zeros((2, 3)), jl.Policy(self.K0s, 0.5)

    def update(self, sums, statistics, epoch, key):
        sums = sums + jnp.concatenate([statistics.G, statistics.Y.mT], axis=2).sum(0)
        model = sums[:, 2:].T @ jnp.linalg.inv(sums[:, :2])
        gains = jax.vmap(lambda own: own.lqr(model)[1])(epoch)
        return sums, jl.Policy(gains, jax.random.uniform(key) / epoch.end.astype(float), jnp.tile(model, (3, 1, 1)))

    def record(self, sums):
        return {"sums": sums}


def fields_of(result):
    found = {name: getattr(result, name) for name in (*FIELDS, "excess_cost")}
    return found | {f"record {name}": values for name, values in result.records.items()}


def _with_normal_draws(protocol):
    """Protocol 2's Thompson as release 7371cf9 entered it."""
    trigger = jl.triggers.determinant(dwell=10)
    return jl.ThompsonSampling(protocol.basis, protocol.K0, 0.0, radius=1.0, ridge=protocol.ridge, trigger=trigger)


def _on_protocol(number, name):
    protocol = jl.field.protocol(number)
    learner = protocol.entered(name(protocol) if callable(name) else protocol.learners[name])
    return fields_of(jl.simulate(protocol.plant, learner, SEEDS, 25, horizon=200, checkpoints=[7, 60]))


def _own_trigger():
    learner = Forgetful(-0.7, 5.0, 1.5, trigger=WhenFar())
    return fields_of(jl.simulate(jl.Plant(1.2, 1.0), learner, SEEDS, 25, horizon=150, checkpoints=[7, 60]))


def _own_fleet():
    plants = [jl.Plant(a, 1.0, noise_cov=w) for a, w in ((1.1, 1), (0.9, 0.5), (1.2, 2))]
    learner = Averaging(np.reshape([-0.5, -0.3, -0.6], (3, 1, 1)), [np.inf, np.inf, 5.0])
    return fields_of(jl.simulate_fleet(plants, learner, SEEDS, 20, 4, checkpoints=[3, 10, 30]))


def _shared_basis():
    plants = [jl.plants.cartpole(*numbers) for numbers in np.random.default_rng(0).uniform(0.7, 1.4, (12, 3))]
    learner = jl.SharedBasis(5, [plant.replace(R=100).K for plant in plants], 50, 15)
    found = fields_of(jl.simulate_fleet(plants, learner, 2, 512, 9, "leap"))
    return {name: values for name, values in found.items() if name != "record basis"}  # only its span is determined


def _gradient(noise, bound, **options):
    def loss(numbers):
        plant = jl.Plant(numbers["A"], [0.1, 1], noise_cov=numbers["noise"], x0=[1, -1])
        schedule = jl.exploration.geometric(numbers["variance"])
        learner = jl.CertaintyEquivalent(jl.Basis.full(2, 1), numbers["K0"], schedule, bound, ridge=numbers["ridge"])
        runs = jax.vmap(lambda seed: jl.rollout(plant, learner, seed, **options))(np.array(SEEDS))
        last = runs.regret[:, -1] + 2 * runs.denoised_regret[:, -1]
        return jnp.where(jnp.isfinite(last), last, 0).sum(), runs.status

    numbers = {"A": np.array([[1, 0.3], [0, 0.9]]), "K0": np.array([[-0.3, -0.6]]), "variance": 2.0, "ridge": 0.1}
    with jl.enable_x64():
        slopes, status = jax.jit(jax.grad(loss, has_aux=True))(numbers | {"noise": noise})
        return jax.device_get(slopes | {"status": status})


LATER = {
    "IR-LQR": lambda: _on_protocol(1, "IR-LQR"),
    "listed times": lambda: _on_protocol(1, "CE with noise"),
    "warm-up, nominal": lambda: _on_protocol(2, "nominal"),
    "warm-up, Thompson": lambda: _on_protocol(2, _with_normal_draws),
    "cold start, TSAC": lambda: _on_protocol(3, "TSAC"),
    "own trigger": _own_trigger,
    "own fleet": _own_fleet,
    "shared basis": _shared_basis,
    "gradient, stepped": lambda: _gradient(1.0, 8.0, epoch_ends=[61, 300, 900], checkpoints=[100]),
    "gradient, leapt": lambda: _gradient(0.1, 1e3, epoch_ends=[61, 2**13, 2**20], method="leap"),
}


class Early(jl.FleetLearner):
    """Its first look gives a gain that is never played."""

    first_look = 0.25

    def init(self, epoch):
        return jnp.zeros(()), jl.Policy(self.K0s)

    def update(self, state, statistics, epoch, key):
        return state, jl.Policy(jnp.where(epoch.index[:, None, None] == 0, jnp.nan, self.K0s), 0.1)


def corrected(name, out, seeds):
    """The sweeps of data/stores-7371cf9/, whose runs but for the "steady" one's that release got wrong."""
    plant, full, options = jl.Plant(1.2, 1.0), jl.Basis.full(1, 1), {"data": "all"}
    cold = jl.CertaintyEquivalent(full, 0.0, 1.0, 5.0, 1.3, trigger=jl.triggers.at([4, 8, 16]))
    point = {
        "fading": (plant, jl.protocols.warm_up(jl.CertaintyEquivalent(full, -0.7, [9, 1, 0.1], **options), 30)),
        "steady": (plant, jl.protocols.warm_up(jl.CertaintyEquivalent(full, -0.7, [1, 1, 1], **options), 30)),
        "cold": (plant, jl.protocols.cold_start(cold)),
        "early": ([plant, plant], Early(np.full((2, 1, 1), -0.7))),
    }[name]
    return jl.sweep(lambda: point, {}, seeds, 4, 3, out)

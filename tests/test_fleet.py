"""Fleets: the engine against a NumPy loop, and SharedBasis against pretrain and its rivals."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from reference import assert_close, lqr, noise_of

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.learners.fleets import pooling
from jaxlqr.model.basis import unvec
from jaxlqr.model.statistics import statistics_of
from scripts.studies import fleets

PLANTS = [jl.Plant(a, 1.0, Q=q, noise_cov=w) for a, q, w in ((1.1, 1, 1), (0.9, 2, 0.5), (1.2, 1, 2), (1.0, 3, 1))]
K0S, BOUNDS = np.reshape([-0.5, -0.3, -0.6, -0.4], (4, 1, 1)), [np.inf, np.inf, 5.0, np.inf]


class Pooled(jl.FleetLearner):
    """One model for all plants, fitted to the data of all."""

    first_look = 0.25

    def init(self, epoch):
        return jnp.zeros((2, 3)), jl.Policy(self.K0s, 0.5)

    def update(self, sums, statistics, epoch, key):
        sums = sums + jnp.concatenate([statistics.G, statistics.Y.mT], axis=2).sum(0)
        model = sums[:, 2:].T @ jnp.linalg.inv(sums[:, :2])
        gains = jax.vmap(lambda own: own.lqr(model)[1])(epoch)
        return sums, jl.Policy(gains, 1 / epoch.start.astype(float))

    def record(self, sums):
        return {"sums": sums}


def numpy_fleet(seeds):
    """Updates after 5, 20 and 40 steps, of which the first leaves the gains."""
    e = noise_of(seeds, 80, 1, 1).transpose(1, 2, 0)
    x, K, variance, live = np.zeros(4), K0S.ravel().copy(), 0.5, np.ones(4, bool)
    a, q, w, best = np.array([(p.A.item(), p.Q.item(), p.noise_cov.item(), p.optimal_cost) for p in PLANTS]).T
    sums, new, costs = np.zeros((2, 3)), np.zeros((4, 2, 3)), []
    for t in range(80):
        live &= abs(x) < BOUNDS
        u = np.where(live, K * x + variance**0.5 * e[t, 1], K0S.ravel() * x)
        costs.append(q * x**2 + u**2 - best)
        row = np.stack([x, u, x := a * x + u + w**0.5 * e[t, 0]], axis=1)
        new += row[:, :2, None] * row[:, None]
        if t + 1 in (5, 20, 40, 80):
            sums, new, variance = sums + new[live].sum(0), 0 * new, 1 / (t + 1)
            A, B = np.linalg.solve(sums[:, :2], sums[:, 2]).reshape(2, 1, 1)
            K = K if t + 1 == 5 else np.array([lqr(A, B, p.Q, p.R)[1].item() for p in PLANTS])
    return np.cumsum(costs, axis=0).T, ~live, sums


@pytest.fixture(scope="module")
def pooled():
    return jl.simulate_fleet(PLANTS, Pooled(K0S, BOUNDS), 40, 20, 3, checkpoints=[3, 5, 30])


def test_a_stepped_fleet_equals_a_numpy_loop(pooled):
    assert pooled.regret.shape == (40, 4, 6) and 0 < pooled.aborted.sum() < 40
    assert len(np.unique(pooled.noise_seeds)) == 160
    for i in range(8):
        regret, aborted, sums = numpy_fleet(pooled.noise_seeds[i])
        assert_close(pooled.regret[i], regret[:, pooled.times - 1], 1e-5)  # the noise is made in float32
        assert_close(pooled.records["sums"][i, -1], sums, 1e-5)
        assert (pooled.aborted[i] == aborted).all()
    assert (pooled.plant(2).regret == pooled.regret[:, 2]).all()


def test_intervals_count_a_fleet_as_one_draw():
    shared = np.random.default_rng(0).normal(size=(12, 1, 1))
    regret, nothing = np.broadcast_to(shared, (12, 50, 1)), np.zeros((12, 50), int)
    unused = dict.fromkeys(["gains", "estimation_error", "leapt", "status"], nothing)
    one = np.array([10])
    fleet = jl.FleetResult(
        seeds=np.arange(12),
        times=one,
        epoch_ends=one,
        regret=regret,
        denoised_regret=regret,
        abort_time=nothing - 1,
        **unused,
    )
    row, half = fleet.summary().iloc[0], scipy.stats.t.ppf(0.975, 11) * scipy.stats.sem(shared.ravel())
    assert min(row["ci_high"] - row["mean"], row["mean"] - row["ci_low"]) == pytest.approx(half)
    assert "12 seeds of 50 plants" in str(fleet)


def test_fleets_of_two_sizes_in_a_store(pooled, tmp_path):
    def build(size):
        return PLANTS[:size], Pooled(K0S[:size], BOUNDS[:size])

    for seeds in (24, 40):
        data = jl.sweep(build, {"size": [4, 3]}, seeds, 20, 3, tmp_path, checkpoints=[3, 5, 30], task_size=20)
    assert jl.load(tmp_path).identical(data)
    assert_close(data["regret"].sel(size=4), pooled.regret)
    assert data["done"].all("seed").values.tolist() == [[True] * 4, [True] * 3 + [False]]
    expected = pooled.summary()
    for summary in (jl.summarise(data), jl.summarise(tmp_path)):
        assert summary["runs"].isel(time=0).values.tolist() == [160, 120]
        for column in expected:
            assert_close(summary[column].sel(size=4), expected[column], name=column)
    assert (jl.paired_difference(data, "size", 4, 3)["runs"] == 120).all()
    assert len(jl.plotting.excess_cost(data.sel(size=3), jl.plotting.curves(data, "size")).lines) == 3
    plt.close("all")


def test_learners_alone_give_what_simulate_gives():
    learners = [jl.CertaintyEquivalent(jl.Basis.full(1, 1), K0, 0.3, 6.0, data="all") for K0 in K0S]
    fleet = jl.simulate_fleet(PLANTS, jl.Alone(learners), 8, 256, 8, "leap")
    for i in (0, 2):
        alone = jl.simulate(PLANTS[i], learners[i], fleet.noise_seeds[:, i], 256, 8, "leap")
        for name in ("denoised_regret", "gains", "abort_time", "leapt", "estimation_error"):
            assert_close(getattr(fleet.plant(i), name), getattr(alone, name), 1e-6, name)


def test_the_pooled_fit_is_pretrains(x64):
    plants = fleets.dense(12)[0]
    logs = jl.simulate_logs(plants, fleets.first_gains(plants), 20_000, exploration=1e-2)
    data = [statistics_of(np.hstack([states[:-1], inputs]), states[1:]) for states, inputs in logs]

    @jax.jit
    def fit(data):
        evidence = jax.vmap(pooling.Likelihood.of, (0, None))(data, jnp.zeros((3, 5)))
        Phi = pooling.fit_basis(pooling.from_nothing(evidence, 4), evidence, jnp.ones(15, bool))
        return unvec(pooling.FittedWeights.of(30 * Phi, evidence).mean @ (30 * Phi).T, 3)

    ours, theirs = fit(jax.tree.map(lambda *a: np.stack(a), *data)), jl.pretrain(logs, 4, weighting="noise", held_out=0)
    theirs, true = (
        np.array([theirs.basis.model(theta) for theta in theirs.weights]),
        np.array([p.model for p in plants]),
    )
    # They differ only in whether each plant's noise is measured apart.
    assert (np.sqrt(np.mean((ours - theirs) ** 2, 0)) < 0.1 * np.sqrt(np.mean((theirs - true) ** 2, 0))).all()


def test_shared_basis_learns_beside_strangers_and_aborts_in_bad_units():
    plants, true, _ = fleets.dense(40)
    plants = fleets.with_strangers(plants, 2)
    bounds = np.where(np.isin(np.arange(40), (2, 3)), [[1e-9], [400]], np.inf)[np.arange(40) % 2, np.arange(40)]
    plants[4] = plants[4].replace(x0=[0, 0, 1e200])
    fleet = jl.simulate_fleet(plants, jl.SharedBasis(4, fleets.first_gains(plants), bounds), 2, 256, 17, "leap")
    assert (fleet.aborted == np.isin(np.arange(40), (2, 3, 4))).all()
    assert fleet.records["strangers"][:, -1, :2].all() and not fleet.records["strangers"][:, -1, 5:].any()
    assert fleets.exponent(fleets.later(fleet, slice(2))) < 0.6
    lone = jl.diagnose(plants[5], jl.CertaintyEquivalent(jl.Basis.full(3, 2), plants[5].K)).yardstick * 2**12
    assert fleets.later(fleet, slice(5, None))[-1] < lone / 5
    units = abs(true.matrices).max(0)
    first, last, true = (jl.Basis.from_matrices(b.matrices / units) for b in (fleet.basis(0, 0), fleet.basis(), true))
    assert jl.subspace_distance(last, true) < jl.subspace_distance(first, true)
    assert [line.get_gid() for line in jl.plotting.basis_distance(fleet, true, fleet.plot()).lines].count("regret") == 2
    plt.close("all")


def test_what_is_refused():
    learner = jl.SharedBasis(1, K0S)
    for call, message in [
        (lambda: jl.simulate_fleet(PLANTS[:3], learner), "4 first gains, but there are 3"),
        (lambda: jl.simulate_fleet([*PLANTS[:3], jl.plants.uav()], learner), r"plants\[3\] has"),
        (lambda: jl.simulate_fleet(PLANTS, jl.SharedBasis(1, -K0S)), r"plants\[0\]: K0 does not stabilise"),
        (lambda: jl.simulate_fleet(PLANTS, jl.FixedGain(-0.5)), "Alone"),
        (lambda: jl.simulate(PLANTS[0], learner), "simulate_fleet"),
        (lambda: jl.SharedBasis(3, K0S), "dim must be a whole number from 1 to 2"),
        (lambda: jl.SharedBasis(1, K0S, basis=jl.Basis.full(1, 1)), "basis has"),
        (lambda: jl.Alone([jl.FixedGain(-0.5), jl.Hedged(jl.Basis.full(1, 1), -0.5)]), "one kind"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


EXPERIMENT = """
run = {seeds = 3, first_epoch = 64, epochs = 3}
plant = {fleet = 6, A = {uniform = [0.9, 1.1]}, B = 1, Q = {each = [1, 2, 3, 4, 5, 6]}}
all_learners = {K0 = {input_cost = 10}, state_bound = 30}
learners.shared = {kind = "shared_basis", dim = "$dim", offset = [[0, 1]]}
learners.alone = {basis = "known_B"}
grid.dim = [1]
"""


def test_an_experiment_file(tmp_path, capsys):
    (path := tmp_path / "fleet.toml").write_text(EXPERIMENT)
    assert main(["run", str(path), "--out", str(tmp_path / "store")]) == 0
    data = jl.load(tmp_path / "store")
    assert data["regret"].dims == ("learner", "dim", "seed", "plant", "time") and data["done"].all()
    assert len(np.unique(data["gains"].isel(epoch=0))) == 6
    assert main(["diagnose", str(path)]) == 1 and "fleet" in capsys.readouterr().err


def test_alone_keeps_each_learners_records():
    class Recording(jl.CertaintyEquivalent):
        def record(self, state):
            return {"G": state.G}

    plants, learner = [jl.Plant(0.5, 1), jl.Plant(0.8, 2)], Recording(jl.Basis.full(1, 1), 0, 0.1, data="all")
    fleet = jl.simulate_fleet(plants, jl.Alone([learner] * 2), 3, 16, 2)
    for i, plant in enumerate(plants):
        alone = jl.simulate(plant, learner, fleet.noise_seeds[:, i], 16, 2)
        np.testing.assert_allclose(fleet.records["G"][:, :, i], alone.records["G"], rtol=1e-9)

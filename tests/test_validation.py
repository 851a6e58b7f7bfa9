"""A fit is right, or says why it should not be believed; and what it advises gives the right fit."""

import ast
import re
import shlex
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxlqr as jl
from jaxlqr.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MOTOR = np.array([[1, 0.01, 0], [0, 0.95, 0.4]])
NOISE = np.array([1e-4, 1e-2])


def motor(steps=3000, push=0.0, gain=(0, 0), sensor=0.0, late=0, seed=0, model=MOTOR, smooth=0.0):
    rng = np.random.default_rng(seed)
    u, x = push + scipy.signal.lfilter([1], [1, -smooth], rng.normal(size=steps)), np.zeros((steps, 2))
    w, v = NOISE * rng.normal(size=(steps, 2)), sensor * np.array([0.01, 1]) * rng.normal(size=(steps, 2))
    for t in range(steps - 1):
        u[t] += np.dot(gain, x[t] + v[t])
        x[t + 1] = model @ [*x[t], u[t - late] * (t >= late)] + w[t]
    return pd.DataFrame(np.column_stack([x + v, u]), columns=["x1", "x2", "u1"])


def fit_of(*logs, **options):
    return jl.pretrain([jl.read_log(log) if hasattr(log, "columns") else log for log in logs], 1, **FIT | options)


FIT = {"centre": True, "weighting": "noise"}


def doubted(*logs, **options):
    with pytest.warns(jl.FitWarning) as caught:
        fit = fit_of(*logs, **options)
    assert "DO NOT BELIEVE" in str(fit)
    return next(each.doubt.kind for each in fit.validation if each.doubt), str(caught[0].message)


def assert_right(fit, model=MOTOR):
    (found,) = fit.validation
    assert (abs(found.model - model) < 4.5 * found.standard_errors).all()
    assert found.standard_errors[1, 2] < 0.03


def advice(message):
    """The option that a message gives for Python, and the same for the command line."""
    name, value, flags = re.search(r"[Pp]ass (\w+)=(.+?)(?: to read_log)?, or (--.*?)\.(?: [A-Z]|$)", message).groups()
    return {name: ast.literal_eval(value)}, shlex.split(flags)


def wrapped(turn, low=0.0, rounded=False):
    log = motor(push=1.0)
    angle = log.x1 * turn / (2 * np.pi)
    return log.assign(x1=((angle.round() if rounded else angle) - low) % turn + low), turn / (2 * np.pi)


FAULTS = {
    "late": (motor(late=1), 1, "'u1' acts 1 row late"),
    "later, smooth and in the loop": (motor(late=4, gain=(-0.3, -0.1), smooth=0.8), 1, "4 rows late"),
    "states late in the loop": (motor(gain=(-3, -1.5)).pipe(lambda d: d.assign(u1=d.u1.shift(-3)))[:-3], 1, "3 rows"),
    "radians": (*wrapped(2 * np.pi, -np.pi), "'x1' wraps"),
    "degrees": (*wrapped(360), "by 360"),
    "counts": (*wrapped(2**17, rounded=True), "by 131072"),
    "odd counts": (*wrapped(100_000, rounded=True), "by 100000"),
    "sensor in the loop": (motor(20000, gain=(-3, -1), sensor=0.3), 1, "noise on the measured states biases"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_advice_gives_the_right_fit_from_python_and_the_command_line(fault, tmp_path, capsys):
    table, scale, words = FAULTS[fault]
    table.to_csv(path := tmp_path / "rig.csv", index=False)
    _, message = doubted(jl.read_log(path))
    assert words in message and "rig.csv" in message
    option, flags = advice(message)
    fit = fit_of(jl.read_log(path), **option) if "method" in option else fit_of(jl.read_log(path, **option))
    assert_right(fit, MOTOR * [[1, scale, 1], [1 / scale, 1, 1]])

    command = ["pretrain", str(path), "--dim=1", "--centre", "--weighting=noise", f"--out={tmp_path}/basis.npz"]
    assert main([*command, *flags]) == 0
    assert "no fault found" in capsys.readouterr().out and (tmp_path / "basis-validation.png").exists()
    assert jl.subspace_distance(jl.load_basis(tmp_path / "basis.npz"), fit.basis) < 1e-9


def test_a_delay_is_named_in_all_for_each_input_and_for_arrays():
    log = motor(late=3)
    assert "delay=3 " in doubted(jl.read_log(log, delay=1))[1]
    assert "states[3:] and inputs[:-3]" in doubted((log.values[:, :2], log.values[:, 2:]))[1]
    second = motor(seed=1)
    both = (log + second).assign(u1=log.u1, u2=second.u1)
    option, _ = advice(doubted(both)[1])
    assert option == {"delay": [3, 0]}
    np.testing.assert_allclose(fit_of(jl.read_log(both, **option)).validation[0].model[1, 2:], 0.4, atol=2e-3)


def test_a_pendulum_that_hangs_at_the_wrap():
    swing = np.array([[1, 0.05, 0], [-0.5, 0.9, 0.4]])
    log = motor(model=swing)
    option, _ = advice(doubted(log := log.assign(x1=(log.x1 + 2 * np.pi) % (2 * np.pi) - np.pi))[1])
    assert_right(fit_of(jl.read_log(log, **option)), swing)


def test_instruments_are_two_stage_least_squares_and_say_when_they_are_weak():
    estimates, errors = [], []
    for seed in range(12):
        (found,) = fit_of(motor(gain=(-3, -1), sensor=0.3, seed=seed), method="instruments").validation
        estimates.append(found.model), errors.append(found.standard_errors)
    spread = np.std(estimates, axis=0, ddof=1)
    assert (abs(np.mean(estimates, axis=0) - MOTOR) < 4 * spread / np.sqrt(12)).all()
    low, high = np.sqrt(scipy.stats.chi2.ppf([1e-4, 1 - 1e-4], 11) / 11)
    assert (spread / np.mean(errors, axis=0) < high).all() and (spread / np.mean(errors, axis=0) > low).all()

    hardly_excited = motor(gain=(-3, -1), sensor=30)
    assert doubted(hardly_excited, method="instruments")[0] == "weak"
    assert "method=" not in doubted(hardly_excited)[1]


def test_other_faults_are_told_apart():
    log = motor()
    glitches = log.assign(x2=log.x2.mask(log.index % 700 == 350, 999))
    assert "'x2' at row 351" in doubted(glitches)[1]
    assert doubted(log.loc[log.index.repeat(2)].reset_index(drop=True))[0] == "repeats"
    assert (
        doubted(
            pd.concat([log[:-1], motor(model=MOTOR * [1, 1, 0.3]) + np.eye(3)[0] * log.x1.iloc[-1]], ignore_index=True)
        )[0]
        == "change"
    )
    lagging = motor(smooth=0.9)
    assert doubted(lagging.assign(u1=scipy.signal.lfilter([1, -0.9], [1], lagging.u1)))[0] == "state"
    assert "delay=-1" in doubted(log.assign(u1=log.u1.shift(1))[1:])[1]
    assert_right(fit_of(jl.read_log(log.assign(u1=log.u1.shift(1)), delay=-1)))
    assert doubted(log, motor(model=MOTOR * [1, 1, -1]))[0] == "basis"


def test_a_column_that_never_moves_is_named(tmp_path):
    for idle in ({"u2": 0.0}, {"u2": 5.0}, {"x3": 1.0}, {"u2": lambda log: 2 * log.u1}):
        with pytest.raises(ValueError, match=f"'{next(iter(idle))}' (never moves|moves only with 'u1')") as caught:
            fit_of(log := motor().assign(**idle))
        assert_right(fit_of(jl.read_log(log, **advice(str(caught.value))[0])))
    assert "'u2' never moves" in doubted(motor().assign(u2=5.0), centre=False)[1]


def test_a_small_fault_in_a_long_log_is_shown_but_raises_no_alarm():
    fit = fit_of(motor(50_000, sensor=0.01))
    assert "no fault found" in str(fit) and "not white" in str(fit)


def test_clean_logs_raise_few_alarms():
    """scripts/studies/validation.py does so on other plants. At a rate of 2%, over 8 in 120 has a chance of 0.001."""
    with warnings.catch_warnings(action="ignore"):
        fits = [
            fit_of(motor(steps, gain=gain, seed=seed, smooth=0.8 * (seed % 2)))
            for steps in (30, 200, 2000)
            for gain in ((0, 0), (-3, -1))
            for seed in range(20)
        ]
    assert sum(bool(fit.validation[0].doubt) for fit in fits) <= 8


def test_the_evidence_is_that_of_a_plain_calculation():
    x, u = np.split(motor(500, gain=(-3, -1), sensor=0.002).values, [2], axis=1)
    (found,) = fit_of((x, u), centre=False).validation
    z, y, cut = np.hstack([x, u])[:-1], x[1:], 400
    model = np.linalg.lstsq(z[:cut], y[:cut])[0].T
    misses, inputs = (y - z @ model.T)[cut:], u[cut:-1, 0] - u[cut:-1].mean()
    size = np.sqrt(np.mean(misses**2, axis=0))
    assert found.evidence.steps == 99
    np.testing.assert_allclose(
        found.evidence.autocorrelation[2], np.mean(misses[3:] * misses[:-3], 0) / size**2, atol=1e-4
    )
    cross = inputs[:-2] @ misses[2:] / 97 / size / inputs.std()
    np.testing.assert_allclose(found.evidence.input_correlation[1, :, 0], cross, atol=1e-4)

    def ahead(start):
        state = x[start]
        for t in range(start, start + 5):
            state = model @ [*state, u[t, 0]]
        return state

    errors = np.mean([(ahead(t) - x[t + 5]) ** 2 for t in range(cut, 495)], axis=0)
    naive = np.minimum(np.mean((x[cut + 5 :] - x[cut:495]) ** 2, axis=0), y[cut:].var(0))
    np.testing.assert_allclose(found.evidence.prediction[4], 1 - np.sqrt(errors / naive), atol=1e-6)
    textbook = np.sqrt(np.outer(np.linalg.lstsq(z, y)[1] / 496, np.diag(np.linalg.inv(z.T @ z))))
    np.testing.assert_allclose(found.standard_errors, textbook, rtol=4 / np.sqrt(2 * 100))  # from 100 blocks


@given(st.lists(st.floats(-6, 6), min_size=3, max_size=3), st.sampled_from(["late", "sensor in the loop"]))
def test_the_verdict_is_the_same_in_any_units(exponents, fault):
    table = FAULTS[fault][0][:2000]
    assert doubted(table * 10 ** np.array(exponents))[0] == fault.split()[0].replace("late", "delay")


@pytest.mark.parametrize("steps", [5, 8, 40])
def test_tiny_and_exact_logs_can_be_judged_and_drawn(steps):
    x, u = np.zeros((steps + 1, 2)), np.random.default_rng(0).normal(size=(steps, 1))
    for t in range(steps):
        x[t + 1] = MOTOR @ [*x[t], *u[t]]
    fit = jl.pretrain([(x, u)], 1)
    assert "no fault found" in str(fit) and "verdict" in str(fit.validation[0])
    fit.plot().canvas.draw()
    plt.close("all")


def test_the_plot_shows_the_doubted_system_and_keeps_names_as_text(tmp_path):
    names = {"x1": "_$a", "x2": "$b^$", "u1": "<u>"}
    logs = [
        jl.read_log(log.rename(columns=names), states=["_$a", "$b^$"], inputs="<u>") for log in (motor(), motor(late=2))
    ]
    with pytest.warns(jl.FitWarning, match=r"logs\[1\]"):
        fit = jl.pretrain(logs, 2, **FIT)
    (figure := fit.plot()).canvas.draw()
    assert "logs[1]" in figure.get_suptitle() and "no fault" in fit.plot(0).get_suptitle()
    assert "<u>" not in fit._repr_html_()
    plt.close("all")
    with pytest.raises(ValueError, match="validate=False"):
        jl.pretrain(logs, 2, **FIT, validate=False).plot()


def test_the_picture_replaces_no_file_of_the_users(tmp_path, capsys):
    motor(300).to_csv(tmp_path / "log.csv", index=False)
    (own := tmp_path / "b-validation.png").write_text("mine")
    command = [
        "pretrain",
        str(tmp_path / "log.csv"),
        "--dim=1",
        "--centre",
        "--weighting=noise",
        f"--out={tmp_path}/b.npz",
    ]
    with warnings.catch_warnings(action="default"):
        assert main(command) == 0 and main([*command, f"--plot={own}"]) == 1
    assert own.read_text() == "mine" and capsys.readouterr().err.count("not overwritten") == 2


def boiler(power, seed=0):
    """A time constant of 120 rows and a gain of 0.5, seen through a coarse sensor that lags by 15 rows."""
    seen = scipy.signal.lfilter([0, 0, 0.5 / 120 / 15], np.poly([1 - 1 / 120, 1 - 1 / 15]), power)
    noise = 0.1 * np.random.default_rng(seed).normal(size=len(power))
    return pd.DataFrame({"x1": np.round(4 * (20 + seen + noise)) / 4, "u1": power})


@pytest.mark.parametrize("period", [40, 280])
def test_a_slow_plant_under_a_sine_lacks_a_state_and_has_no_delay(period):
    log = boiler(np.round(40 + 40 * np.sin(2 * np.pi * np.arange(1000) / period)))
    kind, message = doubted(log)
    assert kind in ("state", "pattern") and "delay=" not in message
    assert jl.identify(jl.read_log(log), 2, input_before=0).static_gain.item() == pytest.approx(0.5, rel=0.03)
    if period == 40:
        assert doubted(jl.read_log(log, delay=27))[0] == "unclear"


def test_a_missing_speed_is_not_called_a_delay():
    log = motor(model=np.array([[0.98, 0.1, 0.005], [-0.3, 0.96, 0.1]]), smooth=0.7)
    kind, message = doubted(log[["x1", "u1"]])
    assert kind == "state" and "identify" in message


@pytest.mark.parametrize("smooth", [0, 0.8])
def test_an_input_that_acts_on_its_own_row_is_told_from_feedback(smooth):
    log = motor(smooth=smooth)
    option, _ = advice(doubted(early := log.assign(u1=log.u1.shift(1))[1:])[1])
    assert option == {"delay": -1}
    assert_right(fit_of(jl.read_log(early, **option)))
    assert_right(fit_of(motor(gain=(-30, -2), smooth=smooth)))


def test_a_remedy_that_does_not_cure_is_only_listed():
    """A late input drives a plant that also lacks a state."""
    log = motor(model=np.array([[0.98, 0.1, 0.005], [-0.3, 0.96, 0.1]]), late=4)
    kind, message = doubted((log[["x2"]].values, log.u1.values))
    assert kind == "pattern" and "Tried in vain: that 'u1' acts 4 rows late" in message and "states[4:]" not in message


def test_a_step_test_is_fitted_once_the_input_before_it_is_named():
    rise = 50 * (1 - 0.92 ** np.arange(200)) + np.random.default_rng(0).normal(0, 0.05, 200)
    with pytest.raises(ValueError, match="input_before=0"):
        fit_of(log := pd.DataFrame({"x1": 300 + rise, "u1": 12.0}))
    for fit in (fit_of(log, input_before=2), fit_of(log - [300, 2], centre=False)):
        np.testing.assert_allclose(fit.validation[0].model, [[0.92, 0.4]], rtol=0.01)


def test_a_log_may_begin_with_an_input_of_zero():
    u = np.r_[0, np.random.default_rng(0).normal(size=300)]
    assert not fit_of((scipy.signal.lfilter([0, 1], [1, -0.8], u)[:, None], u), centre=False).validation[0].doubt


def test_the_held_out_steps_move_though_the_log_ends_at_rest():
    u, w = np.r_[np.random.default_rng(0).uniform(2, 9, 250), np.zeros(350)], np.random.default_rng(1).normal(size=600)
    x = scipy.signal.lfilter([0, 1], [1, -0.8], u + 0.1 * w * (u > 0)).round(2)
    [found] = fit_of((x[:, None], u), centre=False).validation
    assert found.evidence.steps > 350 and found.evidence.prediction.min() > 0.9


def test_each_system_of_a_fit_is_a_plant():
    plants = [jl.Plant([[0.9, 0.1], [0, size]], [0, 1], noise_cov=np.diag([size, 2])) for size in (0.2, 0.7)]
    fit = jl.pretrain(jl.simulate_logs(plants, [[0, 0]], 5000), 2)
    for i, true in enumerate(plants):
        found = fit.plant(i, R=3)
        assert (abs(found.model - true.model) < 4 * fit.validation[i].standard_errors).all()
        np.testing.assert_allclose(np.diag(found.noise_cov), np.diag(true.noise_cov), rtol=4 * np.sqrt(2 / 5000))
        assert found.R.item() == 3
    hidden = jl.OutputPlant(0.9, 1, 1)
    found = jl.pretrain(jl.simulate_logs([hidden], 0, 20000), 1, lags=6).plant()
    assert found.optimal_cost == pytest.approx(hidden.optimal_cost, rel=0.05)

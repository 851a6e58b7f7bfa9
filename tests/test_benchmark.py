"""The benchmark's reference loops. Each is held against jaxlqr's trajectories as it is built."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from reference import K0

from scripts.benchmark import reference_loops, stepwise

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("wide", [False, True])
def test_the_linear_loop_reaches_the_stationary_covariance(cartpole, wide):
    seeds, steps = 32, 2**16
    sums = reference_loops.linear(cartpole, K0, wide)(seeds, steps)[:, :-1].reshape(seeds, 9, 5)[:, :4, :4] / steps
    pushes = cartpole.noise_cov + cartpole.B @ cartpole.B.T
    expected = np.tril(scipy.linalg.solve_discrete_lyapunov(cartpole.A + cartpole.B @ K0, pushes))
    assert (abs(sums.mean(0) - expected) <= 4 * sums.std(0, ddof=1) / seeds**0.5).all()


def test_a_loop_of_single_steps_is_refused_unless_it_has_the_plants_dynamics():
    plant, learner = stepwise.duffing()
    reference_loops.single_steps("duffing", plant, learner)
    with pytest.raises(AssertionError):
        reference_loops.single_steps("duffing", plant.replace(input_limit=0.01), learner)


def test_every_section_loads(python):
    shown = python("import runpy, sys; sys.argv[1:] = ['--help']; runpy.run_module('scripts.benchmark')", cwd=ROOT)
    assert all(name in shown for name in ("main_job", "generated", "waiting"))

import math

import pytest
import torch

from tests.helpers import scalar
from torchcsa import schedules, theory


def test_constants_of_a_problem_with_closed_forms():
    x = scalar([1.0] * 4)

    def sample():
        return x @ (3 * torch.randn(4).double()), x @ (1 + torch.randn(4).double())

    constants = theory.estimate_constants([x], sample, 2000)
    assert constants == pytest.approx((6, math.sqrt(8), 2), rel=0.05)
    exact = theory.estimate_constants([x], lambda: (x @ x, -x.sum()), 2, dual_norm=math.inf)
    assert exact == (2, 1, 0) and x.grad is None


def test_csa_steps_is_the_least_that_meets_theorem_13():
    diameter, m_f, m_g, noise, accuracy = 2.0, 1.0, 3.0, 0.5, 0.1
    steps = theory.csa_steps(accuracy, 0.01, diameter, m_f, m_g, noise)
    policy = schedules.Corollary5(steps, diameter, m_f, m_g)
    gamma = policy.step_size(1, True, 1)
    squares, total = steps * (gamma * (m_f + m_g)) ** 2, steps / 2 * gamma
    k_0 = (diameter**2 + squares) / total
    k_1 = (squares + (noise + 2 * m_f * diameter) * gamma * math.sqrt(steps)) / total
    deviations = (accuracy - k_0) / k_1
    failure = 2 * math.exp(-deviations) + 3 * math.exp(-(deviations**2) / 3)
    assert 0.00999 < failure <= 0.01
    assert policy.tolerance(1) + deviations * noise * math.sqrt(2 / steps) <= accuracy


def test_two_phase_sizes():
    problem = 0.5, 0.125, 1.0, 2.0, 3.0, 6.0, 2.0  # ν = 4
    assert theory.two_phase_sizes(*problem) == (4, 32**2 * 4 * 9 * 16 * 4, 64 * 25 * 4 * 4 * 64)
    light = theory.two_phase_sizes(*problem, light_tails=True)
    assert light.samples == math.ceil(48 * 4 * math.log(40) ** 2 * 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0, 1, 1), "steps"), ((9, math.inf, 1), "diameter"), ((9, 1, 0), "bound")],
)
def test_bad_policies(arguments, message):
    with pytest.raises(ValueError, match=message):
        schedules.Corollary17(*arguments)

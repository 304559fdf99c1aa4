"""The simulated systems, against closed forms and control common sense."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn.systems import Building, CartPole, PaperSystem, PIDLoop, source_tasks


@given(st.floats(1, 6), st.floats(2, 6))
def test_the_papers_system_settles_at_its_closed_form_optimum(a, b):
    system = PaperSystem((a, b))
    assert system([[-3 * a / b]]).item() == pytest.approx(1 + a**2 / (4 * b), abs=1e-6)
    assert system.regret([[-3 * a / b]]).item() == pytest.approx(0, abs=1e-12)


def test_the_state_carries_over_and_follows_the_linear_response():
    system = PaperSystem()
    system([[6.0], [0.0]])
    path = system.trajectory

    def step(t):  # of x'' + 5 x' + 6 x = 6
        return np.where(t > 0, 1 - 3 * np.exp(-2 * t) + 2 * np.exp(-3 * t), 0)

    assert path["x1"] == pytest.approx(step(path["time"]) - step(path["time"] - 10), abs=1e-7)


def test_noise_has_the_stated_size():
    assert PaperSystem(noise=0.1)(np.zeros((300, 1))).std().item() == pytest.approx(0.1, rel=0.15)


def test_a_slow_pid_loop_has_the_error_integral_of_theory():
    # Without overshoot, the integral of the error is the change in the valve divided by ki.
    # The process leads its sensor by 0.8 s.
    cost = PIDLoop(gain=2, lag=1, delay=0.1)([[0.3, 0.15, 0.01]]).item()
    assert cost == pytest.approx((1 / 2 + 0.4) / 0.15 - 0.8, rel=0.02)
    assert PIDLoop().overshoot([[0.3, 0.02, 0.01]]) < 1 < 30 < PIDLoop().overshoot([[5, 2, 0.01]])


def test_some_cart_pole_settings_fall_over():
    assert 0.02 < CartPole(2.0, 0.6)(CartPole.space.sample(128, 0)).isinf().double().mean() < 0.9


def test_a_leaky_building_costs_more():
    X = Building.space.sample(16, 0)
    assert Building(loss=0.4)(X).mean() > Building(loss=0.12)(X).mean()


@pytest.mark.parametrize("family", [PaperSystem, PIDLoop, CartPole, Building])
def test_logs_repeat_and_their_optimised_half_is_better(family):
    first, again = (source_tasks(family, 3, 30, seed=1) for _ in range(2))
    assert all(torch.equal(a.Y, b.Y) for a, b in zip(first, again, strict=True))
    assert {task.minimize for task in first} == {family.minimize}
    cost = torch.cat([task.Y for task in first], dim=1) * (1 if family.minimize else -1)
    assert cost[15:].median() < cost[:15].median()

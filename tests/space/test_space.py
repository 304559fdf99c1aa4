"""Parameters, spaces and source tasks."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import Categorical, Integer, Real, SourceTask
from botorch_dkn.space import Space
from tests.helpers import MIXED, points


@given(st.floats(1e-9, 1e3), st.floats(1.01, 1e9), st.booleans(), st.floats(0, 1))
def test_the_unit_cube_is_the_closed_form(lower, ratio, log, u):
    space = Space([Real("a", lower, lower * ratio, log=log)])
    x = space.from_unit(torch.tensor([[u]], dtype=torch.float64))
    assert x.item() == pytest.approx(lower * (ratio**u if log else 1 + u * (ratio - 1)))
    assert space.to_unit(x).item() == pytest.approx(u, abs=1e-9)


@given(st.integers(0, 1000))
def test_samples_are_valid_and_survive_being_named(seed):
    X = MIXED.sample(8, seed)
    assert torch.equal(MIXED.from_dicts(MIXED.to_dicts(X)), X)
    assert torch.equal(MIXED.encode(X)[:, 2:], torch.eye(3).double()[X[:, 2].long()])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real("kp", 2, 1), "'kp'.*swap"),
        (lambda: Real("kp", 0, 1, log=True), "'kp'.*positive"),
        (lambda: Real("kp", 0, math.inf), "finite"),
        (lambda: Integer("n", 0.5, 3), "whole"),
        (lambda: Categorical("mode", "eco"), "as a list"),
        (lambda: Categorical("mode", ["a", "a"]), "repeats"),
        (lambda: Categorical("mode", range(5000)), "limit is 1,000"),
        (lambda: Space([Real("a", 0, 1)] * 2), "Rename"),
        (lambda: SourceTask([1, 2], [1, 2], name="rig 7"), "'rig 7'.*reshape"),
        (lambda: SourceTask(points(3), [1, 2], name="rig 7"), "'rig 7'.*3 x 1"),
        (lambda: SourceTask([["eco"]], [1]), "index"),
        (lambda: SourceTask([[1, 2, 3]], [1], name="r", space=MIXED), "'r'.*'mode'.*unknown cat"),
        (lambda: SourceTask([[-1, 2, 0]], [1], name="r", space=MIXED), "'r'.*'gain'.*positive"),
    ],
)
def test_mistakes_name_the_cause_and_the_remedy(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_task_copies_its_input():
    X = np.zeros((2, 1))
    task = SourceTask(X, np.zeros(2, np.float32))
    X += 1
    assert task.X.sum() == 0
    assert (task.Y.shape, task.Y.dtype) == ((2, 1), torch.float64)

"""Expressions, and the regions that constraints cut out."""

import contextlib

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import Categorical, Integer, Real
from botorch_dkn.decision.parsing import parse_goal
from botorch_dkn.space import Space
from botorch_dkn.space.expressions import parse_constraint, parse_objectives

NAMES = ["kp", "Overshoot (%)", "aq-mode", "8x8dct", "flow, l/min", "rise", "rise time"]
WEIGHTS = st.integers(-99, 99).filter(bool).map(lambda n: n / 4)


def sums(text, **options):
    return [each.weights for each in parse_constraint(text, NAMES, **options)]


@given(
    st.dictionaries(st.sampled_from(NAMES), WEIGHTS, min_size=1),
    WEIGHTS,
    st.sampled_from(["", " "]),
)
def test_a_written_sum_reads_back(weights, bound, gap):
    text = gap.join(f"{weight:+}{gap}*{gap}{name}" for name, weight in weights.items())
    assert sums(f"{text}{gap}<={gap}{bound}") == [weights | {"": -bound}]
    assert parse_objectives(f"{text}, -kp", NAMES) == [weights, {"kp": -1}]


def test_other_ways_of_writing():
    assert sums("5 ≥ overshoot") == [{"": -5, "Overshoot (%)": 1}]
    assert sums("1 < KP/2 <= 1e1") == [{"": 1, "kp": -0.5}, {"kp": 0.5, "": -10}]
    assert parse_objectives("-energy (kWh)", [], any_name=True) == [{"energy (kWh)": -1}]


@pytest.mark.parametrize(
    "text",
    [
        "kp",
        "kp <=",
        "kp*kp <= 1",
        "1/kp <= 1",
        "kp/0 <= 1",
        "1 <= 2",
        "kp <= 1e999",
        "kp <= 5%",
        "__import__('os') <= 1",
        "kp+" * 400 + "1 <= 2",
    ],
    ids=lambda text: text[:12],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="Cannot read|no name|limit is 1,000"):
        parse_constraint(text, NAMES)


@given(st.lists(st.sampled_from([*NAMES, *"+-*/,<>=()%.e 12", "<="]), max_size=8).map("".join))
def test_any_text_gives_weights_or_a_value_error(text):
    with contextlib.suppress(ValueError):
        assert all(set(found) <= {"", *NAMES} for found in sums(text))


SPACE = Space(
    [
        Real("a", 0.01, 10, log=True),
        Real("b", 0, 5, step=0.1),
        Integer("n", 1, 9),
        Categorical("c", ["x", "y"]),
    ]
)


@given(st.sampled_from(["a + b + n <= {}", "a + b == {}", "2*n - b >= {}"]), st.floats(1.2, 9))
def test_samples_meet_the_constraints_and_sit_on_the_dial(pattern, bound):
    _, region = parse_goal(SPACE, ["y"], None, [pattern.format(bound)], False)
    X = region.holding({"c": "y"}).sample(20, 0)
    assert len(X) >= 1
    for constraint in region.constraints:
        assert all((X @ weights <= limit + 1e-8).all() for weights, limit in constraint.sides())
    assert [round(b, 1) for b in X[:, 1].tolist()] == X[:, 1].tolist()
    assert torch.equal(SPACE.snap(X), X)
    assert (X[:, 3] == 1).all()


def test_a_constraint_that_only_fractions_meet_is_refused():
    with pytest.raises(ValueError, match="No setting meets"):
        parse_goal(SPACE, ["y"], None, ["2.2 <= n <= 2.8"], False)

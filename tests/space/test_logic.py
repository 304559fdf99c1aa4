"""Constraints with and, or, not, categories and remainders, against Python's own reading."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dkn import Categorical, DKNOptimizer, Integer, Real
from botorch_dkn.decision.parsing import parse_goal
from botorch_dkn.space import Space

SPACE = Space(
    [
        Categorical("solvent", ["water", "oil", "a or b"]),
        Categorical("batch", [16, 32, 64]),
        Categorical("dry", [False, True]),
        Integer("width", 1, 12),
        Integer("heads", 1, 4),
        Real("dose", 0.1, 2.5, values=[0.1, 0.25, 1, 2.5]),
    ]
)
EVERY = torch.tensor(
    [*itertools.product(range(3), range(3), range(2), range(1, 13), range(1, 5), SPACE[5].values)],
    dtype=torch.float64,
)[::7]
SETTINGS = SPACE.to_dicts(EVERY)
COMPARISONS = st.sampled_from(
    [
        "solvent == 'water'",
        '"a or b" != solvent',
        "batch == 32",
        "batch * heads <= 64",
        "batch > 16",
        "dry",
        "dry == False",
        "width % heads == 0",
        "width % 4 != 1",
        "2 < width <= 7",
        "width != 2 * heads",
        "dose < 1",
        "dose >= 0.25",
        "(width + heads) / 2 > dose",
    ]
)
LOGIC = st.recursive(
    COMPARISONS,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["and", "or"]), inner),
        inner.map("not {}".format),
        inner.map("({})".format),
    ),
    max_leaves=5,
)


def region_of(*texts, space=SPACE):
    return parse_goal(Space(space), ["y"], None, texts, False)[1]


@settings(max_examples=80)
@given(LOGIC)
def test_a_constraint_means_what_it_means_in_python(text):
    code = compile(text, "<constraint>", "eval")
    expected = [bool(eval(code, {}, setting)) for setting in SETTINGS]  # noqa: S307
    if any(expected):
        region = region_of(text)
        assert region.contains(EVERY).tolist() == expected
        assert region.contains(EVERY, logged=True).tolist() == expected


@given(st.lists(st.sampled_from([*SPACE.names, *"'()%!=<1 ", " and ", " or ", "not "]), max_size=9))
def test_any_text_gives_constraints_or_a_value_error(words):
    try:
        assert region_of("".join(words)).constraints
    except ValueError as error:
        assert str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("solvent == water", "quotation marks, as 'water'"),
        ("solvent != 'watre'", "Did you mean 'water'"),
        ("solvent + width <= 3", "computes with the category 'solvent'"),
        ("width == 'water'", "only be compared with a category"),
        ("width <= 3 or y <= 1", "on outcomes must be linear"),
        ("y <= 3 or y >= 5", "without `or`"),
        ("width <= 3 || heads >= 2", "and, or and not"),
        ("solvent in ('water', 'oil')", "and, or and not"),
        ("width or dry", "two formulas"),
        ("(width <= 3) + 1 <= 1", "no number"),
        ("dry or width <= 5%", "no percent sign"),
        ("width % heds == 0", "Did you mean 'heads'"),
        ("not " * 33 + "dry", "limit is 32"),
        ("dry or " * 150 + "dry", "limit is 1,000"),
        ("dry and not dry", "No setting meets"),
    ],
    ids=lambda text: text[:24],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        DKNOptimizer(None, space=SPACE, objective="y", constraints=[text])


def test_and_joins_constraints_on_outcomes_and_on_parameters():
    text = "heat <= 5 and width >= 3 and margin >= 1"
    goal, region = parse_goal(SPACE, ["y", "heat", "margin"], None, [text], False)
    assert goal.texts == ["heat <= 5", "margin >= 1"]
    assert region.contains(EVERY).tolist() == (EVERY[:, 3] >= 3).tolist()
    optimizer = DKNOptimizer(None, space=SPACE, objective="y", constraints=["wear and tear <= 5"])
    assert optimizer.outcomes == ["y", "wear and tear"]


def test_choices_that_are_no_numbers_equal_no_number():
    space = [Categorical("depth", [None, 3, 8]), Categorical("other", [8, None])]
    X = torch.cartesian_prod(torch.arange(3.0), torch.arange(2.0)).double()

    def kept(text):
        return X[region_of(text, space=space).contains(X)].long().tolist()

    assert kept("depth <= 5") == kept("depth == 3") == [[1, 0], [1, 1]]
    assert kept("depth != 3 and depth != 8") == kept("depth == None") == [[0, 0], [0, 1]]
    assert kept("depth == other") == [[0, 1], [2, 0]]


def test_a_remainder_allows_for_rounding():
    region = region_of("x % 0.1 == 0", space=[Real("x", 0, 1, step=0.05)])
    assert region.everything()[:, 0].tolist() == pytest.approx([i / 10 for i in range(11)])


@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
def test_the_search_finds_the_edge_of_a_forbidden_combination_in_a_large_space():
    space = [SPACE[0], Real("heat", 20, 100), Integer("width", 16, 4096), Integer("heads", 5, 16)]
    texts = ["solvent == 'water'", "solvent != 'water' or heat <= 60", "width % heads == 0"]
    optimizer = DKNOptimizer(None, space=space, constraints=texts)
    for _ in range(4):
        X = optimizer.ask(2)
        optimizer.tell(X, X[:, 1])
    X = optimizer.X
    assert (X[:, 0] == 0).all()
    assert (X[:, 2] % X[:, 3] == 0).all()
    assert 59.99 < X[:, 1].max() <= 60

"""What a prior says of its sources, and which of them a target resembles."""

import numpy as np
import pytest
import torch
from scipy.stats import spearmanr

from botorch_dkn import DKNOptimizer, DKNPrior, DKNWarning, SourceTask, meta_train
from botorch_dkn.prior.audit import Roster
from tests.helpers import FIXTURES, UNIT, bowl, bowl_tasks, facts_of, machine, machine_tasks, points


def test_it_lists_each_task_and_singles_out_the_odd_one(tmp_path):
    tasks, X = bowl_tasks(5), points(20, 9)
    tasks.insert(2, SourceTask(X, -bowl(X), name="rig 0", context={"rows": "many"}))
    meta_train(tasks, bounds=UNIT, steps=60, note="spring\ncampaign").save(tmp_path / "prior")
    prior = DKNPrior.load(tmp_path / "prior")
    table = prior.sources
    assert prior.note == "spring\ncampaign"
    assert list(table.index) == ["rig 0", "rig 1", "rig 0 (2)", "rig 2", "rig 3", "rig 4"]
    figures = [[len(task), task.Y.min().item(), task.Y.max().item()] for task in tasks]
    assert table[["rows", "lowest", "highest"]].to_numpy().tolist() == figures
    assert table["rows_"].dropna().to_dict() == {"rig 0 (2)": "many"}
    expected = spearmanr(-bowl(X)[:, 0], bowl(X, (0.7, 0.3))[:, 0]).statistic
    assert table["agreement"].iloc[2] == pytest.approx(expected, abs=0.1)
    assert table["agreement"].drop("rig 0 (2)").min() > 0.85


def test_tasks_of_pure_noise_do_not_agree():
    tasks = [SourceTask(points(40, seed), torch.randn(40, 1)) for seed in range(8)]
    assert abs(meta_train(tasks, bounds=UNIT, steps=60).sources["agreement"].mean()) < 0.2


def test_names_are_made_distinct():
    assert Roster.of(["a", "a (2)", "a", "a"], [{}] * 4).names == ("a", "a (2)", "a (3)", "a (4)")


def test_each_outcome_has_its_own_figures(rich_prior):
    loads = [task.Y[:, 1].max().item() for task in machine_tasks()]
    assert rich_prior["load"].sources["highest"].tolist() == loads
    assert list(rich_prior.sources)[4:] == rich_prior.context


@pytest.mark.parametrize(("shift", "nearest"), [(-0.12, range(4)), (0.12, range(12, 16))])
def test_trials_or_context_point_to_the_sources_that_are_alike(rich_prior, shift, nearest):
    by_trials, by_context = (
        DKNOptimizer(rich_prior),
        DKNOptimizer(rich_prior, context=facts_of(shift)),
    )
    assert by_trials.resemblance().tolist() == pytest.approx([1 / 16] * 16)
    by_trials.tell(X := points(8, 77), machine(X, shift))
    for found in (by_trials.resemblance(), by_context.resemblance()):
        assert list(found.index) == list(rich_prior.sources.index)
        assert found.sum() == pytest.approx(1)
        assert found.to_numpy().argmax() in nearest


def test_a_copy_of_a_source_is_told_from_its_neighbours_at_any_level_and_size():
    centres = [0.2, 0.35, 0.5, 0.65, 0.8]
    tasks = [SourceTask(X := points(25, i), bowl(X, (c, 0.5))) for i, c in enumerate(centres)]
    prior, X = meta_train(tasks, bounds=UNIT, steps=60), points(25, 99)
    for place, centre in enumerate(centres):
        for size, level in ((1, 0), (3, 20)):
            optimizer = DKNOptimizer(prior)
            optimizer.tell(X, size * bowl(X, (centre, 0.5)) + level)
            assert optimizer.resemblance().iloc[place] > 0.9


def test_sources_that_differ_only_in_level_are_told_apart():
    tasks = [SourceTask(X := points(25, i), bowl(X) + 0.2 * i) for i in range(5)]
    optimizer = DKNOptimizer(meta_train(tasks, bounds=UNIT, steps=60))
    optimizer.tell(X := points(8, 99), bowl(X) + 0.6)
    assert optimizer.resemblance().iloc[3] > 0.8


def test_sources_that_were_averaged_share_their_weight():
    centres = np.linspace(0.1, 0.9, 80)
    tasks = [SourceTask(X := points(12, i), bowl(X, (c, 0.5))) for i, c in enumerate(centres)]
    optimizer = DKNOptimizer(meta_train(tasks, bounds=UNIT, steps=60, members=2))
    optimizer.tell(X := points(10, 99), bowl(X, (0.8, 0.5)))
    found = optimizer.resemblance()
    assert (len(found), found.sum()) == (80, pytest.approx(1))
    assert found.nunique() <= 64
    assert found @ centres == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_older_priors_say_what_they_can(version):
    prior = DKNPrior.load(FIXTURES / f"prior-v{version}.safetensors")
    assert prior.note == ""
    assert prior.sources["rows"].isna().all()
    assert (prior.sources["lowest"] < prior.sources["highest"]).all()
    assert DKNOptimizer(prior).resemblance().sum() == pytest.approx(1)


def test_without_curves_or_a_prior_nothing_is_singled_out(paper_recipe_prior):
    assert DKNOptimizer(paper_recipe_prior).resemblance().tolist() == pytest.approx([0.1] * 10)
    assert DKNOptimizer(None, bounds=UNIT).resemblance().empty


def test_a_log_that_is_given_twice_is_pointed_out():
    first, second = bowl_tasks(2)
    part = SourceTask(first.X[5:].float(), first.Y[5:].float(), name="copy")
    with pytest.warns(DKNWarning, match="'rig 0' and 'copy' have the same trials"):
        meta_train([first, second, part], bounds=UNIT, steps=1)


def test_a_trust_that_fell_late_comes_with_its_early_value(prior):
    optimizer, X = DKNOptimizer(prior), points(90, 5)
    Y = bowl(X) + 0.05 * (12 * X[:, :1]).sin()
    optimizer.tell(X[:10], Y[:10])
    early = optimizer.trust
    optimizer.tell(X[10:], Y[10:])
    assert optimizer.trust < 0.5 < early
    assert f"({min(int(100 * early), 99)}% after the first 10 trials)" in optimizer.summary()

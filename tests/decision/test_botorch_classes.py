"""BoTorch's acquisition classes in each front, and in a run file."""

import json
import sys

import numpy as np
import optuna
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.sampling import SobolQMCNormalSampler

from botorch_dkn import DKNOptimizer, DKNWarning
from botorch_dkn.cli import main
from botorch_dkn.optuna import DKNSampler
from botorch_dkn.run.file import RUN, _opened
from tests.helpers import FIXTURES, UNIT, bowl, machine, points, steep_cost

X, POOL = points(4), points(300, 1)
SEEKING = [
    acq.LogExpectedImprovement,
    acq.UpperConfidenceBound,
    acq.qExpectedImprovement,
    acq.qLogNoisyExpectedImprovement,
    acq.qUpperConfidenceBound,
    qLowerBoundMaxValueEntropy,
    PathwiseThompsonSampling,
]


class Timid(acq.LogExpectedImprovement):
    """A subclass with an option of its own."""

    def __init__(self, model, weight, **kwargs):
        super().__init__(model, **kwargs)
        self.weight = weight

    def forward(self, X):
        return super().forward(X) - self.weight * X[:, 0, 0]


class Mean(acq.AcquisitionFunction):
    """One that BoTorch has no input constructor for, and that knows no direction."""

    def forward(self, X):
        return self.model.posterior(X).mean.view(-1)


def after_trials(prior, function, kind, options=None, **goal):
    optimizer = DKNOptimizer(prior, botorch_acqf_class=kind, botorch_acqf_options=options, **goal)
    optimizer.tell(X, function(X))
    return optimizer


@pytest.mark.parametrize("beta", [0.1, 400])
def test_the_choice_is_botorchs_own(warped_prior, beta):
    optimizer = after_trials(warped_prior, steep_cost, acq.UpperConfidenceBound, {"beta": beta})
    values = acq.UpperConfidenceBound(optimizer.model, beta, maximize=False)(POOL[:, None])
    assert torch.equal(optimizer.ask(candidates=POOL)[0], POOL[values.argmax()])


@pytest.mark.parametrize("kind", SEEKING)
def test_each_class_minimises_and_makes_batches(warped_prior, kind):
    batch = after_trials(warped_prior, steep_cost, kind).ask(3, candidates=POOL)
    assert len(batch.unique(dim=0)) == 3
    assert steep_cost(batch).min() < steep_cost(POOL).quantile(0.15)


@pytest.mark.parametrize("risk", [None, 0.05])
@pytest.mark.parametrize("kind", SEEKING)
def test_each_class_keeps_the_constraints_and_the_risk(rich_prior, kind, risk):
    goal = {"constraints": ["load <= 0.5", "b <= 0.6"], "risk": risk}
    optimizer = after_trials(rich_prior, machine, kind, **goal)
    batch = optimizer.ask(2, candidates=POOL)
    assert machine(batch)[:, 1].max() < 0.51  # the optimum without the constraint has 0.68
    assert batch[:, 1].max() <= 0.6
    assert optimizer.predict(batch)["chance_within_limits"].min() >= (0.95 if risk else 0.4)


def test_a_search_without_a_pool_ends_at_the_constraint(rich_prior):
    optimizer = after_trials(rich_prior, machine, acq.PosteriorMean, constraints="load <= 0.5")
    assert optimizer.ask()[0, 0] == pytest.approx(0.5, abs=0.02)


def test_an_outcome_that_the_goal_leaves_out_need_not_be_told(rich_prior):
    optimizer = DKNOptimizer(
        rich_prior, botorch_acqf_class=Timid, botorch_acqf_options={"weight": 1e9}
    )
    optimizer.tell(X, {"y": bowl(X)[:, 0]})
    assert optimizer.ask()[0, 0] < 0.01


def test_a_one_shot_class_chooses_from_the_pool(prior):
    optimizer = after_trials(prior, bowl, acq.qKnowledgeGradient, {"num_fantasies": 2})
    assert (optimizer.ask(candidates=POOL) == POOL).all(-1).any()


def test_several_objectives_need_a_class_for_them(rich_prior):
    front, goal = qLogNoisyExpectedHypervolumeImprovement, {"objective": "y, -load"}
    x = after_trials(rich_prior, machine, front, {"ref_point": [0, -1]}, **goal).ask(
        candidates=POOL
    )
    assert x[0, 0] < 0.7 and abs(x[0, 1] - 0.33) < 0.15  # the front is at b = 0.33, up to a = 0.68
    with pytest.raises(ValueError, match="not for 2 objectives"):
        DKNOptimizer(rich_prior, botorch_acqf_class=acq.qLogExpectedImprovement, **goal).ask()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("qLogNEI", None, "subclass of AcquisitionFunction"),
        (acq.UpperConfidenceBound, {"betta": 1}, "Did you mean 'beta'"),
        (acq.UpperConfidenceBound, {"maximize": False}, "cannot set the direction"),
        (Mean, None, "cannot be told to minimise"),
    ],
)
def test_a_mistake_is_named_before_any_trial(warped_prior, kind, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DKNOptimizer(warped_prior, botorch_acqf_class=kind, botorch_acqf_options=options).ask()


def test_options_without_a_class_are_pointed_out(prior):
    with pytest.warns(DKNWarning, match="needs botorch_acqf_class"):
        DKNOptimizer(prior, botorch_acqf_options={"beta": 1})


@pytest.mark.parametrize("with_prior", [True, False])
def test_the_sampler_makes_the_optimizers_trials(prior, with_prior):
    options = {"botorch_acqf_class": Timid, "botorch_acqf_options": {"weight": np.float32(30)}}
    given = prior if with_prior else None
    study = optuna.create_study(direction="maximize", sampler=DKNSampler(given, **options))
    optimizer = DKNOptimizer(given, bounds=UNIT, **options)
    for x in X:
        study.enqueue_trial(dict(zip(("x0", "x1"), x.tolist(), strict=True)))

    def objective(trial):
        return float(bowl(X.new_tensor([trial.suggest_float(name, 0, 1) for name in ("x0", "x1")])))

    study.optimize(objective, len(X) + 1)
    optimizer.tell(X, bowl(X))
    assert list(study.trials[-1].params.values()) == pytest.approx(optimizer.ask()[0], abs=1e-4)


def test_a_run_file_brings_back_one_of_botorchs_classes(prior, tmp_path):
    options = {"best_f": torch.tensor(0.5, dtype=torch.float64), "eta": np.float64(0.01)}
    optimizer = after_trials(prior, bowl, acq.qLogExpectedImprovement, options)
    optimizer.save(path := tmp_path / "run.dkn")
    assert torch.equal(DKNOptimizer.load(path).ask(2), optimizer.ask(2))


def test_a_run_file_asks_for_any_other_class_and_for_objects(prior, tmp_path):
    optimizer = after_trials(prior, bowl, Timid, {"weight": 30})
    optimizer.save(path := tmp_path / "run.dkn")
    optimizer.save(path)
    with pytest.raises(ValueError, match=r"'Timid'.*load\(path, botorch_acqf_class"):
        DKNOptimizer.load(path)
    assert torch.equal(DKNOptimizer.load(path, botorch_acqf_class=Timid).ask(), optimizer.ask())

    assert main(["status", str(path)]) == 0 != main(["suggest", str(path)])
    with pytest.warns(DKNWarning, match="now Mean, in place of Timid"):
        DKNOptimizer.load(path, botorch_acqf_class=Mean)
    with pytest.warns(DKNWarning, match="'weight' has another value"):
        DKNOptimizer.load(path, botorch_acqf_class=Timid, botorch_acqf_options={"weight": 1})

    options = {"sampler": SobolQMCNormalSampler(torch.Size([16]), seed=1)}
    optimizer = after_trials(prior, bowl, acq.qLogExpectedImprovement, options)
    optimizer.save(path)
    with pytest.raises(ValueError, match=r"'sampler'.*load\(path, botorch_acqf_options"):
        DKNOptimizer.load(path)
    assert torch.equal(DKNOptimizer.load(path, botorch_acqf_options=options).ask(), optimizer.ask())
    assert options["sampler"].base_samples is None


def test_a_file_cannot_make_anything_be_imported(tmp_path):
    with _opened(FIXTURES / "run-v3.dkn") as (metadata, tensors):
        setup = json.loads(metadata["setup"])
    setup["botorch_acqf"]["name"] = "this.s"
    (path := tmp_path / "run.dkn").write_bytes(
        RUN.pack(metadata | {"setup": json.dumps(setup)}, tensors)
    )
    with pytest.raises(ValueError, match="not one of BoTorch's own"):
        DKNOptimizer.load(path)
    assert "this" not in sys.modules


def test_version_3_opens_with_its_class():
    setup = DKNOptimizer.load(FIXTURES / "run-v3.dkn")._run.setup
    assert setup.botorch_acqf_class is acq.qUpperConfidenceBound
    assert setup.botorch_acqf_options == {"beta": 2.5}

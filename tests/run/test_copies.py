"""An optimiser shares nothing with what it hands out, and can be copied at any moment."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement

from botorch_dkn import DKNOptimizer
from botorch_dkn.ax import as_optimizer
from tests.ax.helpers import client_for, height, run
from tests.helpers import SQUARE, bowl, facts_of, in_weather, machine, points

POOL = points(60, 1)
COPIES = [copy.copy, copy.deepcopy, lambda optimizer: pickle.loads(pickle.dumps(optimizer))]
OPTIONS = {
    "no prior": {"prior": None, "space": SQUARE, "objective": "y", "constraints": "load <= 0.6"},
    "refitted": {"retrain": True, "context": facts_of(0.0)},
    "guarded": {"constraints": ["load <= 0.6", "a * b <= 0.3"], "risk": 0.3, "drift": True},
    "botorch": {"botorch_acqf_class": qLogNoisyExpectedImprovement},
}


def assert_copies_agree(optimizer, **options):
    copies = [make(optimizer) for make in COPIES]
    X = optimizer.ask(**options)
    for each in copies:
        assert torch.equal(each.ask(**options), X)
        assert each.trials.equals(optimizer.trials)
    return X


@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_a_copy_goes_on_as_the_original_does(rich_prior, name):
    optimizer = DKNOptimizer(**{"prior": rich_prior} | OPTIONS[name])
    optimizer.tell(X := 0.5 * points(3), machine(X))
    for failed in (True, False):
        X = assert_copies_agree(optimizer, candidates=POOL)
        optimizer.tell(X, machine(X) * (torch.nan if failed else 1))
        optimizer.advice(0.1, candidates=POOL), optimizer.model.posterior(X)
    assert_copies_agree(optimizer, candidates=POOL)


def test_so_does_one_with_conditions_and_one_of_an_ax_experiment(weather_prior, prior):
    optimizer, X = DKNOptimizer(weather_prior), weather_prior.space.sample(5, 0)
    optimizer.tell(X, in_weather(X).index_fill(0, torch.tensor([0]), torch.nan))
    optimizer.recommend(), optimizer.ask(candidates=weather_prior.space.sample(20, 1))
    assert_copies_agree(optimizer, candidates=weather_prior.space.sample(20, 2))
    run(client := client_for(prior), height, 2)
    assert_copies_agree(as_optimizer(client), candidates=POOL)


@pytest.mark.parametrize("with_prior", [True, False])
def test_what_is_handed_out_or_in_can_be_changed_freely(prior, with_prior):
    def built():
        given = {"X": points(5), "Y": bowl(points(5))}
        optimizer = DKNOptimizer(prior if with_prior else None, space=SQUARE, retrain=with_prior)
        optimizer.tell(**given)
        return optimizer, [*given.values(), optimizer.ask(candidates=POOL)]

    (optimizer, tensors), (untouched, _) = built(), built()
    model, task, table = optimizer.model, optimizer.to_task(), optimizer.trials
    tensors += [optimizer.X, optimizer.Y, optimizer.pending, optimizer.best[0], *optimizer.pareto]
    tensors += [optimizer.recommend()[0], optimizer.space.bounds, task.X, task.Y]
    tensors += [*model.train_inputs, model.train_targets, *model.state_dict().values()]
    for tensor in tensors:
        tensor.zero_()
    table.iloc[:, 2:5] = 0.0
    assert optimizer.trials.equals(untouched.trials)
    assert optimizer.predict(POOL).equals(untouched.predict(POOL))
    assert torch.equal(*(each.model.posterior(POOL).mean for each in (optimizer, untouched)))

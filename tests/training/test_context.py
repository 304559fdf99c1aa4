"""Context: it helps, it is doubted, and it is checked."""

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import DKNModel, DKNOptimizer, DKNPrior, DKNWarning, SourceTask, meta_train
from botorch_dkn.prior import learned_by
from botorch_dkn.prior.variables import Variable
from tests.helpers import SQUARE, facts_of, machine, machine_tasks, points, tune

POOL = points(400)


def error(prior, shift, context, outcome="y"):
    forecast = DKNOptimizer(prior, context=context).predict(POOL)[outcome]
    return abs(forecast - machine(POOL, shift)[:, prior.outcomes.index(outcome)].numpy()).mean()


@pytest.mark.parametrize("outcome", ["y", "load"])
def test_facts_improve_every_outcomes_forecast(rich_prior, outcome):
    told, blind = (
        np.mean([error(rich_prior, s, facts_of(s) if tell else {}, outcome) for s in (-0.1, 0.1)])
        for tell in (True, False)
    )
    assert told < 0.6 * blind


def test_the_fact_that_matters_is_found_and_others_may_be_missing(rich_prior):
    relevance = learned_by(rich_prior).outcomes[0].context.relevance.tolist()
    assert rich_prior.context[int(np.argmax(relevance))] == "payload"
    alone = {"payload": facts_of(0.1)["payload"], "site": None}
    assert error(rich_prior, 0.1, alone) < 0.7 * error(rich_prior, 0.1, {})


def test_without_facts_the_prior_is_the_one_trained_without_context():
    tasks = machine_tasks(5, 12)
    priors = [
        meta_train(
            [SourceTask(t.X, t.Y[:, 0], context=t.context if keep else None) for t in tasks],
            steps=10,
        )
        for keep in (True, False)
    ]
    told, blind = (DKNOptimizer(prior).predict(POOL[:5]) for prior in priors)
    assert told.equals(blind)


def test_a_few_trials_overrule_wrong_facts(rich_prior):
    optimizer = DKNOptimizer(rich_prior, context=facts_of(0.1))
    assert tune(optimizer, lambda X: machine(X, -0.1), 4) > 0.99


@pytest.mark.parametrize("change", [{"payload": 1e3}, {"site": "moon"}])
def test_a_new_value_gives_one_warning_and_a_wider_forecast(rich_prior, change):
    def width(context):
        model = DKNModel(POOL[:0], POOL[:0, :1], prior=rich_prior, context=context)
        return model.posterior(POOL[:50]).variance.mean()

    with pytest.warns(DKNWarning, match="is new for") as caught:
        wide = width(facts_of(0.0) | change)
    assert len(caught) == 1
    assert wide > 1.1 * width(facts_of(0.0))


def test_context_survives_the_file_and_joins_the_history(rich_prior, tmp_path):
    rich_prior.save(tmp_path / "prior")
    runs = [
        DKNOptimizer(p, context=facts_of(0.05))
        for p in (rich_prior, DKNPrior.load(tmp_path / "prior"))
    ]
    assert runs[0].predict(POOL[:3]).to_numpy() == pytest.approx(
        runs[1].predict(POOL[:3]).to_numpy()
    )
    task = runs[0].to_task()
    assert (task.context, task.outcomes, task.space) == (
        facts_of(0.05),
        ["y", "load"],
        tuple(SQUARE),
    )


def test_more_facts_than_sources_do_no_harm():
    rng = np.random.default_rng(0)

    def idle():
        return {f"fact {i}": rng.normal() for i in range(20)}

    tasks = [SourceTask(t.X, t.Y[:, 0], outcome="y", context=idle()) for t in machine_tasks(6)]
    prior = meta_train(tasks, steps=100)
    middle = {name: np.median([t.context[name] for t in tasks]) for name in prior.context}
    assert tune(DKNOptimizer(prior, context=middle), lambda X: machine(X)[:, 0], 4) > 0.99


@given(st.lists(st.floats(0.1, 1e3), min_size=3, max_size=9, unique=True), st.floats(1e-6, 1e6))
def test_a_facts_unit_does_not_matter(values, factor):
    values = [round(value, 1) for value in values]
    facts = [Variable.learn("mass", [f * value for value in values]) for f in (1, factor)]
    a, b = (fact.encode(f * values[0])[0] for fact, f in zip(facts, (1, factor), strict=True))
    assert a == pytest.approx(b, abs=1e-6)


def test_bad_facts_are_explained(rich_prior, prior):
    for given_prior, context, message in [
        (rich_prior, {"paylod": 1}, "Did you mean 'payload'.*'site'"),
        (rich_prior, {"payload": "heavy"}, "Give a number"),
        (rich_prior, {"payload": torch.ones(2)}, "one finite number"),
        (rich_prior, [1.0], "values by name"),
        (prior, {"payload": 1}, "trained without context"),
    ]:
        with pytest.raises(ValueError, match=message):
            DKNOptimizer(given_prior, context=context)


@pytest.mark.parametrize("flow", [0.3, 3.7])
def test_context_that_fixes_the_optimum_is_followed_all_the_way(flow):
    tasks = [
        SourceTask(X := points(16, i, d=1), 2 + (X - 0.2 - 0.15 * f) ** 2, context={"flow": f})
        for i, f in enumerate(np.linspace(0, 4, 24))
    ]
    prior = meta_train(tasks, bounds=[[0], [1]], minimize=True, steps=150)
    first = DKNOptimizer(prior, context={"flow": flow}).ask().item()
    assert first == pytest.approx(0.2 + 0.15 * flow, abs=0.03)


@pytest.mark.parametrize("shift", [-0.1, 0.1])
def test_context_puts_its_weight_on_curves_with_the_same_optimum(rich_prior, shift):
    run = DKNOptimizer(rich_prior["y"], context=facts_of(shift))
    mixture = run._run.models.outcomes[0].mixture
    curves = mixture.prior(POOL).curves @ mixture.kinds.means.flatten(0, 1).T
    near = (POOL[curves.argmax(0), 1] - (0.33 + 2 * shift)).abs() < 0.1
    assert near.double().mean() < 0.6
    assert mixture.log_weights.flatten().exp()[near].sum() > 0.9


def test_the_regression_is_a_gaussian_process_over_tasks(rich_prior):
    model = learned_by(rich_prior).outcomes[0].context
    stated = model.variables.encode(facts_of(0.05))
    Z, owners = torch.cat([model.inputs, stated.values[None]]), model.variables.owners
    kernel = gpytorch.kernels.MaternKernel(2.5).double()
    kernel.lengthscale = 1.0
    for column, group in ((0, 0), (2, 1)):
        points_, (a, b, noise) = (
            Z * model.log_inverse_lengths[group, owners].exp(),
            model.log_variances[:, column].exp(),
        )
        K = 1 + a * points_ @ points_.T + b * kernel(points_).to_dense() + noise * torch.eye(len(Z))
        gain = torch.linalg.solve(K[:-1, :-1], K[:-1, -1])
        mean, variance = (part[column].item() for part in model.predict(stated))
        spread = model.spread[column].item()
        assert mean == pytest.approx(
            (model.center[column] + spread * gain @ model.scores[:, column]).item(), abs=1e-6
        )
        assert variance == pytest.approx(
            spread**2 * (K[-1, -1] - gain @ K[:-1, -1]).item(), rel=1e-3
        )


def test_a_new_context_is_not_said_to_widen_forecasts_if_its_effect_was_not_learned():
    prior = meta_train(machine_tasks()[:2], steps=5)
    with pytest.warns(DKNWarning, match="has not learned what the context does"):
        DKNOptimizer(prior, context=facts_of(0.5))

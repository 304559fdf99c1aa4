"""Scripts that were written for `SingleTaskGP`: conditioning, warps, states and common recipes."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.risk_measures import CVaR
from botorch.cross_validation import loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_dkn import DKNModel
from botorch_dkn.prior.kernel import correlation
from tests.helpers import UNIT, bowl, machine, points, steep_cost
from tests.model.test_botorch import LEARNING, SEARCH

X, NEW = points(8, 50), points(5, 51)


def same(a, b):
    first, second = (model.posterior(NEW) for model in (a, b))
    pairs = (first.mean, second.mean), (first.variance, second.variance)
    return all(torch.allclose(*pair, rtol=1e-4, atol=1e-9) for pair in pairs)


def fitted(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.mark.parametrize("known", [False, True])
def test_conditioning_trial_by_trial_gives_the_model_built_anew(prior, warped_prior, known):
    Y = torch.cat([50 - 20 * bowl(X), 3 * steep_cost(X)], dim=1)
    Yvar = torch.full_like(Y, 0.01 if known else torch.nan)

    def built(n):
        columns = zip(Y[:n].split(1, 1), Yvar[:n].split(1, 1), (prior, warped_prior), strict=True)
        return ModelListGP(*(DKNModel(X[:n], y, v, prior=p) for y, v, p in columns))

    both = built(0)
    for i in range(len(X)):
        noise = {"noise": Yvar[i, None]} if known else {}
        both = both.condition_on_observations([X[i, None]] * 2, Y[i, None], **noise)
    assert same(both, built(len(X)))
    first = built(0).models[0]
    assert first.condition_on_observations(X, (30 * X[:, :1]).sin()).trust < 0.5
    assert (
        first.condition_on_observations(X, (30 * X[:, :1]).sin(), revise=False).trust == first.trust
    )


def test_what_reaches_past_the_posterior_heeds_the_warp(warped_prior):
    Y = steep_cost(X)
    model = DKNModel(X, Y, (0.01 * Y) ** 2, prior=warped_prior)
    assert model.outcome_transform.units.warp.sign
    assert torch.allclose(loo_cv(model).posterior.mean.view(-1, 1), Y, rtol=0.5)
    noisy = acq.analytic.LogNoisyExpectedImprovement(model, X, maximize=False)
    exact = acq.LogExpectedImprovement(model, Y.min(), maximize=False)
    near = torch.tensor([[[0.68, 0.33]]], dtype=torch.float64)
    assert noisy(near).item() == pytest.approx(exact(near).item(), abs=0.2)
    assert noisy(X[Y.argmax(), None, None]).exp() < 1e-6
    paths = draw_matheron_paths(model, torch.Size([500]))(NEW)
    assert torch.allclose(paths.median(0).values, model.posterior(NEW).mean[:, 0], rtol=0.1)
    samplers = ListSampler(*(SobolQMCNormalSampler(torch.Size([3])) for _ in range(2)))
    mask = torch.tensor([[False, True]])
    fantasy = ModelListGP(model, model).fantasize(NEW[None, :1], samplers, evaluation_mask=mask)
    assert torch.allclose(fantasy.posterior(NEW).mean[0, 0, :, :1], model.posterior(NEW).mean)


LOWER = {"posterior_transform": ScalarizedPosteriorTransform(-torch.ones(1, dtype=torch.float64))}
MINIMISING = {
    "LogEI": lambda m: acq.LogExpectedImprovement(m, steep_cost(X).min(), maximize=False),
    "PI": lambda m: acq.ProbabilityOfImprovement(m, steep_cost(X).min(), maximize=False),
    "UCB": lambda m: acq.UpperConfidenceBound(m, 0.2, maximize=False),
    "qLogEI": lambda m: acq.qLogExpectedImprovement(m, -steep_cost(X).min(), **LOWER),
    "qLogNEI": lambda m: acq.qLogNoisyExpectedImprovement(m, X, **LOWER),
    "qUCB": lambda m: acq.qUpperConfidenceBound(m, 0.2, **LOWER),
}


@pytest.mark.parametrize("name", MINIMISING)
def test_each_acquisition_improves_on_the_trials_under_a_warp(warped_prior, name):
    function = MINIMISING[name](DKNModel(X, steep_cost(X), prior=warped_prior))
    assert steep_cost(optimize_acqf(function, UNIT, q=1, **SEARCH)[0]) < steep_cost(X).min()


@pytest.mark.parametrize("name", LEARNING)
def test_each_lookahead_has_true_gradients_under_a_warp(warped_prior, name):
    function = LEARNING[name](DKNModel(X, steep_cost(X), prior=warped_prior))
    q = function.get_augmented_q_batch_size(1) if name in ("KG", "lookahead") else 1
    assert torch.autograd.gradcheck(function, points(q, 7)[None].requires_grad_(), atol=1e-3)


def test_a_state_carries_its_units_and_an_older_one_does_no_harm(warped_prior):
    def built(n):
        return DKNModel(X[:n], 300 * steep_cost(X[:n]) + 50, prior=warped_prior)

    full, empty, newer = built(8), built(0), built(8)
    empty.load_state_dict(full.state_dict())
    assert same(empty.condition_on_observations(X, 300 * steep_cost(X) + 50, revise=False), full)
    newer.load_state_dict(built(1).state_dict())
    assert same(newer, full)
    state = fitted(full).state_dict()
    del state["weighed_by"], state["outcome_transform.warp"]  # as earlier releases wrote it
    newer.load_state_dict(state)
    assert same(newer, full)


def test_transforms_are_taken_or_explained(prior):
    usual = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
    assert same(DKNModel(X, bowl(X), prior=prior, **usual), DKNModel(X, bowl(X), prior=prior))
    late = ChainedInputTransform(scale=Normalize(2), shake=InputPerturbation(NEW))
    for refused in ({"outcome_transform": Log()}, {"input_transform": late}):
        with pytest.raises(ValueError, match="Leave it out"):
            DKNModel(X, bowl(X), prior=prior, **refused)


def loop(prior, propose, rounds=2, **options):
    """The usual script, which warm-starts each fit from the last. It returns the new trials."""
    seen, states = points(3), [None, None]
    for _ in range(rounds):
        outcomes = zip(machine(seen).split(1, 1), prior.outcomes, strict=True)
        models = [DKNModel(seen, y, prior=prior[name], **options) for y, name in outcomes]
        for model, state in zip(models, states, strict=True):
            if state:
                model.load_state_dict(state)
        states = [fitted(model).state_dict() for model in models]
        seen = torch.cat([seen, propose(models, seen)])
    return seen[3:]


def best_of(function, q):
    return optimize_acqf(function, UNIT, q=q, **SEARCH)[0]


def test_constrained_batches(rich_prior):
    goal = {"objective": LinearMCObjective(UNIT.new_tensor([1, 0]))}
    goal["constraints"] = [lambda Y: Y[..., 1] - 0.5]
    function = acq.qLogNoisyExpectedImprovement
    Y = machine(loop(rich_prior, lambda m, X: best_of(function(ModelListGP(*m), X, **goal), 2)))
    assert Y[Y[:, 1] <= 0.501, 0].max() > 0.8  # the constrained optimum is 0.87


def test_several_objectives(rich_prior):
    function = qLogNoisyExpectedHypervolumeImprovement
    found = loop(rich_prior, lambda m, X: best_of(function(ModelListGP(*m), [0.0, 0.0], X), 2))
    assert found[:, 0].max() > 0.9  # the front is at b = 0.33, from a = 0.68 to 1
    assert (found[found[:, 0] > 0.68, 1] - 0.33).abs().min() < 0.08


def test_a_risk_measure_under_input_perturbation(rich_prior):
    def propose(models, seen):
        worst = CVaR(alpha=0.5, n_w=len(NEW))
        return best_of(acq.qLogNoisyExpectedImprovement(models[0], seen, objective=worst), 1)

    shaken = InputPerturbation(0.1 * (NEW - 0.5))
    assert bowl(loop(rich_prior, propose, input_transform=shaken)).max() > 0.95


def test_a_trust_region(rich_prior):
    def propose(models, seen):
        near = (seen[bowl(seen).argmax()] + 0.4 * (points(200, len(seen)) - 0.5)).clamp(0, 1)
        return MaxPosteriorSampling(models[0], replacement=False)(near, 2)

    assert bowl(loop(rich_prior, propose, 3)).max() > 0.97


def test_shared_baseline_points_change_neither_values_nor_gradients(prior):
    model, new = DKNModel(X, bowl(X), prior=prior), points(6, 1).view(3, 2, 2).requires_grad_()

    def covariance(first, rest):
        return model.posterior(torch.cat([first, rest], 1)).distribution.covariance_matrix

    first = NEW.expand(3, -1, -1)
    alone = model.posterior(torch.cat([NEW, new[2].detach()])).distribution.covariance_matrix
    assert torch.allclose(covariance(first, new)[2], alone, atol=1e-12)
    assert torch.autograd.gradcheck(covariance, (first, new))
    assert torch.autograd.gradcheck(covariance, (first.clone().requires_grad_(), new))


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_the_materns_slope_matches_finite_differences(nu):
    squared = (0.1 + points(4)).requires_grad_()
    assert torch.autograd.gradcheck(correlation, (squared, nu))
    assert torch.autograd.gradgradcheck(correlation, (squared, nu))

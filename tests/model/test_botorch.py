"""DKNModel under BoTorch's stock acquisition functions, optimisers and tools."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_dkn import DKNModel
from tests.helpers import MIXED, UNIT, bowl, mixed_costs, points

X = points(3)
BEST, SEARCH = bowl(X).max(), {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 25}}
SEEKING = {
    "LogEI": lambda m: acq.LogExpectedImprovement(m, BEST),
    "UCB": lambda m: acq.UpperConfidenceBound(m, 1.0),
    "qLogEI": lambda m: acq.qLogExpectedImprovement(m, BEST, X_pending=points(1, 5)),
    "qLogNEI": lambda m: acq.qLogNoisyExpectedImprovement(m, X),
    "pathwise": PathwiseThompsonSampling,
}
LEARNING = {
    "KG": lambda m: acq.qKnowledgeGradient(m, num_fantasies=4),
    "lookahead": lambda m: acq.qMultiStepLookahead(m, batch_sizes=[1, 1], num_fantasies=[2, 2]),
    "GIBBON": lambda m: qLowerBoundMaxValueEntropy(m, points(100, 1)),
    "NIPV": lambda m: acq.qNegIntegratedPosteriorVariance(m, points(20, 1)),
}


@pytest.fixture
def model(prior):
    return DKNModel(X, bowl(X), prior=prior)


@pytest.mark.parametrize("name", SEEKING)
def test_an_acquisition_leads_near_the_optimum(model, name):
    x, _ = optimize_acqf(SEEKING[name](model), UNIT, q=1, **SEARCH)
    assert bowl(x) > 0.9


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("name", LEARNING)
def test_a_lookahead_has_true_gradients_and_can_be_optimised(prior, name, known):
    model = DKNModel(X, bowl(X), torch.full((3, 1), 0.01) if known else None, prior=prior)
    function = LEARNING[name](model)
    q = function.get_augmented_q_batch_size(1) if name in ("KG", "lookahead") else 1
    assert torch.autograd.gradcheck(function, points(q, 7)[None].requires_grad_(), atol=1e-4)
    x, value = optimize_acqf(function, UNIT, q=q if name == "lookahead" else 1, **SEARCH)
    assert x.shape == (1, 2)
    assert value >= function(points(q, 7)[None]) - 1e-6


def test_acquisitions_run_without_data(prior):
    model = DKNModel(X[:0], X[:0, :1], prior=prior)
    x, _ = optimize_acqf(acq.qSimpleRegret(model), UNIT, q=2, **SEARCH)
    assert bowl(x).max() > 0.9
    assert optimize_acqf(LEARNING["KG"](model), UNIT, q=1, **SEARCH)[1] > 0.7


def test_discrete_and_mixed_optimisers(mixed_prior):
    seen = MIXED.sample(4, 0)
    model = DKNModel(seen, mixed_costs(seen), prior=mixed_prior)
    function = acq.LogExpectedImprovement(model, mixed_costs(seen).min(), maximize=False)
    modes = [{1: 12.0, 2: float(mode)} for mode in range(3)]
    for x, _ in (
        optimize_acqf_discrete(function, 1, MIXED.sample(500, 1)),
        optimize_acqf_mixed(function, MIXED.bounds, 1, fixed_features_list=modes, **SEARCH),
    ):
        assert mixed_costs(x) < 1.3


def test_thompson_and_pathwise_samples_follow_the_posterior(model):
    assert bowl(MaxPosteriorSampling(model)(points(600, 1), 4)).min() > 0.8
    new = points(5, 2)
    samples, posterior = draw_matheron_paths(model, torch.Size([2000]))(new), model.posterior(new)
    deviation = posterior.variance[:, 0].sqrt()
    assert ((samples.mean(0) - posterior.mean[:, 0]).abs() < 0.15 * deviation).all()
    assert torch.allclose(samples.std(0), deviation, rtol=0.25)


def test_a_list_of_models_with_hypervolume_and_fantasies(prior, model):
    both = ModelListGP(model, DKNModel(X, bowl(X, (0.8, 0.2)), prior=prior))
    function = qLogNoisyExpectedHypervolumeImprovement(both, [0.0, 0.0], X)
    x, _ = optimize_acqf(function, UNIT, q=1, **SEARCH)
    assert bowl(x, (0.74, 0.27)) > 0.9
    fantasy = both.fantasize(x, SobolQMCNormalSampler(torch.Size([3])))
    assert (fantasy.posterior(x).variance < both.posterior(x).variance).all()


def test_cross_validation(prior):
    folds = gen_loo_cv_folds(points(8), bowl(points(8)))
    result = batch_cross_validation(
        DKNModel, ExactMarginalLogLikelihood, folds, model_init_kwargs={"prior": prior}
    )
    assert (result.posterior.mean - result.observed_Y).abs().max() < 0.1


NOISY = {
    "LogNEI": lambda m: acq.analytic.LogNoisyExpectedImprovement(m, X.float(), 4),
    "qLogNEI": lambda m: acq.qLogNoisyExpectedImprovement(m, X.float()),
    "qLogEI": lambda m: acq.qLogExpectedImprovement(m, 0.9),
    "PI": lambda m: acq.ProbabilityOfImprovement(m, 0.9),
    "qUCB": lambda m: acq.qUpperConfidenceBound(m, 1.0),
    "GIBBON": lambda m: qLowerBoundMaxValueEntropy(m, points(100, 1).float()),
    "NIPV": lambda m: acq.qNegIntegratedPosteriorVariance(m, points(20, 1).float()),
} | {name: (SEEKING | LEARNING)[name] for name in ("UCB", "pathwise", "KG")}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", NOISY)
def test_float32_works_wherever_it_does_for_a_single_task_gp(prior, name):
    data = X.float(), bowl(X).float(), torch.full((3, 1), 0.01)
    for model in (SingleTaskGP(*data), DKNModel(*data, prior=prior)):
        x, value = optimize_acqf(NOISY[name](model), UNIT.float(), q=1, **SEARCH)
        assert x.dtype == torch.float32
        assert value.isfinite()

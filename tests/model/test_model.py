"""DKNModel against dense linear algebra, finite differences and plain GPyTorch."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from botorch_dkn import Categorical, DKNModel, DKNWarning, Real, SourceTask, meta_train
from botorch_dkn.prior import learned_by
from botorch_dkn.prior.file import to_bytes
from botorch_dkn.prior.kernel import matern
from tests.helpers import MIXED, UNIT, bowl, bowl_tasks, dense_kernel, mixed_costs, points


def build(prior, n, variance=None):
    X = points(n)
    Yvar = None if variance is None else torch.full((n, 1), variance, dtype=torch.float64)
    return DKNModel(X, bowl(X), Yvar, prior=prior)


def moments(model, X, **options):
    normal = model.posterior(X, **options).distribution
    return normal.mean.detach().numpy(), normal.covariance_matrix.detach().numpy()


def conditioned(mean, covariance, y, noise):
    """The textbook formula, given that the first len(y) variables were seen with noise."""
    n = len(y)
    gain = np.linalg.solve(covariance[:n, :n] + noise * np.eye(n), covariance[:n, n:]).T
    return mean[n:] + gain @ (y - mean[:n]), covariance[n:, n:] - gain @ covariance[:n, n:]


def fit(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_the_matern_kernel_is_gpytorchs(nu):
    kernel = gpytorch.kernels.MaternKernel(nu).double()
    kernel.lengthscale = 1.0
    a, b = points(6).requires_grad_(), points(4, 1)
    assert torch.allclose(matern(a, b, nu), kernel(a, b).to_dense(), atol=1e-7)
    assert torch.autograd.gradcheck(lambda x: matern(x, x, nu), a, atol=1e-6)
    stacked = points(12, 2).view(3, 4, 2).requires_grad_()
    for pair in ((a, stacked), (stacked, a), (a, b), (b, a)):
        assert torch.autograd.gradcheck(lambda x, y: matern(x, y, nu), pair, atol=1e-6)


def test_the_papers_recipe_is_the_plain_gpytorch_model(paper_recipe_prior):
    network = learned_by(paper_recipe_prior).outcomes[0].network
    weights = {name: weight[0] for name, weight in network.weights.items()}

    def latent(X):
        hidden = 2 * X - 1
        for i in range(4):
            hidden = (hidden @ weights[f"weight{i}"] + weights[f"bias{i}"]).relu()
        return hidden @ weights["weight4"] + weights["bias4"]

    class Plain(gpytorch.models.ExactGP):
        def forward(self, X):
            mean = weights["constant"][0].expand(len(X))
            return gpytorch.distributions.MultivariateNormal(mean, kernel(latent(X)))

    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5)).double()
    kernel.outputscale = weights["outputscale"].exp().squeeze()
    kernel.base_kernel.lengthscale = weights["lengthscale"].exp()
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = weights["noise"].exp()[0] + 1e-4
    y = torch.cat([task.Y for task in bowl_tasks()])
    low, span, X, new = y.min(), y.max() - y.min(), points(7), points(5, 1)
    expected = Plain(X, (bowl(X)[:, 0] - low) / span, likelihood).eval()(new)
    mean, covariance = moments(build(paper_recipe_prior, 7), new)
    assert mean == pytest.approx((low + span * expected.mean).detach().numpy(), abs=1e-6)
    assert covariance == pytest.approx(
        (span**2 * expected.covariance_matrix).detach().numpy(), abs=1e-6
    )


@given(n=st.integers(1, 12), seed=st.integers(1, 1000), variance=st.sampled_from([None, 0.01]))
def test_the_posterior_is_the_dense_formula(prior, n, seed, variance):
    model, new = build(prior, n, variance), points(4, seed)
    center, scale = model.outcome_transform.means.item(), model.outcome_transform.stdvs.item()
    joint = model.forward(torch.cat([points(n), new]))
    mean, covariance = conditioned(
        center + scale * joint.mean.detach().numpy(),
        scale**2 * joint.covariance_matrix.detach().numpy(),
        bowl(points(n))[:, 0].numpy(),
        variance or scale**2 * model.likelihood.noise.item(),
    )
    assert moments(model, new)[0] == pytest.approx(mean, abs=1e-5)
    assert moments(model, new)[1] == pytest.approx(covariance, abs=1e-7)


def test_the_components_are_weighed_by_bayes_rule(prior):
    model = build(prior, 3)
    (mixture,), logs = model.mixtures, []
    kinds, curves = mixture.kinds, mixture.prior(points(3)).curves
    for j, k in kinds.log_prior.isfinite().nonzero().tolist():
        shape = dense_kernel(mixture, j, points(3)) + kinds.noise[j].item() * np.eye(3)
        mean, scale = (curves @ kinds.means[j, k]).numpy(), kinds.scales[j, k].item()
        student = multivariate_t(mean, scale**2 * shape, kinds.dof[j].item())
        logs.append(kinds.log_prior[j, k].item() + student.logpdf(model.train_targets.numpy()))
    found = mixture.log_weights[kinds.log_prior.isfinite()].numpy()
    assert found == pytest.approx(np.array(logs) - logsumexp(logs), abs=1e-5)
    assert kinds.log_prior.exp().sum().item() == pytest.approx(1)


@pytest.mark.parametrize("case", ["plain", "refitted", "narrower", "mixed", "one observation"])
def test_single_settings_match_the_joint_posterior(prior, mixed_prior, case):
    model, X = build(prior, 1 if case == "one observation" else 6), points(80, 1)
    if case == "refitted":
        fit(model)
    elif case == "narrower":
        model = DKNModel(points(6), bowl(points(6)), prior=prior, bounds=0.1 + 0.7 * UNIT)
    elif case == "mixed":
        seen, X = learned_by(mixed_prior).space.sample(86, 0).split([6, 80])
        model = DKNModel(seen, mixed_costs(seen), prior=mixed_prior)

    def summary(X):
        posterior = model.posterior(X, observation_noise=True)
        return posterior.mean.flatten(), posterior.variance.flatten().log()

    for single, joint in zip(summary(X[:, None]), summary(X), strict=True):
        assert torch.allclose(single, joint, atol=1e-6)
    single, joint = (torch.autograd.functional.jacobian(summary, x) for x in (X[:3, None], X[:3]))
    assert torch.allclose(torch.cat(single)[:, :, 0], torch.cat(joint), atol=1e-5)
    if case != "mixed":  # a category has a kink at each of its indices
        assert torch.autograd.gradcheck(summary, X[:2, None].requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("n", [0, 1, 6])
@pytest.mark.parametrize("variance", [None, 0.02])
def test_conditioning_is_the_gaussian_formula(prior, n, variance):
    model, X, new = build(prior, n, variance), points(3, 1), points(4, 2)
    noise = (
        variance
        or np.diag(moments(model, X, observation_noise=True)[1] - moments(model, X)[1]).mean()
    )
    given_noise = (
        variance
        and torch.full((3, 1), variance / model.outcome_transform.stdvs.item() ** 2).double()
    )
    before = moments(model, torch.cat([X, new]))
    after = moments(model.condition_on_observations(X, bowl(X), given_noise, revise=False), new)
    mean, covariance = conditioned(*before, bowl(X)[:, 0].numpy(), noise)
    assert after[0] == pytest.approx(mean, abs=1e-5)
    assert after[1] == pytest.approx(covariance, abs=1e-7)
    assert np.array_equal(moments(model, torch.cat([X, new]))[0], before[0])


@pytest.mark.parametrize("n", [0, 4])
@pytest.mark.parametrize("variance", [None, 0.02])
def test_fantasies_obey_the_law_of_total_variance(prior, n, variance):
    model, new = build(prior, n, variance), points(3, 2)
    sampler = SobolQMCNormalSampler(torch.Size([512]), seed=0)
    fantasy = model.fantasize(points(4, 1).view(2, 2, 2), sampler)
    assert fantasy.batch_shape == (512, 2)
    after, before = fantasy.posterior(new), model.posterior(new)
    assert torch.allclose(after.mean.mean(0), before.mean, atol=0.01)
    assert torch.allclose(after.mean.var(0) + after.variance.mean(0), before.variance, rtol=0.05)
    assert fantasy.fantasize(points(1, 3), sampler).batch_shape == (512, 512, 2)


def test_gradients_match_finite_differences(prior):
    model, Y = build(prior, 5, 0.01), bowl(points(2, 3))

    def direct(X):
        posterior = model.posterior(X)
        return posterior.mean, posterior.distribution.covariance_matrix

    def through_conditioning(X):
        posterior = model.condition_on_observations(X, Y, revise=False).posterior(points(3, 4))
        return posterior.mean, posterior.variance

    for function in (direct, through_conditioning):
        assert torch.autograd.gradcheck(function, points(2, 1).requires_grad_(), atol=1e-5)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_units_of_the_outcome_do_not_matter(prior, factor):
    tasks = [SourceTask(task.X, factor * (task.Y + 3)) for task in bowl_tasks()]
    X, new = points(3), points(20, 1)
    scaled = DKNModel(X, factor * (bowl(X) + 3), prior=meta_train(tasks, bounds=UNIT, steps=150))
    found, expected = scaled.posterior(new), build(prior, 3).posterior(new)
    assert torch.allclose(found.mean / factor - 3, expected.mean, atol=1e-3)
    assert torch.allclose(found.variance / factor**2, expected.variance, rtol=0.02)


def test_it_predicts_without_data_and_follows_a_rescaled_target(prior):
    X, new = points(8), points(50, 1)
    assert (build(prior, 0).posterior(new).mean - bowl(new)).abs().mean() < 0.25
    model = DKNModel(X, 30 * bowl(X) - 500, prior=prior)
    assert (model.posterior(new).mean - (30 * bowl(new) - 500)).abs().mean() < 30 * 0.05
    assert model.trust > 0.9
    assert DKNModel(X, (20 * X[:, :1]).sin(), prior=prior).trust < 0.1


def test_batches_and_transforms(prior):
    X, new = points(12).view(3, 4, 2), points(10, 1).view(2, 1, 5, 2)
    posterior = DKNModel(X, bowl(X), prior=prior).posterior(new)
    alone = DKNModel(X[1], bowl(X[1]), prior=prior)
    assert posterior.mean.shape == (2, 3, 5, 1)
    assert torch.allclose(posterior.mean[0, 1], alone.posterior(new[0, 0]).mean)
    negate = ScalarizedPosteriorTransform(-torch.ones(1).double())
    assert torch.allclose(
        alone.posterior(new, posterior_transform=negate).mean, -alone.posterior(new).mean
    )


def test_many_points_at_once_match_one_at_a_time(prior):
    model, new = build(prior, 4), points(600, 1)
    jointly, singly = model.posterior(new), model.posterior(new.unsqueeze(1))
    assert torch.allclose(jointly.variance, singly.variance[:, 0], atol=1e-9)
    assert jointly.rsample().shape == (1, 600, 1)


def test_float32_goes_in_and_comes_out_and_the_prior_is_untouched(prior):
    before, X = to_bytes(learned_by(prior)), points(4).float()
    model = DKNModel(X, bowl(X), prior=prior).float().train()
    assert model.posterior(X).mean.dtype == torch.float32
    assert torch.allclose(model.posterior(X).mean, bowl(X), atol=0.02)
    fit(model)
    assert to_bytes(learned_by(prior)) == before


@pytest.mark.parametrize("n", [0, 1, 10])
@pytest.mark.parametrize("variance", [None, 0.01])
def test_refitting_raises_the_likelihood_and_stays_near(paper_recipe_prior, n, variance):
    def likelihood(model):
        normal = model.likelihood(model.forward(points(n)))
        return normal.log_prob(model.train_targets).item() if n else 0.0

    model = build(paper_recipe_prior, n, variance)
    before = likelihood(model)
    assert likelihood(fit(model)) > before if n else fit(model).covar_module.log_outputscale == 0
    assert model.covar_module.log_lengthscale.abs() <= 2.5


def test_copies_and_state_dicts_carry_a_refit(prior):
    model, other, new = fit(build(prior, 6)), build(prior, 6), points(5, 1)
    expected = moments(model, new)[1]
    assert not np.allclose(moments(other, new)[1], expected, rtol=1e-3, atol=0)
    other.load_state_dict(model.state_dict())
    for same in (other, copy.deepcopy(model)):
        assert moments(same, new)[1] == pytest.approx(expected, rel=1e-5, abs=1e-12)
        assert same.prior is prior


def test_construct_inputs(prior):
    X = points(4)
    data = SupervisedDataset(X, bowl(X), feature_names=["a", "b"], outcome_names=["y"])
    model = DKNModel(**DKNModel.construct_inputs(data, prior=prior))
    assert torch.equal(model.posterior(X).mean, build(prior, 4).posterior(X).mean)


def test_a_targets_own_space_is_matched_by_name(mixed_prior):
    X, space = MIXED.sample(6, 0), [Categorical("mode", MIXED[2].choices[::-1]), *MIXED[:2]]
    moved = torch.cat([2 - X[:, 2:], X[:, :2]], dim=1)
    own = DKNModel(moved[:3], mixed_costs(X[:3]), prior=mixed_prior, space=space)
    usual = DKNModel(X[:3], mixed_costs(X[:3]), prior=mixed_prior)
    assert torch.allclose(own.posterior(moved).mean, usual.posterior(X).mean)
    with pytest.raises(ValueError, match="'horizon'.*'speed'"):
        DKNModel(X[:0, :1], X[:0, :1], prior=mixed_prior, space=[Real("speed", 0, 1)])


def test_beyond_the_priors_bounds_is_uncertain(prior):
    with pytest.warns(DKNWarning, match="is unknown, and will be learned") as caught:
        model = DKNModel(points(6), bowl(points(6)), prior=prior, bounds=2 * UNIT)
    assert caught[0].filename == __file__
    inside, outside = model.posterior(torch.tensor([[0.5, 0.5], [1.8, 0.5]])).variance
    assert outside > 30 * inside


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        (points(3, d=3), points(3, d=1), "n x 2"),
        (points(3), points(3), "ModelListGP"),
        (points(3) * torch.nan, points(3, d=1), "'x0' in row 0"),
        (points(3), points(3, d=1) * torch.nan, "Leave failed trials out"),
    ],
)
def test_bad_observations_are_explained(prior, X, Y, message):
    with pytest.raises(ValueError, match=message):
        DKNModel(X, Y, prior=prior)

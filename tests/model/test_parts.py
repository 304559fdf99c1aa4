"""A prior's parts in models of the user's own, and a DKNModel whose modules were replaced."""

import copy
import math
import pickle

import pytest
import torch
from botorch import acquisition as acq
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import AppendFeatures
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch import kernels, likelihoods, means
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO

from botorch_dkn import DKNModel, DKNWarning, Real
from botorch_dkn.prior import learned_by
from botorch_dkn.prior.file import to_bytes
from tests.helpers import SQUARE, UNIT, bowl, facts_of, machine, points, steep_cost
from tests.model.test_botorch import SEARCH
from tests.model.test_scripts import fitted

X, NEW = points(12, 50), points(40, 51)
SAMPLER = SobolQMCNormalSampler(torch.Size([3]), seed=0)


def stock(prior, X, Y, Yvar=None, combine=lambda kernel: kernel, **options):
    mean, kernel, transform = prior.parts(**options)
    return SingleTaskGP(X, Y, Yvar, None, combine(kernel), mean, outcome_transform=transform)


def error(model, function, X=NEW):
    return float((model.posterior(X).mean.detach() - function(X)).square().mean().sqrt())


def assert_same(first, second, X=NEW[:5], rtol=1e-5, **options):
    a, b = (model.posterior(X, **options).distribution for model in (first, second))
    torch.testing.assert_close(a.mean, b.mean, rtol=rtol, atol=1e-7)
    torch.testing.assert_close(a.covariance_matrix, b.covariance_matrix, rtol=rtol, atol=1e-7)


def as_stock(model):
    """GPyTorch's own posterior for the same modules and data."""
    parts = {name: getattr(model, name) for name in ("likelihood", "covar_module", "mean_module")}
    Z = model.train_targets.unsqueeze(-1)
    twin = SingleTaskGP(model.train_inputs[0], Z, outcome_transform=None, **copy.deepcopy(parts))
    twin.outcome_transform = model.outcome_transform
    return twin


def test_the_mean_is_the_forecast_before_any_trial(rich_prior):
    context = facts_of(0.1)
    mean, _, transform = rich_prior.parts(context=context)
    model = DKNModel(X[:0], X[:0, :1], prior=rich_prior, context=context)
    found, _ = transform.untransform(mean(NEW).unsqueeze(-1))
    assert torch.allclose(found, model.posterior(NEW).mean)
    assert not torch.allclose(mean(NEW), rich_prior.parts().mean_module(NEW), atol=0.01)


def test_a_targets_own_columns_are_matched_by_name(rich_prior):
    with pytest.warns(DKNWarning, match="never saw 'c'"):
        own = rich_prior["load"].parts(space=[Real("c", 0, 1), *SQUARE[::-1]])
    found = own.mean_module(torch.cat([NEW[:, :1], NEW.flip(1)], dim=1))
    assert torch.allclose(found, rich_prior["load"].parts().mean_module(NEW))


@pytest.mark.parametrize("shift", [0, 4])
def test_the_parts_beat_the_defaults_and_fitting_leaves_the_prior_alone(prior, shift):
    def shifted(X):
        return bowl(X) + shift

    before, data = to_bytes(learned_by(prior)), (X[:5], shifted(X[:5]))
    model = fitted(stock(prior, *data))
    assert error(model, shifted) < error(fitted(SingleTaskGP(*data)), shifted) / 2
    assert model.covar_module.log_outputscale != 0 == prior.parts().covar_module.log_outputscale
    assert to_bytes(learned_by(prior)) == before


def test_an_added_kernel_learns_what_the_history_lacks(prior):
    def rippled(X):
        return bowl(X) + 0.4 * (2 * math.pi * X[:, 1:] / 0.15).sin()

    def ripple():
        periodic = kernels.PeriodicKernel(active_dims=[1])
        periodic.period_length = 0.15
        periodic.raw_period_length.requires_grad_(False)
        return kernels.ScaleKernel(periodic)

    data = points(20), rippled(points(20))
    rivals = DKNModel(*data, prior=prior), fitted(SingleTaskGP(*data))
    replaced = DKNModel(*data, prior=prior)
    replaced.covar_module = replaced.covar_module + ripple()
    for model in (stock(prior, *data, combine=lambda kernel: kernel + ripple()), replaced):
        assert error(fitted(model), rippled) < min(error(rival, rippled) for rival in rivals) / 2


COMBINED = {
    "alone": lambda kernel: kernel,
    "sum": lambda kernel: kernel + kernels.RBFKernel(),
    "product": lambda kernel: kernels.RBFKernel(active_dims=[0]) * kernel,
    "scaled": kernels.ScaleKernel,
}


@pytest.mark.filterwarnings("ignore:The model inputs are of type torch.float32")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", COMBINED)
def test_a_stock_model_fits_fantasizes_and_suggests(warped_prior, name, dtype):
    seen, Y = X.to(dtype), steep_cost(X).to(dtype)
    model = fitted(stock(warped_prior, seen, Y, combine=COMBINED[name]))
    gain = acq.LogExpectedImprovement(model, Y.min(), maximize=False)
    x, _ = optimize_acqf(gain, UNIT.to(dtype), q=1, **SEARCH)
    assert steep_cost(x) < Y.min()
    fantasy = model.fantasize(x.expand(2, 1, 2), copy.deepcopy(SAMPLER))
    assert fantasy.batch_shape == (3, 2)
    assert (fantasy.posterior(x).mean.std(0) > 0).all()


def test_a_state_and_a_pickle_carry_the_fit_and_the_units(prior, warped_prior):
    model, other = fitted(stock(prior, X, bowl(X))), stock(prior, X, bowl(X))
    other.load_state_dict(model.state_dict())
    assert_same(model, other)
    assert_same(model, pickle.loads(pickle.dumps(model.train())))
    moved = DKNModel(X, 30 * steep_cost(X) + 5, prior=warped_prior).outcome_transform
    transform = warped_prior.parts().outcome_transform
    transform.load_state_dict(moved.state_dict())
    assert torch.equal(transform(X[:, :1])[0], moved(X[:, :1])[0])


@pytest.mark.parametrize("batch_shape", [(), (3,)])
def test_batches_of_stock_models(prior, batch_shape):
    batches = X.view(3, 4, 2)
    together = stock(prior, batches, bowl(batches), batch_shape=batch_shape)
    alone = stock(prior, batches[1], bowl(batches[1]))
    assert torch.allclose(together.posterior(NEW).mean[1], alone.posterior(NEW).mean)
    expanded = stock(prior, batches, bowl(batches), combine=lambda kernel: kernel.expand_batch([3]))
    assert_same(expanded, together)
    if batch_shape:  # BoTorch fits a batch only if every parameter has its shape
        found = fitted(together).posterior(NEW).mean[1]
        assert torch.allclose(found, fitted(alone).posterior(NEW).mean, atol=0.01)


def test_cross_validation_and_paths_of_a_stock_model(prior):
    folds, parts = gen_loo_cv_folds(X, bowl(X)), prior.parts(batch_shape=[len(X)])._asdict()
    result = batch_cross_validation(
        SingleTaskGP, ExactMarginalLogLikelihood, folds, model_init_kwargs=parts
    )
    assert (result.posterior.mean - result.observed_Y).abs().mean() < 0.1
    model = stock(prior, X, bowl(X), combine=kernels.ScaleKernel)
    paths = draw_matheron_paths(model, torch.Size([500]))(NEW)
    assert torch.allclose(paths.mean(0), model.posterior(NEW).mean[:, 0], atol=0.03)


@pytest.mark.filterwarnings("ignore:Using an outcome transform")
def test_a_variational_model(prior):
    seen = points(40)
    model = SingleTaskVariationalGP(seen, bowl(seen), inducing_points=12, **prior.parts()._asdict())
    elbo = VariationalELBO(model.likelihood, model.model, num_data=len(seen))
    fit_gpytorch_mll(elbo, optimizer_kwargs={"options": {"maxiter": 100}})
    assert error(model, bowl) < 0.1


def test_several_outcomes_are_sent_to_a_list_of_models(rich_prior):
    for batch_shape in ([], [2]):
        with pytest.raises(ValueError, match="ModelListGP"):
            stock(rich_prior, X, machine(X), batch_shape=batch_shape)


REPLACEMENTS = {
    "sum": lambda m: setattr(m, "covar_module", m.covar_module + kernels.RBFKernel()),
    "product": lambda m: setattr(m, "covar_module", m.covar_module * kernels.RBFKernel()),
    "kernel": lambda m: setattr(m, "covar_module", kernels.MaternKernel()),
    "mean": lambda m: setattr(m, "mean_module", means.LinearMean(2)),
    "noise": lambda m: setattr(m, "likelihood", likelihoods.GaussianLikelihood()),
    "fixed noise": lambda m: setattr(
        m, "likelihood", likelihoods.FixedNoiseGaussianLikelihood(0.1 * X[:, 0])
    ),
}


@pytest.mark.parametrize("name", REPLACEMENTS)
def test_a_replaced_module_counts_as_it_does_in_gpytorch(warped_prior, name):
    model = DKNModel(X, steep_cost(X), prior=warped_prior)
    before = model.posterior(NEW).mean
    REPLACEMENTS[name](model)
    assert not torch.allclose(model.posterior(NEW).mean, before, rtol=1e-4)
    for settings in (NEW[:5], NEW[:6, None], NEW[:6].view(3, 2, 2)):
        assert_same(model, as_stock(model), settings, observation_noise=True)

    twin, more = as_stock(model), (NEW[-2:], steep_cost(NEW[-2:]))
    twin.posterior(NEW)
    noise = {"noise": torch.full((2, 1), 0.1).double()} if name == "fixed noise" else {}
    conditioned = (each.condition_on_observations(*more, **noise) for each in (model, twin))
    assert_same(*conditioned, rtol=1e-4)

    assert_same(fitted(model), as_stock(model), rtol=1e-3)
    gain = acq.qKnowledgeGradient(model, num_fantasies=2)
    assert torch.autograd.gradcheck(gain, points(3, 7)[None].requires_grad_(), atol=1e-3)
    fresh = DKNModel(X, steep_cost(X), prior=warped_prior)
    REPLACEMENTS[name](fresh)
    fresh.load_state_dict(model.state_dict())
    assert_same(fresh, model)


def test_a_replaced_kernel_works_without_data_and_follows_its_parameters(prior):
    model = DKNModel(X[:0], X[:0, :1], prior=prior)
    before, added = model.posterior(NEW).variance, kernels.ScaleKernel(kernels.RBFKernel())
    model.covar_module += added
    for size in (1.0, 4.0):
        added.outputscale = size
        gained = model.posterior(NEW).variance - before
        assert torch.allclose(gained, size * model.outcome_transform.stdvs**2)
    model = model.condition_on_observations(X, bowl(X))
    model.posterior(NEW)
    model.covar_module.kernels[1].outputscale = 0.1
    assert_same(model, as_stock(model), rtol=1e-3)


def test_what_cannot_be_replaced_is_refused(prior):
    model = DKNModel(X, bowl(X), prior=prior)
    with pytest.raises(TypeError, match=r"prior\.parts"):
        model.likelihood = likelihoods.StudentTLikelihood()
    with pytest.raises(ValueError, match="keeps its outcome transform"):
        model.outcome_transform = Standardize(1)


def test_a_subclass_keeps_copies_of_its_attributes(prior):
    class Logged(DKNModel):
        def __init__(self, *data, notes, **options):
            super().__init__(*data, **options)
            self.notes, self.gain = notes, torch.nn.Parameter(torch.ones(()))

    model = Logged(X, bowl(X), prior=prior, notes=["rig 13"])
    for new in (model.condition_on_observations(NEW, bowl(NEW)), model.fantasize(NEW, SAMPLER)):
        assert (type(new), new.notes, new.gain) == (Logged, ["rig 13"], 1)
        assert new.notes is not model.notes


def test_a_subclasss_own_forward_counts(prior):
    class Tilted(DKNModel):
        def forward(self, x):
            process = super().forward(x)
            return type(process)(process.mean + 5 * x[..., 0], 2 * process.lazy_covariance_matrix)

    class StockTilted(SingleTaskGP):
        def forward(self, x):
            return Tilted.forward(model, x)

    model = Tilted(X, bowl(X), torch.full_like(X[:, :1], 0.01), prior=prior)
    for step in (model.posterior, lambda _: fitted(model)):
        step(NEW)
        Z = model.train_targets[:, None]
        twin = StockTilted(X, Z, likelihood=model.likelihood, outcome_transform=None)
        twin.outcome_transform = model.outcome_transform
        assert_same(model, twin, NEW[:6].view(3, 2, 2))
    assert model.fantasize(NEW[:2], SAMPLER).posterior(NEW).mean.shape == (3, 40, 1)


def test_append_features_is_applied_to_forecasts_or_to_the_data_too(prior):
    plain, days = DKNModel(X, bowl(X), prior=prior), X[:3, 1:]
    model = DKNModel(X, bowl(X), prior=prior, input_transform=AppendFeatures(days))
    whole = torch.cat([torch.full_like(days, 0.4), days], dim=1)
    assert torch.allclose(model.posterior(X.new_tensor([[0.4]])).mean, plain.posterior(whole).mean)
    longer = model.condition_on_observations(NEW, bowl(NEW), revise=False)
    assert len(longer.train().train_inputs[0]) == len(X) + len(NEW)

    today = AppendFeatures(days[:1], transform_on_train=True, transform_on_fantasize=True)
    whole = torch.cat([X[:, :1], days[:1].expand(len(X), 1)], dim=1)
    model = DKNModel(X[:8, :1], bowl(whole[:8]), prior=prior, input_transform=today)
    model = model.condition_on_observations(X[8:, :1], bowl(whole[8:]))
    expected = DKNModel(whole, bowl(whole), prior=prior).posterior(whole)
    assert torch.allclose(model.posterior(X[:, :1]).mean, expected.mean)
    assert model.fantasize(X[:2, :1], SAMPLER).train_inputs[0].shape == (3, 14, 2)


@pytest.mark.parametrize("known", [False, True])
def test_each_model_of_a_batch_is_what_it_would_be_alone(warped_prior, known):
    def outcomes(X):
        return torch.stack([steep_cost(X), 100 * steep_cost(X) + 50, steep_cost(X) / 30])

    def built(X, Y):
        return DKNModel(X, Y, (0.02 * Y) ** 2 if known else None, prior=warped_prior)

    batch = built(X.expand(3, -1, -1), outcomes(X))
    alone = [built(X, Y) for Y in outcomes(X)]

    def check(together, each):
        found = together.posterior(NEW, observation_noise=True)
        for i, model in enumerate(each):
            own = model.posterior(NEW, observation_noise=True)
            assert torch.allclose(found.mean[i], own.mean, rtol=2e-3)
            assert torch.allclose(found.variance[i], own.variance, rtol=2e-2)

    check(batch, alone)
    more, Y = NEW[:2], outcomes(NEW[:2])
    each = [model.condition_on_observations(more, y) for model, y in zip(alone, Y, strict=True)]
    check(batch.condition_on_observations(more.expand(3, -1, -1), Y), each)
    listed = ModelListGP(batch).condition_on_observations([more.expand(3, -1, -1)], Y)
    check(listed, each)
    assert batch.fantasize(more, SAMPLER).posterior(NEW).mean.shape == (3, 3, 40, 1)
    check(fitted(batch), map(fitted, alone))
    fresh = built(X.expand(3, -1, -1), outcomes(X))
    fresh.load_state_dict(batch.state_dict())
    check(fresh, alone)

"""The gains, against integrals and dense linear algebra."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

from botorch_dkn import DKNModel
from botorch_dkn.assumptions import GREED
from botorch_dkn.decision.acquisition import improvement
from botorch_dkn.model.forecasts import Mixture, log_improvement
from tests.helpers import bowl, points


@given(st.floats(-30, 10))
def test_log_improvement_is_the_integral(z):
    # Dividing by the density at z keeps the integrand near 1, however far out z is.
    shift = norm.logpdf(min(z, 0))
    integral, _ = quad(lambda t: t * math.exp(norm.logpdf(t - z) - shift), 0, 20, points=[0.1, 1])
    found = log_improvement(torch.tensor(z, dtype=torch.float64)).item()
    assert found == pytest.approx(math.log(integral) + shift, abs=1e-6)


def test_log_improvement_keeps_a_slope_far_out():
    z = torch.tensor([-1e9, -1e3, -1.0, 0.0, 1e9], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(log_improvement(z).sum(), z)
    assert (slope > 0).all()
    assert slope[0].item() == pytest.approx(1e9)


def test_mixture_improvement_is_the_average_over_dense_gaussian_processes(prior):
    X, new = points(2), torch.tensor([[0.7, 0.3], [0.6, 0.4]], dtype=torch.float64)
    model = DKNModel(X, bowl(X), prior=prior)
    (belief,), target, y = model.beliefs, model.covar_module.target, model.train_targets.numpy()
    h, features, total = belief.hypotheses, target(torch.cat([X, new])), 0
    kernels = target.covariances(features, features).numpy()
    for b, k in (belief.weights > 1e-7).nonzero().tolist():
        K, mean = (
            np.tensordot(h.kernels[b].numpy(), kernels, 1),
            (features.curves @ h.means(*torch.tensor([[b], [k]]))[0]).numpy(),
        )
        gain = np.linalg.solve(K[:2, :2] + h.noise[b].item() * np.eye(2), K[:2]).T
        mean, stretch = mean + gain @ (y - mean[:2]), h.stretch[b, k].item()
        deviation = GREED * stretch * np.diag(K - gain @ K[:2])[2:] ** 0.5
        z = (mean[2:] - mean[:2].max()) / deviation
        gains = deviation * (z * norm.cdf(z) + norm.pdf(z)) / (h.scale[b].item() * stretch)
        total += belief.weights[b, k].item() * gains
    mixture = Mixture(target, belief, target(X), model.train_targets, X[:, 0] * torch.nan)
    found = improvement(mixture, 1.0, mixture(X)[0].amax(0), GREED)(new).exp().numpy()
    assert found == pytest.approx(total, rel=0.02, abs=1e-4)  # it drops unlikely hypotheses

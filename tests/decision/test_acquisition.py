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
from botorch_dkn.decision.gains import improvement
from botorch_dkn.model.forecasts import MixtureForecaster, log_improvement
from tests.helpers import bowl, dense_kernel, points


@given(st.floats(-60, 10))
def test_log_improvement_is_the_integral(z):
    # Dividing by the density at z keeps the integrand near 1, however far out z is.
    shift = norm.logpdf(min(z, 0))
    integral, _ = quad(lambda t: t * math.exp(norm.logpdf(t - z) - shift), 0, 20, points=[0.1, 1])
    found = log_improvement(torch.tensor(z, dtype=torch.float64)).item()
    assert found == pytest.approx(math.log(integral) + shift, abs=1e-5)


def test_log_improvement_keeps_a_slope_far_out():
    z = torch.tensor(
        [-1e9, -1e3, -36, -35, -34, -1.0, 0.0, 1e9], dtype=torch.float64, requires_grad=True
    )
    (slope,) = torch.autograd.grad(log_improvement(z).sum(), z)
    assert (slope > 0).all()
    assert slope[0].item() == pytest.approx(1e9)


@pytest.mark.parametrize("running", [0, 2])
def test_mixture_improvement_is_the_average_over_dense_processes(prior, running):
    X, new = points(5), torch.tensor([[0.7, 0.3], [0.6, 0.4]], dtype=torch.float64)
    pending, y = points(running, 3), bowl(X)[:, 0] + 0.2 * X[:, 0].cos()
    (mixture,) = DKNModel(X, y[:, None], prior=prior).mixtures
    z, m, total = mixture.units.standardize(y).numpy(), 5 + running, 0
    forecaster = MixtureForecaster(mixture, X, y, y * torch.nan, pending)
    every = torch.cat([X, pending, new])
    for h, j in enumerate(forecaster.kind.tolist()):
        K = dense_kernel(mixture, j, every)
        noisy = K[:m, :m] + mixture.kinds.noise[j].item() * np.eye(m)
        mean = (mixture.prior(every).curves @ forecaster.means[h]).numpy()
        mean = mean + K[:, :5] @ np.linalg.solve(noisy[:5, :5], z - mean[:5])
        variance = np.diag(K - K[:, :m] @ np.linalg.solve(noisy, K[:m]))[m:]
        deviation = forecaster.scales[h].item() * variance**0.5
        lead = (mean[m:] - mean[:5].max()) / deviation
        gains = deviation * (lead * norm.cdf(lead) + norm.pdf(lead))
        total += forecaster.log_weights[h].exp().item() * gains / forecaster.scales[h].item()
    found = improvement(forecaster, 1.0, forecaster(X)[0].amax(0))(new).exp().numpy()
    assert found == pytest.approx(total, rel=1e-4)

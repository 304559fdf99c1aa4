"""Estimates of final values, against the truth and against a plain conditional distribution."""

import gpytorch
import numpy as np
import pytest
import torch

from botorch_dkn import assumptions
from botorch_dkn.history.learning_curves import LearningCurves
from botorch_dkn.model.extrapolation import Extrapolator
from botorch_dkn.prior import learned_by
from botorch_dkn.prior.warp import Warp
from tests.helpers import EPOCHS, losses, points


def estimated(X, whole, epoch, outcome=None, factor=1.0, step=1.0):
    """The estimates for all but the first `whole` trials, which were stopped at `epoch`."""
    L = factor * losses(X)
    lengths = torch.full((len(X), 1), epoch).index_fill(0, torch.arange(whole), 10)
    places = torch.arange(10).minimum(lengths - 1)
    curves = LearningCurves(step * EPOCHS[places], L.gather(1, places))
    finals = L[:, -1].where(lengths[:, 0] == 10, torch.nan)
    warp, prior = (Warp(), None) if outcome is None else (outcome.units.warp, outcome.remainder)
    found = Extrapolator(curves, finals, X, warp, prior, X).estimates(finals.isnan())
    return found, L[whole:, -1], L[whole:, epoch - 1]


def test_without_a_history_it_is_a_student_t_regression():
    X, n = points(5), 4
    found, _, _ = estimated(X, n, 4)
    L, (shared, local, own) = losses(X).numpy(), assumptions.REMAINDER_ERRORS
    remainders, centre = L[:n, 9] - L[:n, 3], 0.6 * (L[:, 3] - L[:, 1])
    scale = np.sqrt(assumptions.USUAL_REMAINDER**2 * np.mean(remainders**2) + centre**2)
    kernel = gpytorch.kernels.MaternKernel(2.5).double()
    kernel.lengthscale = assumptions.LENGTHSCALE * 2**0.5
    near = kernel(X).to_dense().detach().numpy()
    lead = assumptions.CATCHING_UP * 0.6 * (L[:, 3] - L[:n, 3].mean())
    K = np.outer(scale, scale) * (shared + local * near + own * np.eye(5)) + np.outer(lead, lead)
    errors, weights = remainders - centre[:n], np.linalg.solve(K[:n, :n], K[:n, n])
    revision = (4 + errors @ np.linalg.solve(K[:n, :n], errors)) / (4 + n)
    assert found.y.item() == pytest.approx(L[n, 3] + centre[n] + weights @ errors)
    assert found.variance.item() == pytest.approx(revision * (K[n, n] - weights @ K[:n, n]), 1e-5)
    assert found.passed.item() == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("history", "whole", "factor", "step", "share"),
    [
        (True, 0, 1, 1, 0.1),
        (True, 3, 1, 250, 0.1),  # the system counts in other steps
        (True, 5, 1e-4, 1, 0.6),  # its losses are of another size
        (True, 5, 1e4, 1, 0.6),
        (False, 5, 1, 1, 0.6),
    ],
)
def test_estimates_beat_the_last_reading_and_know_their_error(
    curve_prior, history, whole, factor, step, share
):
    outcome = learned_by(curve_prior).outcomes[0] if history else None
    found, truth, last = estimated(points(60, 50), whole, 2, outcome, factor, step)
    errors = (found.y - truth).abs()
    assert errors.mean() < share * (last - truth).abs().mean()
    assert (errors < 2.13 * found.variance.sqrt()).double().mean() > 0.8  # Student's 90%
    assert found.grounded.all()


def test_without_any_whole_curve_the_estimates_are_uncertain_and_say_so():
    found, _, last = estimated(points(8), 0, 3)
    assert not found.grounded.any()
    assert (found.variance.sqrt() > 0.25 * last.std()).all()

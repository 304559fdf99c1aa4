"""The paper's study: five random trials on the target, then ten guided ones, many times over."""

import gpytorch
import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_scipy
from torch import Tensor

from botorch_dkn import DKNOptimizer, meta_train
from botorch_dkn.systems import PaperSystem, source_tasks

RANDOM_TRIALS, SPACE = 5, PaperSystem.space
METHODS = {  # the recipe, if any, and whether the kernel is retrained
    "default": ("default", False),
    "paper's recipe": ("paper", False),
    "paper's recipe, retrained": ("paper", True),
    "SingleTaskGP": (None, False),
    "paper's GP": (None, False),
}


class SquaredExponentialSearch:
    """The paper's baseline: a scaled squared-exponential GP, fitted anew before each trial.

    The paper takes 1,000 gradient steps on the likelihood. L-BFGS, with as many allowed, reaches
    the same maximum sooner.
    """

    def __init__(self) -> None:
        self.X, self.Y = torch.zeros(2, 0, 1, dtype=torch.float64)

    def tell(self, X: Tensor, Y: Tensor) -> None:
        """Adds trials and refits."""
        self.X, self.Y = torch.cat([self.X, X]), torch.cat([self.Y, Y])
        self.model = SingleTaskGP(
            self.X,
            self.Y,
            likelihood=gpytorch.likelihoods.GaussianLikelihood(),
            covar_module=gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()),
            input_transform=Normalize(1, bounds=SPACE.bounds),
        )
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(self.model.likelihood, self.model)
        fit_gpytorch_mll_scipy(likelihood.train(), options={"maxiter": 1000})
        self.model.eval()

    def ask(self) -> Tensor:
        """The maximum of the expected improvement."""
        gain = LogExpectedImprovement(self.model, self.Y.max())
        return optimize_acqf(gain, SPACE.bounds, 1, 6, 1024, retry_on_optimization_warning=False)[0]


@torch.no_grad()
def _fit_error(model: Model) -> float:
    grid = torch.linspace(-10, 10, 101, dtype=torch.float64)[:, None]
    return float(
        (model.posterior(grid).mean - PaperSystem().steady_state(grid)).square().mean().sqrt()
    )


def study(method: str, seed: int, quick: bool) -> dict:
    """Twenty runs on the prior of one seed: regret after each trial, and the first fit's error."""
    (recipe, retrain), prior = METHODS[method], None
    if recipe is not None:
        options = {"steps": 50} if quick else {}
        prior = meta_train(
            source_tasks(PaperSystem, seed=seed), recipe=recipe, seed=seed, **options
        )
    curves, errors = [], []
    for run in range(20 * seed, 20 * seed + (1 if quick else 20)):
        system, start = (
            PaperSystem(),
            np.random.default_rng(run).uniform(-10, 10, (RANDOM_TRIALS, 1)),
        )
        search = DKNOptimizer(prior, space=SPACE, seed=run, retrain=retrain)
        if method == "paper's GP":
            search = SquaredExponentialSearch()
        search.tell(torch.from_numpy(start), system(start))
        errors.append(_fit_error(search.model))
        for _ in range(2 if quick else 10):
            search.tell(r := search.ask(), system(r))
        curves.append(system.regret(search.X)[:, 0].cummin(0).values.tolist())
    return {"curves": curves, "fit errors": errors}

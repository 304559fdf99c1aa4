"""Small families of tasks whose optima are known in closed form."""

from pathlib import Path

import gpytorch
import numpy as np
import torch

from botorch_dkn import Categorical, Integer, Real, SourceTask
from botorch_dkn.space import Space

FIXTURES = Path(__file__).parent / "fixtures"
UNIT = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
SQUARE = [Real("a", 0, 1), Real("b", 0, 1)]
MODES = ["eco", "normal", "fast"]
MIXED = Space(
    [Real("gain", 0.01, 100, log=True), Integer("horizon", 2, 30), Categorical("mode", MODES)]
)


def points(n, seed=0, d=2):
    return torch.from_numpy(np.random.default_rng(seed).random((n, d)))


def bowl(X, centre=(0.68, 0.33)):
    """Its maximum is 1, at `centre`."""
    return 1 - 4 * (X - torch.tensor(centre).to(X)).square().sum(-1, keepdim=True)


def bowl_tasks(n_tasks=10, rows=30, seed=0):
    rng = np.random.default_rng(seed)
    tasks = []
    for number in range(n_tasks):
        X = torch.from_numpy(rng.random((rows, 2)))
        Y = bowl(X, rng.normal((0.7, 0.3), 0.06)) + rng.normal(0, 0.1)
        tasks.append(SourceTask(X, Y, name=f"rig {number}"))
    return tasks


def machine(X, shift=0.0):
    """Two outcomes: a bowl `y` that `shift` moves, and a `load` that rises with `a`."""
    return torch.cat([bowl(X, (0.68, 0.33 + 2 * shift)), X[..., :1] + shift / 2], dim=-1)


def facts_of(shift, age=5.0, site="north"):
    """Only the payload says anything about the machine."""
    return {"age": age, "payload": 4 * 10 ** (3 * shift), "site": site}


def machine_tasks(n_tasks=16, rows=25):
    rng, tasks = np.random.default_rng(0), []
    for i, shift in enumerate(np.linspace(-0.12, 0.12, n_tasks)):
        X, facts = (
            points(rows, i),
            facts_of(shift, rng.uniform(1, 9), rng.choice(["north", "south"])),
        )
        about = {"space": SQUARE, "outcome": ["y", "load"], "context": facts}
        tasks.append(SourceTask(X, machine(X, shift), name=f"rig {i}", **about))
    return tasks


def steep_cost(X, centre=(0.68, 0.33)):
    """Its minimum is 1, at `centre`, and it grows a hundredfold towards the far corner."""
    return (5 * (X - torch.tensor(centre).to(X)).norm(dim=-1, keepdim=True)).exp()


def steep_tasks(n_tasks=10, rows=30):
    rng = np.random.default_rng(0)
    logs = [(points(rows, seed), rng.normal((0.7, 0.3), 0.08)) for seed in range(n_tasks)]
    noise = rng.lognormal(0, 0.05, (n_tasks, rows, 1))
    pairs = zip(logs, torch.from_numpy(noise), strict=True)
    return [SourceTask(X, steep_cost(X, c) * e, minimize=True) for (X, c), e in pairs]


def mixed_cost(gain, horizon, mode, shift=0.1):
    """Its minimum is 1, in mode 'normal' with a horizon of 12 and a gain of 10 ** (0.5 + shift)."""
    extra = {"eco": 1.0, "normal": 0.0, "fast": 2.0}.get(mode, 0.5)
    return float(1 + (np.log10(gain) - 0.5 - shift) ** 2 + ((horizon - 12) / 10) ** 2 + extra)


def mixed_costs(X, shift=0.1):
    return torch.tensor([[mixed_cost(**s, shift=shift)] for s in MIXED.to_dicts(X)]).double()


def mixed_tasks(n_tasks=10, rows=40):
    shifts = np.random.default_rng(0).normal(0, 0.25, n_tasks)
    pairs = ((MIXED.sample(rows, seed), shift) for seed, shift in enumerate(shifts))
    return [SourceTask(X, mixed_costs(X, shift), space=MIXED, outcome="cost") for X, shift in pairs]


def tune(optimizer, function, trials, **options):
    """Runs the loop and returns the best outcome observed."""
    for _ in range(trials):
        X = optimizer.ask(**options)
        optimizer.tell(X, function(X))
    return optimizer.best[1]


def dense_kernel(mixture, kind, X):
    """One kind's kernel matrix at unit scale, with GPyTorch's own Matérn for the plain part."""
    features, kinds = mixture.prior(X), mixture.kinds
    plain = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=X.shape[1]).double()
    plain.lengthscale = mixture.lengthscale
    K = features.curves @ kinds.covariance[kind] @ features.curves.T
    K += kinds.variances[kind, 0] * features.deep.covariance(features.deep)
    return (K + kinds.variances[kind, 1] * plain(X).to_dense()).detach().numpy()


def in_weather(X, shift=0.0):
    """`machine`, whose `y` the third column moves far more than the settings do.

    The best `b` is 0.33 at an `outdoor` of 5, and 0.02 more for each degree.
    """
    day = X[..., 2:] - 5
    moved = X[..., :2] - day * torch.tensor([0.0, 0.02])
    return machine(moved, shift) + day * torch.tensor([0.5, 0.01])


def weather_tasks(n_tasks=12, rows=30):
    space, tasks = Space([*SQUARE, Real("outdoor", -10, 20)]), []
    for i, shift in enumerate(np.linspace(-0.03, 0.03, n_tasks)):
        X = space.from_unit(points(rows, i, 3))
        about = {"space": space, "outcome": ["y", "load"], "conditions": "outdoor"}
        tasks.append(SourceTask(X, in_weather(X, shift), name=f"rig {i}", **about))
    return tasks


EPOCHS = torch.arange(1, 11, dtype=torch.float64)


def losses(X, shift=0.0):
    """`n x 10` learning curves. A small `a` learns slowly, and the best setting is (0.2, 0.6)."""
    X = torch.as_tensor(X, dtype=torch.float64).view(-1, 2)
    floor = 0.1 + (X[:, :1] - 0.2 - shift).square() + 3 * (X[:, 1:] - 0.6).square()
    return floor + 2 * (-(0.4 + 2 * X[:, :1]) * EPOCHS).exp()


def curve_task(seed, rows=24, lengths=None):
    """A row for each reading. `lengths` are the epochs that each trial ran for."""
    X = points(rows, seed)
    kept = ((torch.full((rows,), 10) if lengths is None else lengths)[:, None] >= EPOCHS).flatten()
    Y = losses(X, 0.02 * (seed % 5 - 2)).view(-1, 1)
    about = {"space": SQUARE, "outcome": "loss", "minimize": True}
    X, epochs = X.repeat_interleave(10, 0), EPOCHS.repeat(rows)
    return SourceTask(X[kept], Y[kept], progression=epochs[kept], **about)


def run_for(optimizer, x, epochs, status=None, factor=1.0, step=1.0):
    """Starts a trial of `losses`, and reports some epochs. With all ten, it is completed."""
    optimizer.add_pending([x])
    number, curve = len(optimizer.trials) - 1, factor * losses(x)[0]
    for epoch in range(min(epochs, 9)):
        optimizer.report(number, {"loss": curve[epoch]}, progression=step * (epoch + 1))
    if epochs == 10:
        optimizer.amend(number, {"loss": curve[-1]})
    elif status:
        optimizer.amend(number, status=status)
    return number

"""Early stopping at equal cost, on the learning curves of scikit-learn's neural networks."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import optuna
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.early_stopping.strategies import PercentileEarlyStoppingStrategy
from ax.utils.common.logger import set_ax_logger_levels
from optuna.pruners import BasePruner, HyperbandPruner, MedianPruner, NopPruner
from optuna.samplers import BaseSampler, RandomSampler, TPESampler
from sklearn import datasets
from sklearn.metrics import log_loss
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import scale

from botorch_dkn import DKNPrior, meta_train
from botorch_dkn.optuna import DKNPruner, DKNSampler, tasks_from_studies

DATA = ("wine", "breast_cancer", "diabetes", "digits", "digits: 0 to 4", "digits: odd or even")
EPOCHS, BUDGET, HISTORY, ROWS = 12, 96, 300, 600  # the second and the third count epochs
RANGES = {  # all on a log scale
    "width": (8, 128),
    "batch_size": (16, 64),
    "learning_rate": (1e-3, 1.0),
    "friction": (0.01, 1.0),  # one less the momentum
    "alpha": (1e-4, 3.0),
}


class Trial(NamedTuple):
    """The epochs that a trial cost, and its last loss if it had run them all."""

    epochs: int
    final: float


@cache
def _data(name: str) -> list[np.ndarray]:
    """Standardised features and labels, half for training and half for validation."""
    X, y = getattr(datasets, f"load_{name.partition(':')[0]}")(return_X_y=True)
    rows = np.flatnonzero(y < 5) if "0 to 4" in name else np.arange(len(y))
    rows = np.random.default_rng(0).permutation(rows)[:ROWS]
    y = y > np.median(y) if name == "diabetes" else y % 2 if "odd" in name else y
    return [*np.array_split(scale(X[rows]), 2), *np.array_split(y[rows], 2)]


def _curve(data: str, setting: dict[str, Any]) -> list[float]:
    """The validation loss after each epoch. That of a network that diverges is the largest."""
    X, X_held, y, y_held = _data(data)
    network = MLPClassifier(
        (setting["width"],),
        solver="sgd",
        batch_size=setting["batch_size"],
        learning_rate_init=setting["learning_rate"],
        momentum=1 - setting["friction"],
        alpha=setting["alpha"],
        random_state=0,
    )
    losses = []
    for _ in range(EPOCHS):
        try:
            network.partial_fit(X, y, classes=np.unique(y))
            losses.append(float(log_loss(y_held, network.predict_proba(X_held))))
        except ValueError:  # its weights have overflowed
            losses.append(float(-np.log(np.finfo(float).eps)))
    return losses


def _in_optuna(data: str, study: optuna.Study) -> Iterator[Trial]:
    while True:
        trial = study.ask()
        kinds = {int: trial.suggest_int, float: trial.suggest_float}
        setting = {n: kinds[type(low)](n, low, high, log=True) for n, (low, high) in RANGES.items()}
        curve = _curve(data, setting)
        for epoch, loss in enumerate(curve, start=1):
            trial.report(loss, epoch)
            if epoch == EPOCHS:
                study.tell(trial, loss)
            elif trial.should_prune():
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        yield Trial(epoch, curve[-1])


def _in_ax(data: str, seed: int) -> Iterator[Trial]:
    """Ax's default strategy. Its default rule would wait for ten epochs, so it starts at two."""
    client = Client(random_seed=seed)
    client.configure_experiment(
        [RangeParameterConfig(n, r, type(r[0]).__name__, scaling="log") for n, r in RANGES.items()]
    )
    client.configure_optimization("-loss")
    client.set_early_stopping_strategy(PercentileEarlyStoppingStrategy(min_progression=2))
    while True:
        ((index, setting),) = client.get_next_trials(1).items()
        curve = _curve(data, dict(setting))
        for epoch, loss in enumerate(curve, start=1):
            client.attach_data(index, {"loss": loss}, progression=epoch)
            if epoch == EPOCHS:
                client.complete_trial(index)
            elif client.should_stop_trial_early(index):
                client.mark_trial_early_stopped(index)
                break
        yield Trial(epoch, curve[-1])


def _spent(trials: Iterator[Trial], budget: int) -> list[Trial]:
    found: list[Trial] = []
    while sum(trial.epochs for trial in found) < budget:
        found.append(next(trials))
    return found


def _methods(prior: DKNPrior, seed: int) -> dict[str, Callable[[str], Iterator[Trial]]]:
    def of(sampler: BaseSampler, pruner: BasePruner) -> Callable[[str], Iterator[Trial]]:
        study = optuna.create_study(study_name=str(seed), sampler=sampler, pruner=pruner)
        return partial(_in_optuna, study=study)

    ours = partial(DKNSampler, seed=seed)
    return {
        "DKNSampler and DKNPruner": of(ours(prior), DKNPruner()),
        "DKNSampler and MedianPruner": of(ours(prior), MedianPruner(1)),
        "DKNSampler, whole trials": of(ours(prior), NopPruner()),
        "DKNSampler and DKNPruner, no prior": of(ours(None), DKNPruner()),
        "TPE and Hyperband": of(TPESampler(seed=seed), HyperbandPruner(1, EPOCHS)),
        "Ax's default and its percentile rule": partial(_in_ax, seed=seed),
    }


def _figures(trials: list[Trial], least: float, usual: float, budget: int) -> list[float]:
    """The mean and the last regret, the stopped trials, and those that would have been the best."""
    regret, spent, best, stopped, winners = np.ones(budget + 1), 0, np.inf, 0, 0
    for epochs, final in trials:
        spent += epochs
        if epochs < EPOCHS:
            stopped, winners = stopped + 1, winners + (final < best)
        else:
            best = min(best, final)
            regret[spent:] = min((best - least) / (usual - least), 1.0)
    return [regret[EPOCHS:].mean(), regret[-1], stopped, winners]


def study(seed: int, quick: bool) -> dict:
    """Each method's figures on each data set. The history is pruned random search on the others.

    Regret is the gap to the least loss that was found for a data set, over that of a median trial.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    set_ax_logger_levels(logging.ERROR)
    past, logged, budget = {}, {}, EPOCHS + 1 if quick else BUDGET
    for i, data in enumerate(DATA[: 3 if quick else None]):
        past[data] = optuna.create_study(
            sampler=RandomSampler(100 * seed + i), pruner=MedianPruner()
        )
        logged[data] = _spent(_in_optuna(data, past[data]), 4 * EPOCHS if quick else HISTORY)
    found = defaultdict(list)
    for data in DATA[:1] if quick else DATA:
        prior = meta_train(tasks_from_studies([past[n] for n in past if n != data]), seed=seed)
        runs = {
            name: _spent(method(data), budget) for name, method in _methods(prior, seed).items()
        }
        least = min(trial.final for run in (logged[data], *runs.values()) for trial in run)
        usual = float(np.median([trial.final for trial in logged[data]]))
        for name, trials in runs.items():
            found[name].append(_figures(trials, least, usual, budget))
    return dict(found)

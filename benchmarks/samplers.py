"""`DKNSampler` beside Optuna's own samplers, on scikit-learn's models and bundled data sets."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import optuna
from optuna.samplers import BaseSampler, GPSampler, RandomSampler, TPESampler
from sklearn import datasets
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import scale
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from botorch_dkn import meta_train
from botorch_dkn.optuna import DKNSampler, tasks_from_studies

DATA = ("iris", "wine", "breast_cancer", "digits", "diabetes")
ROWS, HISTORY, TRIALS = 400, 50, 20


def _svm(trial: optuna.Trial) -> SVC:
    C = trial.suggest_float("C", 1e-3, 1e3, log=True)
    return SVC(C=C, gamma=trial.suggest_float("gamma", 1e-5, 10, log=True))


def _tree(trial: optuna.Trial) -> DecisionTreeClassifier:
    return DecisionTreeClassifier(
        criterion=trial.suggest_categorical("criterion", ["gini", "entropy"]),
        max_depth=trial.suggest_int("max_depth", 1, 20, log=True),
        min_samples_leaf=trial.suggest_int("min_samples_leaf", 1, 40, log=True),
        max_features=trial.suggest_categorical("max_features", [None, "sqrt", "log2"]),
        ccp_alpha=trial.suggest_float("ccp_alpha", 1e-4, 0.3, log=True),
        random_state=0,
    )


MODELS: dict[str, Callable] = {"SVC": _svm, "tree": _tree}


@cache
def _data(name: str) -> tuple[np.ndarray, np.ndarray]:
    """At most 400 standardised rows. The diabetes target is split at its median."""
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    rows = np.random.default_rng(0).permutation(len(y))[:ROWS]
    return scale(X[rows]), (y > np.median(y) if name == "diabetes" else y)[rows]


def _accuracy(model: str, data: str, trial: optuna.Trial) -> float:
    return float(cross_val_score(MODELS[model](trial), *_data(data), cv=3).mean())


def _tuned(model: str, data: str, sampler: BaseSampler, trials: int) -> optuna.Study:
    study = optuna.create_study(sampler=sampler, direction="maximize")
    study.optimize(partial(_accuracy, model, data), trials)
    return study


def study(model: str, seed: int, quick: bool) -> dict:
    """Each sampler's mean and last regret on each data set, with the others as the history.

    Regret is on the range of all the accuracies that were found for that data set.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    past = {
        data: _tuned(model, data, RandomSampler(100 * seed + i), 8 if quick else HISTORY)
        for i, data in enumerate(DATA)
    }
    found = defaultdict(list)
    for data in DATA[:1] if quick else DATA:
        prior = meta_train(tasks_from_studies([past[n] for n in DATA if n != data]), seed=seed)
        kinds = {"DKNSampler": partial(DKNSampler, prior), "TPE": TPESampler, "GP": GPSampler}
        runs = {
            name: [
                t.value for t in _tuned(model, data, kind(seed=seed), 3 if quick else TRIALS).trials
            ]
            for name, kind in kinds.items()
        }
        seen = np.concatenate([*runs.values(), [trial.value for trial in past[data].trials]])
        for name, values in runs.items():
            regret = (seen.max() - np.maximum.accumulate(values)) / np.ptp(seen)
            found[name].append([regret.mean(), regret[-1]])
    return dict(found)

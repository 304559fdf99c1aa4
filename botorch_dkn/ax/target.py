"""A live Ax experiment as priors and trials, in the coordinates of Ax's models."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import torch
from ax.core.arm import Arm
from ax.core.experiment import Experiment
from torch import Tensor

from botorch_dkn._util import listing
from botorch_dkn.ax.coordinates import Coordinates
from botorch_dkn.ax.storage import Priors, loaded
from botorch_dkn.decision import policy
from botorch_dkn.history.trials import Trials
from botorch_dkn.model import DKNModel
from botorch_dkn.prior import DKNPrior, contents_of


class Target:
    """An experiment at one moment. Metrics go by Ax's signatures, which are usually their names.

    Attributes:
        priors: The prior of each metric that has one.
        bases: Those priors on the experiment's search space.
        optimised: The objectives and the constrained metrics.
    """

    def __init__(self, experiment: Experiment, priors: Priors) -> None:
        self.experiment, self.coordinates = experiment, Coordinates(experiment.search_space)
        config, metrics = experiment.optimization_config, experiment.metrics
        self.objectives = [metrics[name].signature for name in config.objective.metric_names]
        self.optimised = sorted(metrics[name].signature for name in config.metric_names)
        self.priors = {metrics[k].signature: v for k, v in _by_metric(experiment, priors).items()}
        self.bases = {k: self.coordinates.basis(contents_of(v)) for k, v in self.priors.items()}

    @property
    def notes(self) -> list[str]:
        """What had to be bridged, for any of the priors."""
        return list(dict.fromkeys(n for basis in self.bases.values() for n in basis.bridge.notes))

    def model(self, metric: str, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> DKNModel:
        """The model of a metric that has a prior."""
        return DKNModel(X, Y, Yvar, prior=self.priors[metric], space=self.bases[metric])

    @cached_property
    def trials(self) -> dict[str, Trials]:
        """Each optimised metric's record. A failed or abandoned trial has NaN for an outcome."""
        ended, running = list[tuple](), list[tuple]()
        for index, trial in self.experiment.trials.items():
            for arm in trial.arms:
                if (row := self.coordinates.row(arm.parameters)) is not None:
                    (ended if trial.status.is_terminal else running).append((row, index, arm.name))
        X, pending = (self.coordinates.tensor(row for row, *_ in rows) for rows in (ended, running))
        records = {}
        for metric in self.optimised:
            results = completed_results(self.experiment, metric)
            pairs = [results.get((index, arm), (math.nan, math.nan)) for _, index, arm in ended]
            Y, Yvar = torch.tensor(pairs, dtype=torch.float64).reshape(-1, 2).split(1, dim=1)
            size = self.bases[metric].contents.size if metric in self.bases else None
            space = self.coordinates.space
            records[metric] = Trials(space, self._sign(metric), size, X, Y, Yvar, pending)
        return records

    def overall(self, pending: Tensor) -> Trials:
        """One record in which a trial has failed if any objective's has, with `pending` running."""
        ok = torch.stack([self.trials[metric].ok for metric in self.objectives]).all(0)
        first = self.trials[self.objectives[0]]
        return replace(first, Y=first.Y.where(ok[:, None], torch.nan), pending=pending)

    def origin(self, unattached: Iterable[Arm]) -> policy.Origin:
        """The policy's choice. Objectives' priors are judged, or else those of the constraints."""
        rows = (self.coordinates.row(arm.parameters) for arm in unattached)
        extra = self.coordinates.tensor(row for row in rows if row is not None)
        records = {metric: trials.started(extra) for metric, trials in self.trials.items()}
        judged = [m for m in self.objectives if m in self.priors] or self.priors.keys() & records
        votes = {policy.choose(self.model(m, *records[m].measured), records[m]) for m in judged}
        if votes == {"dkn"}:
            return "dkn"
        ready = all(policy.without_prior(records[metric]) == "gp" for metric in self.objectives)
        return "gp" if ready and all(r.ok.any() for r in records.values()) else "spread"

    def _sign(self, metric: str) -> float:
        """1 if more is better. Only a bad outcome can be taken for a penalty."""
        config = self.experiment.optimization_config
        if weight := dict(config.objective.metric_weights).get(metric):
            return math.copysign(1, weight)
        return 1.0 if metric in self.priors and not self.priors[metric].minimize else -1.0


def completed_results(experiment: Experiment, signature: str) -> dict[tuple, tuple[float, float]]:
    """The last mean and variance of a metric, by trial index and arm name."""
    table = experiment.lookup_data().df
    table = table[table["metric_signature"] == signature]
    return {
        (row.trial_index, row.arm_name): (float(row.mean), float(row.sem) ** 2)
        for row in table.itertuples()
        if experiment.trials[row.trial_index].status.is_completed
    }


def _by_metric(experiment: Experiment, priors: Priors) -> dict[str, DKNPrior]:
    if isinstance(priors, Mapping):
        if unknown := [name for name in priors if name not in experiment.metrics]:
            raise ValueError(
                f"There is a prior for {listing(unknown)}, but the experiment's metrics are "
                f"{listing(experiment.metrics)}. Use the same names in both."
            )
        return {name: loaded(prior) for name, prior in priors.items()}
    prior, objectives = loaded(priors), experiment.optimization_config.objective.metric_names
    if prior.outcome in experiment.metrics:
        return {str(prior.outcome): prior}
    if len(objectives) > 1:
        raise ValueError(
            f"The objective has the metrics {listing(objectives)}, and there is one prior. Say "
            f"which it is for: dkn_generation_strategy({{{objectives[0]!r}: prior}})."
        )
    return {objectives[0]: prior}

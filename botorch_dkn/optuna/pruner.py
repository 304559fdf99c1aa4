"""The pruner. It puts Optuna's question to the run behind the study's sampler."""

from optuna.pruners import BasePruner
from optuna.study import Study
from optuna.trial import FrozenTrial

from botorch_dkn._util import exclusive
from botorch_dkn.decision.early_stopping import check_min_progression
from botorch_dkn.optuna.sampler import run_with


class DKNPruner(BasePruner):
    """An Optuna pruner with the rule of `DKNOptimizer.should_stop`.

    It takes the prior, the constraints and the other options of the study's `DKNSampler`. Under
    any other sampler, it judges by the study's own trials. It keeps nothing between calls.

    Args:
        n_warmup_steps: The step before which no trial is pruned.

    Examples:
        >>> import optuna
        >>> from botorch_dkn.optuna import DKNSampler
        >>> def objective(trial):
        ...     floor = trial.suggest_float("x", 0, 1)
        ...     for step in range(5):
        ...         trial.report(loss := floor + 0.5**step, step)
        ...         if trial.should_prune():
        ...             raise optuna.TrialPruned
        ...     return loss
        >>> study = optuna.create_study(sampler=DKNSampler(None), pruner=DKNPruner())
        >>> for x in (0.1, 0.2, 0.9):
        ...     study.enqueue_trial({"x": x})
        >>> study.optimize(objective, 3)
        >>> study.trials[-1].state.name
        'PRUNED'
    """

    def __init__(self, *, n_warmup_steps: int = 0) -> None:
        check_min_progression(n_warmup_steps, "n_warmup_steps")
        self._n_warmup_steps = n_warmup_steps

    @exclusive()
    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        """Whether the rest of the trial's cost is better spent on a new trial."""
        if trial.last_step is None or trial.last_step < self._n_warmup_steps or not trial.params:
            return False
        run = run_with(study, trial)
        last = len(run.trials) - 1
        return last >= 0 and run.trials.label(last) == trial.number and run.should_stop(last)

"""One scenario in each front. Each function returns its suggestions, by name."""

import contextlib
import io
import json
import math

import optuna
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from botorch_dkn import Categorical, DKNOptimizer, Integer
from botorch_dkn.ax import as_optimizer, dkn_generation_strategy
from botorch_dkn.cli import main
from botorch_dkn.optuna import DKNSampler
from tests.ax.helpers import client_for
from tests.crossed.scenario import applies, values_of


def optimizer_of(s):
    """Ask-and-tell after the past trials, whose constrained outcome arrives late."""
    goal = {
        "objective": "-loss",
        "outcomes": ["loss", "heat"],
        "constraints": [*s.rules, *s.limits],
    }
    optimizer = DKNOptimizer(s.prior, space=s.space, fixed=s.held, **goal, **s.options)
    for number, trial in enumerate(s.past):
        optimizer.add_pending(trial.setting)
        for epoch, loss in trial.readings.items():
            optimizer.report(number, {"loss": loss}, progression=epoch)
        optimizer.should_stop(number)
        if trial.status == "stopped":
            optimizer.amend(number, status="stopped")
        elif trial.status == "failed":
            optimizer.amend(number, math.nan)
        elif trial.status == "completed":
            optimizer.amend(number, {"loss": trial.results["loss"]})
            optimizer.amend(number, {"heat": trial.results["heat"]})
    return optimizer


def last_settings(optimizer, q):
    rows = optimizer.trials[optimizer.space.names].astype(object).tail(q)
    return [row.dropna().to_dict() for _, row in rows.iterrows()]


def in_python(s, folder):
    optimizer = optimizer_of(s)
    optimizer.save(folder / "run")
    completed = [trial for trial in s.past if trial.status == "completed"]
    within = [t.results["loss"] for t in completed if not s.limits or t.results["heat"] <= 16]
    if within:
        assert optimizer.best[1] == min(within)
    assert optimizer.ask(s.q).tolist() == DKNOptimizer.load(folder / "run").ask(s.q).tolist()
    return last_settings(optimizer, s.q)


def on_the_command_line(s, folder):
    optimizer_of(s).save(run := str(folder / "run"))
    words = ["suggest", run, str(folder / "trials.csv"), "--append", "--save", run]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*words, "-n", str(s.q), "--format", "json"]) == 0
    rows = (row["parameters"].items() for row in json.loads(printed.getvalue()))
    batch = [{name: value for name, value in row if value is not None} for row in rows]
    saved = DKNOptimizer.load(run)
    assert batch == last_settings(saved, s.q)
    assert list(saved.trials["status"])[: len(s.past)] == [trial.status for trial in s.past]
    return batch


def _for_ax(p):
    children = {"cooling": {"forced": ["rpm"]}, "layers": {3: ["units"]}}.get(p.name)
    if isinstance(p, Categorical) or p.values or children:
        values = values_of(p)
        ordered = not isinstance(p, Categorical)
        return ChoiceParameterConfig(p.name, values, type(values[0]).__name__, ordered, children)
    kind, scale = "int" if isinstance(p, Integer) else "float", "log" if p.log else "linear"
    return RangeParameterConfig(p.name, (p.lower, p.upper), kind, getattr(p, "step", None), scale)


def in_ax(s, folder):
    client = client_for(None, [*map(_for_ax, s.space)], "-loss", s.limits)
    client.set_generation_strategy(
        dkn_generation_strategy(s.prior, constraints=[*s.rules], **s.options)
    )
    for trial in s.past:
        index = client.attach_trial(trial.setting)
        for epoch, loss in trial.readings.items():
            client.attach_data(index, {"loss": loss}, epoch)
        if trial.status == "stopped":
            client.mark_trial_early_stopped(index)
        elif trial.status == "failed":
            client.mark_trial_failed(index)
        elif trial.status == "completed":
            client.complete_trial(index, trial.results)
    batch = list(client.get_next_trials(s.q, s.held or None).values())
    statuses = [trial.status for trial in s.past] + ["running"] * s.q
    assert list(as_optimizer(client).trials["status"]) == statuses
    return [{p.name: row[p.name] for p in s.space if p.name in row} for row in batch]


def _suggested(trial, p):
    if isinstance(p, Categorical) or p.values:
        return trial.suggest_categorical(p.name, values_of(p))
    if isinstance(p, Integer):
        return trial.suggest_int(p.name, p.lower, p.upper)
    return trial.suggest_float(p.name, p.lower, p.upper, step=p.step, log=p.log)


def in_optuna(s, folder):
    sampler = DKNSampler(s.prior, constraints=[*s.rules, *s.limits], **s.options)
    study = optuna.create_study(sampler=optuna.samplers.PartialFixedSampler(s.held, sampler))

    def begun():
        trial = study.ask()
        for p in s.space:
            if applies(p, trial.params):
                _suggested(trial, p)
        return trial

    for past in s.past:
        study.enqueue_trial(past.setting)
        trial = begun()
        for epoch, loss in past.readings.items():
            trial.report(loss, epoch)
        if past.status == "stopped":
            study.tell(trial, state=optuna.trial.TrialState.PRUNED)
        elif past.status == "failed":
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        elif past.status == "completed":
            trial.set_user_attr("heat", past.results["heat"])
            study.tell(trial, past.results["loss"])
    return [begun().params for _ in range(s.q)]

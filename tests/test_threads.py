"""Runs side by side do not disturb each other, or the program around them."""

import threading
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import torch

from botorch_dkn import DKNOptimizer, DKNPrior, SourceTask, _util, meta_train, read_tasks
from botorch_dkn.model import outcome
from tests.helpers import SQUARE, UNIT, bowl, bowl_tasks, machine, points, tune


def test_optimizers_in_threads_suggest_what_each_would_alone(prior):
    def run(options):
        optimizer = DKNOptimizer(**options)
        tune(optimizer, bowl, 6)
        return optimizer.X

    runs = [{"prior": prior}, {"prior": prior, "retrain": True}]
    runs += [{"prior": None, "bounds": UNIT, "seed": seed} for seed in (0, 1)]
    alone = list(map(run, runs))
    state, filters, show = torch.get_rng_state(), list(warnings.filters), warnings._showwarnmsg_impl
    with ThreadPoolExecutor(len(runs)) as pool:
        together = list(pool.map(run, runs))
    assert all(map(torch.equal, alone, together))
    assert torch.equal(state, torch.get_rng_state())
    assert warnings.filters == filters
    assert warnings._showwarnmsg_impl is show


def test_warning_filters_are_swapped_only_under_the_lock(rich_prior, monkeypatch, tmp_path):
    """Two swaps that overlap leave a filter behind, whichever library makes them."""
    original, unguarded = warnings.catch_warnings.__enter__, []

    def watched(self):
        if not _util._LOCK._is_owned():
            unguarded.append(traceback.format_stack()[-4:])
        return original(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    read_tasks(pd.DataFrame(points(30, d=3).numpy(), columns=["a", "b", "y"]), outcome="y")
    meta_train(bowl_tasks(), steps=5).save(tmp_path / "prior")
    sources = DKNPrior.load(tmp_path / "prior").sources
    assert len(sources) == len(bowl_tasks())
    goal = {"objective": "y", "constraints": ["load <= 0.7", "load >= 0.1", "a + b <= 1.2"]}
    for options in ({}, {"retrain": True}, {"prior": None}, {"objective": "y, -load"}):
        optimizer = DKNOptimizer(**{"prior": rich_prior, "space": SQUARE} | goal | options)
        optimizer.tell(X := points(6), machine(X))
        optimizer.predict(optimizer.ask(2))
        assert len(optimizer.trials) == 8
        assert optimizer.model.num_outputs == 1
        optimizer.resemblance()
        optimizer.report(6, {"y": 0.1}, progression=1)
        optimizer.should_stop(6)
        optimizer.to_task("this one")
    optimizer = DKNOptimizer(rich_prior, baseline={"a": 0.5, "b": 0.5})
    optimizer.tell([{"a": "0.2", "b": 0.3}], {"y": 0.1, "load": 0.2})
    optimizer.compare_to_baseline()
    optimizer.importance()
    optimizer.advice(0.1)
    optimizer.save(tmp_path / "run")
    DKNOptimizer.load(tmp_path / "run")
    X, epochs = points(12).repeat(3, 1), torch.arange(1, 4).repeat_interleave(12)
    curves = [SourceTask(X, bowl(X) + k / epochs[:, None], progression=epochs) for k in (1, 2)]
    meta_train(curves, steps=5)
    assert not unguarded


def test_a_thread_that_waits_for_the_lock_holds_up_no_other(monkeypatch):
    """The sampler computes under the lock, and a model takes it while it is being fitted."""

    def optimizer():
        found = DKNOptimizer(None, bounds=UNIT)
        found.tell(X := points(4), bowl(X))
        return found

    first, second = optimizer(), optimizer()
    fitting, asked, original = threading.Event(), [], outcome.standard_gp
    monkeypatch.setattr(outcome, "standard_gp", lambda *data: fitting.set() or original(*data))
    waiting = threading.Thread(target=lambda: asked.append(first.ask()), daemon=True)

    def like_the_sampler():
        with _util.exclusive():
            waiting.start()
            fitting.wait()
            asked.append(second.ask())

    (holding := threading.Thread(target=like_the_sampler, daemon=True)).start()
    for thread in (holding, waiting):
        thread.join(60)
    assert torch.equal(*asked)

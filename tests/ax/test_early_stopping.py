"""Early stopping in Ax: by hand, under the Orchestrator, as history, and through storage."""

import pytest
from ax.api.client import Client
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner, TrialStatus
from ax.early_stopping.strategies import PercentileEarlyStoppingStrategy
from ax.orchestration.orchestrator import Orchestrator, OrchestratorOptions
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json

from botorch_dkn import DKNOptimizer, DKNWarning
from botorch_dkn.ax import DKNEarlyStoppingStrategy, as_optimizer, tasks_from_experiments
from tests.ax.helpers import client_for
from tests.helpers import losses, run_for

FAIR, SLOW_WINNER, POOR = [0.6, 0.6], [0.2, 0.6], [0.9, 0.1]


def attached(client, x, epochs, stopped=False):
    index = client.attach_trial(dict(zip("ab", x, strict=True)))
    for epoch, loss in enumerate(losses(x)[0, :epochs].tolist(), start=1):
        client.attach_data(index, {"loss": loss}, progression=epoch)
    if epochs == 10:
        client.complete_trial(index)
    elif stopped:
        client.mark_trial_early_stopped(index)
    return index


def test_it_is_the_optimizers_rule_and_survives_a_snapshot(curve_prior, tmp_path):
    client, optimizer = client_for(curve_prior, objective="-loss"), DKNOptimizer(curve_prior)
    client.set_early_stopping_strategy(DKNEarlyStoppingStrategy(min_progression=2))
    for x, epochs in ((FAIR, 10), ([0.5, 0.2], 3), (SLOW_WINNER, 2), (POOR, 2), ([0.9, 0.95], 1)):
        attached(client, x, epochs, stopped=epochs == 3)
        run_for(optimizer, x, epochs, "stopped" if epochs == 3 else None)
    ours = optimizer.predict([[0.5, 0.2]])["loss"].item()
    assert as_optimizer(client).predict([[0.5, 0.2]])["loss"].item() == pytest.approx(ours)
    assert client.predict([{"a": 0.5, "b": 0.2}])[0]["loss"][0] == pytest.approx(ours, abs=0.02)
    assert list(map(optimizer.should_stop, range(5))) == [False, False, False, True, True]
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    for each in (client, Client.load_from_json_file(path)):
        assert list(map(each.should_stop_trial_early, range(5))) == [False] * 3 + [True, False]

    client.set_early_stopping_strategy(PercentileEarlyStoppingStrategy())
    client.save_to_json_file(path)
    assert not Client.load_from_json_file(path).should_stop_trial_early(3)
    strategy = DKNEarlyStoppingStrategy(min_progression=4)
    assert object_from_json(object_to_json(strategy)) == strategy


def test_if_every_trial_was_stopped_there_is_still_an_answer_and_a_history(curve_prior):
    client = client_for(curve_prior, objective="-loss")
    for x in (POOR, SLOW_WINNER, FAIR):
        attached(client, x, 2, stopped=True)
    for by_model in (True, False):
        with pytest.warns(DKNWarning, match="Trial 1 was stopped early"):
            parameters, forecast, index, _ = client.get_best_parameterization(by_model)
        assert (list(parameters.values()), index) == (SLOW_WINNER, 1)
        assert forecast["loss"][0] == pytest.approx(0.1, abs=0.1)
    attached(client, [0.5, 0.9], 10)
    assert client.get_best_parameterization()[2] == 3
    (task,) = tasks_from_experiments(client)
    assert task.stopped.tolist() == [True, True, True, False]
    assert task.Y[[0, 3], 0].tolist() == [losses(POOR)[0, 1], losses([0.5, 0.9])[0, 9]]
    assert task.curves[0].reached.tolist() == [2, 2, 2, 10]


def test_a_frontier_of_stopped_trials_comes_with_a_warning(curve_prior):
    client = client_for(curve_prior, objective="-loss, size")
    for x in (SLOW_WINNER, FAIR, [0.1, 0.1]):
        client.attach_data(index := attached(client, x, 4), {"size": x[0]})
        client.mark_trial_early_stopped(index)
    with pytest.warns(DKNWarning, match="was stopped early"):
        assert {index for *_, index, _ in client.get_pareto_frontier()} == {0, 1}


def test_the_orchestrator_stops_poor_trials(curve_prior):
    epochs, settings = {}, {}

    class Training(IRunner):
        def run_trial(self, trial_index, parameterization):
            epochs[trial_index], settings[trial_index] = 0, list(parameterization.values())
            return {"job": trial_index}

        def poll_trial(self, trial_index, trial_metadata):
            epochs[trial_index] = {0: 2, 2: 5, 5: 10}[epochs[trial_index]]
            return TrialStatus.COMPLETED if epochs[trial_index] == 10 else TrialStatus.RUNNING

        def stop_trial(self, trial_index, trial_metadata):
            return {}

    class Loss(IMetric):
        @classmethod
        def is_available_while_running(cls):
            return True

        def fetch(self, trial_index, trial_metadata):
            curve = losses(settings[trial_index])[0] + 0.5 * trial_index  # each is worse
            return epochs[trial_index], curve[epochs[trial_index] - 1].item()

    client = client_for(curve_prior, objective="-loss")
    client.configure_runner(Training())
    client.configure_metrics([Loss("loss")])
    options = OrchestratorOptions(
        max_pending_trials=1,
        init_seconds_between_polls=0,
        early_stopping_strategy=DKNEarlyStoppingStrategy(),
    )
    Orchestrator(client._experiment, client._generation_strategy, options).run_n_trials(3)
    assert list(as_optimizer(client).trials["status"]) == ["completed", "stopped", "stopped"]

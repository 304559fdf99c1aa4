"""Real Ax clients on the small families of `helpers`."""

import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from botorch_dkn.ax import dkn_generation_strategy
from tests.helpers import MODES, bowl, mixed_cost


def real(name, lower=0.0, upper=1.0, **options):
    return RangeParameterConfig(name=name, bounds=(lower, upper), parameter_type="float", **options)


def choice(name, values, ordered=False):
    kind = type(values[0]).__name__
    return ChoiceParameterConfig(name=name, values=values, parameter_type=kind, is_ordered=ordered)


GAIN, MODE = real("gain", 0.01, 100, scaling="log"), choice("mode", MODES)
HORIZON = RangeParameterConfig(name="horizon", bounds=(2, 30), parameter_type="int")


def client_for(
    prior,
    parameters=None,
    objective="y",
    limits=None,
    constraints=None,
    storage=None,
    name="target",
    **options,
):
    client = Client(random_seed=0, storage_config=storage)
    client.configure_experiment(
        parameters or [real("a"), real("b")], parameter_constraints=constraints, name=name
    )
    client.configure_optimization(objective=objective, outcome_constraints=limits)
    if prior is not None:
        client.set_generation_strategy(dkn_generation_strategy(prior, **options))
    return client


def height(a, b, **options):
    return {"y": float(bowl(torch.tensor([a, b], dtype=torch.float64), **options))}


def cost(gain, horizon, mode, **_):
    return {"cost": mixed_cost(gain, horizon, mode)}


def run(client, measure, rounds, batch=1, **options):
    """Runs trials and returns each one's parameters and outcomes in one dictionary."""
    rows = []
    for _ in range(rounds):
        for index, parameters in client.get_next_trials(batch, **options).items():
            client.complete_trial(index, outcome := measure(**parameters))
            rows.append(parameters | outcome)
    return rows


def attach(client, parameters, outcome):
    client.complete_trial(client.attach_trial(parameters), outcome)


def nodes(client):
    return list(client.summarize()["generation_node"])

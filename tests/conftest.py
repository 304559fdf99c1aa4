"""Shared priors, and the settings that make the suite quick and repeatable."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["CXX"] = "false"  # or BoTorch spends a minute compiling a faster hypervolume

import pytest
import torch
from hypothesis import settings

from botorch_dkn import meta_train
from botorch_dkn.systems import PaperSystem, source_tasks
from tests.helpers import (
    MIXED,
    UNIT,
    bowl_tasks,
    curve_task,
    machine_tasks,
    mixed_tasks,
    steep_tasks,
    weather_tasks,
)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def prior():
    """Bowls on the unit square, to be maximised, with unnamed parameters."""
    return meta_train(bowl_tasks(), bounds=UNIT, steps=150)


@pytest.fixture(scope="session")
def paper_recipe_prior():
    return meta_train(bowl_tasks(), bounds=UNIT, recipe="paper", steps=200)


@pytest.fixture(scope="session")
def mixed_prior():
    """A cost of a log-scaled, an integer and a categorical parameter."""
    return meta_train(mixed_tasks(), space=MIXED, minimize=True, steps=200)


@pytest.fixture(scope="session")
def paper_system_prior():
    return meta_train(source_tasks(PaperSystem))


@pytest.fixture(scope="session")
def rich_prior():
    """Two named outcomes on the unit square, with context."""
    return meta_train(machine_tasks(), steps=200)


@pytest.fixture(scope="session")
def weather_prior():
    """The same two outcomes, with the condition `outdoor`."""
    return meta_train(weather_tasks(), steps=200)


@pytest.fixture(scope="session")
def warped_prior():
    """A cost on the unit square with a long tail, for which training chooses a warp."""
    return meta_train(steep_tasks(), bounds=UNIT, steps=150)


@pytest.fixture(scope="session")
def curve_prior():
    """A loss on the unit square, with the learning curves of `helpers.losses`."""
    return meta_train([curve_task(seed) for seed in range(8)], steps=200)

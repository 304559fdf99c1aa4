"""The settings of meta-training. The paper's method and the default are two values of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypedDict

import torch

from botorch_dkn._util import listing, plain

_CHOICES: dict[str, tuple[object, ...]] = {
    "activation": ("silu", "relu", "tanh"),
    "nu": (1.5, 2.5),
    "label_scaling": ("task", "global", "random"),
    "warp": (True, False),
    "schedule": ("cosine", "step", "constant"),
    "keep": ("best", "last"),
}
_RANGES = {
    "latent_dim": (1, 1024),
    "features": (0, 1024),
    "members": (1, 64),
    "noise_floor": (1e-12, 1.0),
    "steps": (1, math.inf),
    "tasks_per_step": (1, 1024),
    "batch_size": (2, 4096),
    "encoder_lr": (0.0, 10.0),
    "kernel_lr": (0.0, 10.0),
    "decay_step": (0, math.inf),
    "weight_decay": (0.0, 100.0),
    "sparsity": (0.0, 100.0),
    "max_grad_norm": (1e-12, math.inf),
    "holdout": (0.0, 0.5),
    "check_every": (1, math.inf),
    "patience": (0, math.inf),
    "calibration_steps": (0, math.inf),
}


@dataclass(frozen=True)
class Recipe:
    """Every option of `meta_train`. `RecipeOptions` says what each does."""

    # The networks and the kernel.
    hidden: tuple[int, ...] = (64, 64)
    activation: str = "silu"
    latent_dim: int = 6
    features: int = 8
    learned_mean: bool = True
    input_kernel: bool = True
    nu: float = 2.5
    members: int = 4
    noise_floor: float = 1e-7
    label_scaling: str = "task"
    warp: bool = True
    # The optimisation.
    steps: int = 500
    tasks_per_step: int = 6
    batch_size: int = 32
    encoder_lr: float = 7e-3
    kernel_lr: float = 5e-2
    schedule: str = "cosine"
    decay_step: int = 2000
    weight_decay: float = 1.0
    sparsity: float = 0.01
    max_grad_norm: float = 1.0
    # Which weights are kept.
    holdout: float = 0.25
    check_every: int = 20
    patience: int = 5
    keep: str = "best"
    calibration_steps: int = 40

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, plain(getattr(self, field.name)))
        if not isinstance(self.hidden, tuple | list) or not (
            len(self.hidden) <= 32 and all(type(h) is int and 0 < h <= 4096 for h in self.hidden)
        ):
            raise ValueError(
                f"hidden is {self.hidden!r}. Give up to 32 layer widths of 1 to 4096, as (64, 64)."
            )
        object.__setattr__(self, "hidden", tuple(self.hidden))
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise ValueError(f"{name} is {value!r}. Choose from {listing(choices)}.")
        for name, (low, high) in _RANGES.items():
            whole, value = isinstance(low, int), getattr(self, name)
            if not isinstance(value, int if whole else int | float) or not low <= value <= high:
                kind = "whole number" if whole else "number"
                raise ValueError(f"{name} is {value!r}. Give a {kind} from {low} to {high}.")

    @property
    def adaptive(self) -> bool:
        """Whether each task, the target included, has an offset and a scale of its own."""
        return self.label_scaling == "task"


class RecipeOptions(TypedDict, total=False):
    """The keywords with which `meta_train` changes its recipe.

    Each has its default first, and then its value under `recipe="paper"`. The defaults for steps,
    batches and weight decay are those for 20 logs of 50 trials, and change with the history's size.

    Attributes:
        hidden: The widths of the hidden layers: (64, 64), or (100, 100, 100, 100).
        activation: `"silu"`, or `"relu"`. There is also `"tanh"`.
        latent_dim: The size of the latent vector: 6, or 10.
        features: The number of inputs to the linear kernel: 8, or 0.
        learned_mean: Whether a network gives the mean and the amplitude, which are otherwise
            constants: True, or False.
        input_kernel: Whether to add a Matérn kernel on the parameters: True, or False.
        nu: The Matérn kernels' smoothness: 2.5, or 1.5.
        members: The number of networks: 4, or 1. It is 1 with your own `encoder`.
        noise_floor: The least noise variance, after scaling: 1e-7, or 1e-4.
        label_scaling: `"task"` for a scale for each task, or `"global"` for one scale. There is
            also `"random"`, which draws a part of the range for each batch, after Wistuba and
            Grabocka (2021). Only `"task"` gives the sources' curves, the warp, context, the mixture
            and the model of failure.
        warp: Whether skewed outcomes are warped: True, or False.
        steps: The most training steps: 500, or 10,000.
        tasks_per_step: The number of tasks in a step: 6, or 1.
        batch_size: The number of rows from each of them: 32, or 8.
        encoder_lr: Adam's step size for the networks: 7e-3, or 1e-3.
        kernel_lr: Adam's step size for the base kernel: 5e-2, or 1e-2.
        schedule: How the step sizes fall: `"cosine"`, or `"step"`. There is also `"constant"`.
        decay_step: When the schedule `"step"` divides them by ten: 2,000.
        weight_decay: AdamW's weight decay on the networks: 1, or 0.
        sparsity: The penalty that switches useless inputs off: 0.01, or 0.
        max_grad_norm: The norm at which gradients are clipped: 1, or infinity.
        holdout: The share of the tasks that each network is scored on: 0.25, or 0.
        check_every: The number of steps between scores: 20, or 100.
        patience: The number of scores without a gain that ends the training: 5, or 0 for never.
        keep: Which weights are kept: `"best"`. There is also `"last"`.
        calibration_steps: The final steps on all tasks, for the base kernel alone: 40, or 0.
    """

    hidden: Sequence[int]
    activation: str
    latent_dim: int
    features: int
    learned_mean: bool
    input_kernel: bool
    nu: float
    members: int
    noise_floor: float
    label_scaling: str
    warp: bool
    steps: int
    tasks_per_step: int
    batch_size: int
    encoder_lr: float
    kernel_lr: float
    schedule: str
    decay_step: int
    weight_decay: float
    sparsity: float
    max_grad_norm: float
    holdout: float
    check_every: int
    patience: int
    keep: str
    calibration_steps: int


class TrainingOptions(RecipeOptions, total=False):
    """Those, and the further arguments of `meta_train` that `diagnose` passes on."""

    recipe: str
    encoder: torch.nn.Module | None
    device: str | torch.device
    progress: bool | None


RECIPES = {
    "default": Recipe(),
    "paper": Recipe(
        hidden=(100, 100, 100, 100),
        activation="relu",
        latent_dim=10,
        features=0,
        learned_mean=False,
        input_kernel=False,
        nu=1.5,
        members=1,
        noise_floor=1e-4,  # GPyTorch's, which the paper's experiment ran on
        label_scaling="global",
        warp=False,
        steps=10_000,
        tasks_per_step=1,
        batch_size=8,
        encoder_lr=1e-3,
        kernel_lr=1e-2,
        schedule="step",
        weight_decay=0.0,
        sparsity=0.0,
        max_grad_norm=math.inf,
        holdout=0.0,
        check_every=100,
        patience=0,
        calibration_steps=0,
    ),
}


def make_recipe(name: str, options: Mapping[str, Any]) -> Recipe:
    """A named recipe with some of its options changed."""
    if name not in RECIPES:
        raise ValueError(f"There is no recipe {name!r}. Choose from {listing(RECIPES)}.")
    known = [field.name for field in fields(Recipe)]
    if unknown := [option for option in options if option not in known]:
        raise TypeError(f"Unknown option {listing(unknown)}. Choose from {listing(known, 99)}.")
    return replace(RECIPES[name], **options)

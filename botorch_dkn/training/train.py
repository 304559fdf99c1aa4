"""From tasks to a prior."""

import copy
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch

from botorch_dkn._util import DKNWarning, seeded
from botorch_dkn.history.sources import Sources, prepare
from botorch_dkn.history.task import SourceTask
from botorch_dkn.prior import DKNPrior, contents_of
from botorch_dkn.prior.contents import Contents, Training, Twin
from botorch_dkn.prior.family import Family
from botorch_dkn.prior.network import Network
from botorch_dkn.prior.recipe import Recipe, make_recipe
from botorch_dkn.space import resolve_space
from botorch_dkn.space.parameters import Parameter
from botorch_dkn.training.batches import Dataset
from botorch_dkn.training.calibration import calibrated
from botorch_dkn.training.loop import Trainer
from botorch_dkn.training.memorize import memorize
from botorch_dkn.training.skew import find_warp, warped


def meta_train(
    tasks: Iterable[SourceTask],
    *,
    bounds: Any = None,
    space: Iterable[Parameter] | None = None,
    minimize: bool | None = None,
    recipe: str = "default",
    encoder: torch.nn.Module | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool | None = None,
    **options: Any,
) -> DKNPrior:
    """Learns from the logs of similar systems what a new one is likely to look like.

    Messy logs are repaired, with one `DKNWarning` that says how. Ctrl-C stops the training and
    returns the best prior so far, also with a warning. Outcomes with a long tail of bad values
    are learned twice, as they are and with that tail shortened, which takes twice as long.

    Args:
        tasks: One log for each past system.
        bounds: `2 x d` bounds, as in BoTorch, when all parameters are real and unnamed.
        space: The parameters, one for each column. Without `space` or `bounds`, it is the union
            of the tasks' own spaces, or else the box around their settings.
        minimize: Whether smaller outcomes are better. If neither this nor the tasks say, larger
            ones are, as in BoTorch.
        recipe: `"default"`, or `"paper"` for the method exactly as published.
        encoder: Your own module in place of the hidden layers. It maps `n x width` settings in
            the unit cube, categories one-hot, to `n x k`. A float64 copy of it is trained.
        seed: The same seed and tasks give the same prior.
        device: Where to train. The prior comes back on the CPU.
        progress: Whether to show a bar. The default is to on a terminal and in a notebook.
        **options: Changes to the recipe, such as `steps=200`. The method page lists them.

    Raises:
        ValueError: If a task or the space is invalid, or no task is usable.
    """
    make_recipe(recipe, options)  # a misspelt option should fail before any work is done
    sources = prepare(tasks, resolve_space(space, bounds), minimize)
    prior = train(sources, recipe, encoder, seed, device, progress, **options)
    if (training := contents_of(prior).training).interrupted:
        message = f"Training was interrupted at step {training.steps}; the best weights were kept."
        warnings.warn(message, DKNWarning, stacklevel=2)
    return prior


def train(
    sources: Sources,
    recipe: str = "default",
    encoder: torch.nn.Module | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool | None = None,
    **options: Any,
) -> DKNPrior:
    """`meta_train` for tasks that are already validated and repaired."""
    if encoder is not None:
        if not isinstance(encoder, torch.nn.Module) or options.get("members", 1) != 1:
            raise ValueError("encoder must be a torch.nn.Module, and trains with members=1.")
        options = options | {"members": 1}
    settings = make_recipe(recipe, options)
    how = recipe, settings, encoder, seed, _usable(device), progress
    contents = _learn(sources, *how)
    if not (settings.warp and settings.adaptive) or contents.training.interrupted:
        return DKNPrior(contents)
    if (warp := find_warp(sources, torch.Generator().manual_seed(int(seed)))) is None:
        return DKNPrior(contents)
    second = _learn(warped(sources, warp), *how)
    if second.training.interrupted:  # a finished family is a better guide than half a twin
        return DKNPrior(replace(contents, training=replace(contents.training, interrupted=True)))
    return DKNPrior(replace(contents, twin=Twin(warp, second.center, second.scale, second.family)))


def _learn(
    sources: Sources,
    recipe: str,
    settings: Recipe,
    encoder: torch.nn.Module | None,
    seed: int,
    device: torch.device,
    progress: bool | None,
) -> Contents:
    if encoder is not None:
        encoder = copy.deepcopy(encoder).to("cpu", torch.float64)
    rng = torch.Generator().manual_seed(int(seed))
    interrupted = False
    # The global generator is seeded too, for an encoder with dropout.
    with torch.inference_mode(False), torch.enable_grad(), seeded(int(seed)):
        data = Dataset(sources, settings, rng)
        network = Network.initial(settings, sources.space.width, encoder, rng).to(device)
        trainer = Trainer(network, data)
        try:
            trainer.run(progress)
        except KeyboardInterrupt:
            interrupted = True
        except FloatingPointError as error:
            raise ValueError("Training diverged. Lower encoder_lr and kernel_lr.") from error
        best = trainer.best.to("cpu")
        memory, center, scale, remembered = memorize(best, data)
    y = torch.cat([log.y for log in sources.logs])
    record = Training(
        recipe=recipe,
        seed=int(seed),
        tasks=len(sources.logs),
        rows=len(y),
        lowest=float(y.min()),
        highest=float(y.max()),
        steps=trainer.steps,
        interrupted=interrupted,
        curve=tuple(trainer.curve),
    )
    family = Family(best, memory)
    units = sources.space, sources.minimize, sources.outcome, center, scale
    return calibrated(Contents(*units, family, record), remembered)


def _usable(device: str | torch.device) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"Cannot train in float64 on {device!r} ({error}). Use 'cpu'.") from None

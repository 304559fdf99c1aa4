"""From tasks to a prior."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Unpack

import torch
from torch import Tensor

from botorch_dkn._util import warn
from botorch_dkn.capacity import MAX_NOTE, check_limit
from botorch_dkn.history.blends import find_blends
from botorch_dkn.history.logs import History, OutcomeLog
from botorch_dkn.history.sources import prepare
from botorch_dkn.history.task import SourceTask
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.prior.audit import Roster
from botorch_dkn.prior.coverage import crowded_parts
from botorch_dkn.prior.encoder import own_copy
from botorch_dkn.prior.learned import Learned
from botorch_dkn.prior.margin import Margin, fit_margin
from botorch_dkn.prior.network import Network
from botorch_dkn.prior.outcome import OutcomePrior, Training
from botorch_dkn.prior.recipe import RecipeOptions, make_recipe
from botorch_dkn.prior.variables import Variables
from botorch_dkn.prior.warp import Units, Warp
from botorch_dkn.space import Space, resolve_space
from botorch_dkn.space.conditions import table_of
from botorch_dkn.space.parameters import Parameter
from botorch_dkn.training.batches import Dataset, sized
from botorch_dkn.training.calibration import calibrate
from botorch_dkn.training.ledger import as_logged, ledger_of
from botorch_dkn.training.loop import Trainer
from botorch_dkn.training.remainder import train_remainder, with_finals
from botorch_dkn.training.skew import find_warp, warped
from botorch_dkn.training.summarize import summarize, train_context


def meta_train(
    tasks: Iterable[SourceTask],
    *,
    bounds: Any = None,
    space: Iterable[Parameter] | None = None,
    minimize: bool | None = None,
    conditions: str | Iterable[str] | None = None,
    recipe: str = "default",
    encoder: torch.nn.Module | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool | None = None,
    note: str = "",
    **options: Unpack[RecipeOptions],
) -> DKNPrior:
    """Learns from the logs of similar systems what a new one is likely to look like.

    Messy logs are repaired, with one `DKNWarning` that says how. Ctrl-C stops the training and
    returns the best prior so far, also with a warning. Each outcome is learned by networks of its
    own. If the logs have three failed trials or more, the prior also learns where trials fail.
    If they have learning curves, it also learns how those go on.

    Args:
        tasks: One log for each past system.
        bounds: `2 x d` bounds, as in BoTorch, when all parameters are real and unnamed.
        space: The parameters, one for each column. Without `space` or `bounds`, it is the union
            of the tasks' own spaces, or else the box around their settings.
        minimize: Whether a smaller first outcome is better. If neither this nor the tasks say, a
            larger one is, as in BoTorch.
        conditions: The columns of the space that the world set anew for each trial, such as the
            weather. The default is those that the tasks name.
        recipe: `"default"`, or `"paper"` for the method exactly as published.
        encoder: Your own module in place of the hidden layers. It maps `n x width` settings in
            the unit cube, categories one-hot, to `n x k`. A float64 copy of it is trained.
        seed: The same seed and tasks give the same prior.
        device: Where to train. The prior comes back on the CPU.
        progress: Whether to show a bar. The default is to on a terminal and in a notebook.
        note: Any text to keep with the prior, such as where its history came from.
        **options: Changes to the recipe, such as `steps=200`. `RecipeOptions` lists them.

    Returns:
        A prior for `DKNModel`, `DKNOptimizer`, Ax and Optuna.

    Raises:
        ValueError: If a task or the space is invalid, or no task is usable.

    Examples:
        >>> import torch
        >>> from botorch_dkn import Real, SourceTask
        >>> X = torch.linspace(0, 1, 12, dtype=torch.float64)[:, None]
        >>> tasks = [SourceTask(X, (X - best) ** 2) for best in (0.6, 0.7, 0.8)]
        >>> prior = meta_train(tasks, space=[Real("gain", 0, 1)], minimize=True, steps=40)
        >>> prior.space.names
        ['gain']
    """
    make_recipe(recipe, options)  # a misspelt option should fail before any work is done
    history = prepare(tasks, resolve_space(space, bounds), minimize, conditions)
    prior = train(history, recipe, encoder, seed, device, progress, note, **options)
    if cut := [part.training for part in learned_by(prior).outcomes if part.training.interrupted]:
        warn(f"Training was interrupted at step {cut[0].steps}:", ["The best weights were kept."])
    return prior


def train(
    history: History,
    recipe: str = "default",
    encoder: torch.nn.Module | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool | None = None,
    note: str | None = "",
    **options: Any,
) -> DKNPrior:
    """`meta_train` for tasks that are already validated and repaired."""
    if not isinstance(note, str | None):
        raise ValueError(f"note is {note!r:.40}. Give a text.")
    check_limit(len(note or ""), MAX_NOTE, "characters in the note", "Shorten it.")
    if encoder is not None:
        if not isinstance(encoder, torch.nn.Module) or options.get("members", 1) != 1:
            raise ValueError("encoder must be a torch.nn.Module, and trains with members=1.")
        options = options | {"members": 1}
    variables = Variables.learn([log.context for log in history.logs])
    learner = _Learner(
        history.space,
        variables,
        recipe,
        options,
        encoder,
        int(seed),
        _usable(device),
        progress,
    )
    # A later outcome may be constrained, and may have its long tail on either side. The first of
    # its signs is its direction.
    signs: list[tuple[float, ...]] = [(-1.0 if history.minimize else 1.0,)]
    for name in history.outcomes[1:]:
        signs.append((-1.0, 1.0) if history.minimizes.get(name or "", True) else (1.0, -1.0))
    with torch.inference_mode(False), torch.enable_grad():
        outcomes = tuple(
            learner.learn(name, history.outcome_logs(i), signs[i], as_logged(history, i))
            for i, name in enumerate(history.outcomes)
        )
    X = torch.cat([log.X for log in history.logs])
    learns_failure = history.has_failures and outcomes[0].recipe.adaptive
    learned = Learned(
        history.space,
        history.minimize,
        outcomes,
        failure=_margin(history, X, variables) if learns_failure else None,
        variables=variables,
        conventions=history.conventions,
        directed=history.directed,
        blends=find_blends(history.space, X),
        conditions=table_of(history.space, X, history.conditions),
        minimizes=history.minimizes,
        usual=tuple(history.space.usual(X).tolist()),
        roster=Roster.of(*zip(*((log.name, log.context) for log in history.logs), strict=True)),
        note=note or "",
    )
    return DKNPrior(learned)


def _margin(history: History, X: Tensor, variables: Variables) -> Margin:
    logs = history.logs
    tasks = torch.arange(len(logs)).repeat_interleave(torch.tensor([len(log) for log in logs]))
    context = torch.stack([variables.encode(log.context).values for log in logs])
    failed = torch.cat([log.failed for log in logs])
    return fit_margin(history.space.encode(X), context[tasks], tasks, failed)


@dataclass
class _Learner:
    """Learns one outcome after another. After Ctrl-C, those that are left stay untrained."""

    space: Space
    variables: Variables
    recipe: str
    options: dict[str, Any]
    encoder: torch.nn.Module | None
    seed: int
    device: torch.device
    progress: bool | None
    interrupted: bool = False

    def learn(
        self, name: str | None, logs: list[OutcomeLog], signs: tuple[float, ...], figures: Tensor
    ) -> OutcomePrior:
        """One outcome's prior, with its tasks' `figures`. Its warp may have these `signs`."""
        recipe = make_recipe(self.recipe, sized(self.recipe, logs, self.options))
        rng, warp = torch.Generator().manual_seed(self.seed), Warp()
        if recipe.warp and recipe.adaptive and not self.interrupted:
            warp = find_warp(logs, self.space, signs, torch.Generator().manual_seed(self.seed))
        remainder = None
        if not self.interrupted:
            with self._interruptible():
                own = torch.Generator().manual_seed(self.seed)
                remainder = train_remainder(logs, self.space, warp, recipe.steps, own)
        logs = [with_finals(log, self.space, warp, remainder) for log in logs]
        data = Dataset(warped(logs, warp), self.space, recipe, rng)
        encoder = (
            None if self.encoder is None else own_copy(self.encoder, self.space.width, self.seed)
        )
        network = Network.initial(recipe, self.space.width, encoder, rng).to(self.device)
        trainer = Trainer(network, data)
        if not self.interrupted:
            with self._interruptible():
                trainer.run(self.progress)
        network = trainer.best.to("cpu")
        summary, center, scale, curve_of = summarize(network, data, torch.arange(len(data)))
        y = torch.cat([log.y for log in logs])
        counts = (self.seed, len(logs), len(y), float(y.min()), float(y.max()), trainer.steps)
        crowded = crowded_parts(self.space.encode(torch.cat([log.X for log in logs])), self.space)
        record = Training(self.recipe, *counts, False, tuple(trainer.curve), crowded)
        units = Units(warp, center, scale)
        prior = OutcomePrior(name, units, network, summary, record, remainder=remainder)
        prior = replace(prior, ledger=ledger_of(prior, self.space, logs, figures, data, curve_of))
        if recipe.adaptive and not self.interrupted:
            with self._interruptible():
                found = calibrate(
                    prior, self.space, data, trainer.trained, trainer.scored, signs[0]
                )
                prior = replace(prior, calibration=found)
                if self.variables:
                    prior = replace(prior, context=train_context(prior, self.variables, data))
        return replace(prior, training=replace(record, interrupted=self.interrupted))

    @contextmanager
    def _interruptible(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        except FloatingPointError as error:
            raise ValueError("Training diverged. Lower encoder_lr and kernel_lr.") from error


def _usable(device: str | torch.device) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"Cannot train in float64 on {device!r} ({error}). Use 'cpu'.") from None

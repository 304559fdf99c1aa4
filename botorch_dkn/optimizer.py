"""The few-shot loop as ask and tell."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_dkn._util import as_tensor, count, listing, seeded
from botorch_dkn.capacity import MAX_BATCH, MAX_OBSERVATIONS, MAX_ROWS, check_limit
from botorch_dkn.decision import policy, search
from botorch_dkn.decision.acquisition import ACQUISITIONS, acquisition_for, guarded
from botorch_dkn.decision.guide import guide
from botorch_dkn.decision.spread import REFERENCES, Coverage
from botorch_dkn.history.task import as_column, check_variances
from botorch_dkn.history.trials import Trials
from botorch_dkn.model import DKNModel
from botorch_dkn.model.baseline import standard_gp
from botorch_dkn.model.model import basis_for
from botorch_dkn.prior import DKNPrior
from botorch_dkn.space import Space, resolve_space
from botorch_dkn.space.parameters import Parameter

RANDOM_START = 3  # measured trials before the baseline fits its first GP


class DKNOptimizer:
    """Tunes one system: `ask` for settings, run them, and `tell` the outcomes.

    Args:
        prior: The result of `meta_train`. With None, the same loop runs on BoTorch's
            `SingleTaskGP` after three random trials: the baseline.
        seed: The same seed and outcomes give the same suggestions.
        space: The target's parameters, where they differ from the prior's or there is no prior.
        bounds: `2 x d` bounds, likewise.
        minimize: Whether smaller is better. The default is the prior's, or False without one.
        acquisition: `"ei"` for expected improvement, or `"ucb"` for a confidence bound.
        beta: The bound lies `sqrt(beta)` standard deviations from the mean.
        retrain: Whether to refit the base kernel before each trial, as the paper optionally does.
        fallback: Whether a plain GP takes over while the outcomes contradict the history. A prior
            from `recipe="paper"` cannot tell, so never hands over.
    """

    def __init__(
        self,
        prior: DKNPrior | None,
        *,
        seed: int = 0,
        space: Iterable[Parameter] | None = None,
        bounds: Any = None,
        minimize: bool | None = None,
        acquisition: str = "ei",
        beta: float = 4.0,
        retrain: bool = False,
        fallback: bool = True,
    ) -> None:
        if acquisition not in ACQUISITIONS:
            raise ValueError(
                f"acquisition is {acquisition!r}. Choose from {listing(ACQUISITIONS)}."
            )
        if not 0 <= beta < float("inf"):
            raise ValueError(f"beta is {beta}. Give a number, zero or more.")
        self._prior, self._seed = prior, int(seed) % 2**63
        self._acquisition, self._beta = acquisition, beta
        self._retrain, self._fallback = retrain, fallback
        self._origins: list[str] = []
        if prior is not None:
            self._basis = basis_for(prior, space, bounds)
            minimize = prior.minimize if minimize is None else minimize
            self._trials = Trials.none(self._basis.space, minimize, self._basis.contents.size)
        elif (own := resolve_space(space, bounds)) is not None:
            self._trials = Trials.none(own, bool(minimize), None)
        else:
            raise ValueError("Without a prior, give the parameters as space= or bounds=.")

    def ask(self, q: int = 1, *, candidates: Any = None) -> Tensor:
        """The next `q x d` settings. They count as running until `tell` or `cancel` gets them.

        Args:
            q: How many settings to run side by side.
            candidates: An `n x d` pool to choose from. Rows that were already measured are chosen
                only when no others are left, and failed or running ones never.
        """
        if not isinstance(q, Integral) or q < 1:
            raise ValueError(f"q is {q!r:.40}. Give 1 or more, and a pool as candidates=.")
        check_limit(q, MAX_BATCH, "settings at once", "Ask for fewer.")
        pool = search.all_settings(self.space)
        if candidates is not None:
            pool = self._settings(candidates, "candidates")
            check_limit(len(pool), MAX_ROWS, "candidates", "Use a random sample of them.")
        trials, origins = self._trials, []
        for _ in range(q):
            with seeded(seed := self._seed_at(len(trials))):
                x, origin = self._next(trials, pool, seed)
            trials = trials.started(x)
            origins.append(origin)
        self._trials = trials
        self._origins += origins
        return trials.pending[-q:].clone()

    def tell(self, X: Any, Y: Any, Yvar: Any = None) -> None:
        """Records outcomes, of settings from `ask` or of any others.

        Args:
            X: `q x d` settings.
            Y: `q x 1` outcomes. NaN, infinity or a huge penalty marks a failed trial.
            Yvar: `q x 1` noise variances, if known.
        """
        X = self._settings(X, "X")
        Y = as_column(Y, len(X), "Y")
        Yvar = torch.full_like(Y, torch.nan) if Yvar is None else as_column(Yvar, len(X), "Yvar")
        check_variances(Yvar[Y.isfinite()], "Yvar")
        check_limit(len(self._trials.X) + len(X), MAX_OBSERVATIONS, "trials", "Tell fewer.")
        self._trials = self._trials.finished(X, Y, Yvar)
        for model in ("_dkn", "_gp"):
            self.__dict__.pop(model, None)

    def add_pending(self, X: Any) -> None:
        """Records `q x d` settings that are running but did not come from `ask`."""
        self._trials = self._trials.started(self._settings(X, "X"))

    def cancel(self, X: Any = None) -> None:
        """Forgets running settings that will get no outcome: those in `X`, or else all."""
        if X is None:
            self._trials = replace(self._trials, pending=self._trials.pending[:0])
        else:
            self._trials = self._trials.stopped(self._settings(X, "X"))

    @property
    def space(self) -> Space:
        """The parameters, in the order of the columns."""
        return self._trials.space

    @property
    def X(self) -> Tensor:
        """The `n x d` settings told so far."""
        return self._trials.X.clone()

    @property
    def Y(self) -> Tensor:
        """Their `n x 1` outcomes, NaN for each trial that counts as failed."""
        return self._trials.Y.where(self._trials.ok[:, None], torch.nan)

    @property
    def pending(self) -> Tensor:
        """The settings that are running."""
        return self._trials.pending.clone()

    @property
    def origins(self) -> list[str]:
        """What made each suggestion so far: `"dkn"`, `"gp"`, `"spread"` or `"random"`."""
        return list(self._origins)

    @property
    def best(self) -> tuple[Tensor, float]:
        """The `d` settings with the best outcome observed, and that outcome."""
        X, Y, _ = self._measured()
        row = int((self._trials.sign * Y).argmax())
        return X[row], float(Y[row])

    @property
    def model(self) -> SingleTaskGP:
        """A `DKNModel` of the trials so far, or the baseline's `SingleTaskGP`."""
        return self._gp if self._prior is None else self._dkn

    @property
    def trust(self) -> float:
        """The probability that this system is related to the sources. It is 0 without a prior."""
        return 0.0 if self._prior is None else guide(self._dkn, self._trials.sign).trust

    def summary(self) -> str:
        """The run so far, in one line."""
        trials = self._trials
        parts = [count(len(trials.X), "finished trial"), f"{len(trials.failed)} failed"]
        parts += [f"{len(trials.pending)} running"]
        parts += [f"best {self.best[1]:.6g}"] if trials.ok.any() else []
        parts += ["no prior" if self._prior is None else f"trust in the prior {self.trust:.0%}"]
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"DKNOptimizer({self.summary()})"

    @cached_property
    def _dkn(self) -> DKNModel:
        assert self._prior is not None
        model = DKNModel(*self._trials.measured, prior=self._prior, space=self._basis)
        if self._retrain:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    @cached_property
    def _gp(self) -> SingleTaskGP:
        with seeded(self._seed_at(len(self._trials.X))):
            return standard_gp(self.space, *self._measured())

    def _next(self, trials: Trials, pool: Tensor | None, seed: int) -> tuple[Tensor, str]:
        space, origin = self.space, self._origin(trials)
        pool = None if pool is None else _open_rows(trials, pool)
        if origin == "random":
            if pool is None:
                return space.sample(len(trials) + 1, self._seed)[-1:], origin
            return pool[torch.randint(len(pool), (1,))], origin
        if origin == "spread":
            pool = _open_rows(trials, space.sample(REFERENCES, seed)) if pool is None else pool
            references = pool[torch.randperm(len(pool))[:REFERENCES]]
            acquisition = Coverage(space, trials.visited, references)
        else:
            model = self._dkn if origin == "dkn" else self._gp
            acquisition = acquisition_for(model, trials, self._acquisition, self._beta)
            acquisition = guarded(acquisition, trials)
        if pool is None:
            return search.best_in_space(acquisition, space, trials.visited, seed), origin
        return pool[search.scores(acquisition, pool, len(trials)).argmax(), None], origin

    def _origin(self, trials: Trials) -> str:
        if self._prior is None:
            return "random" if trials.ok.sum() < RANDOM_START else "gp"
        return policy.choose(self._dkn, trials) if self._fallback else "dkn"

    def _measured(self) -> tuple[Tensor, Tensor, Tensor]:
        if not self._trials.ok.any():
            raise ValueError("No trial has succeeded yet. Tell at least one finite outcome first.")
        return self._trials.measured

    def _seed_at(self, turn: int) -> int:
        return int(np.random.SeedSequence([self._seed, turn]).generate_state(1)[0])

    def _settings(self, X: Any, what: str) -> Tensor:
        X = as_tensor(X, what)
        X = X.view(1, -1) if X.dim() < 2 and X.numel() == len(self.space) else X
        self.space.check(X, what)
        if X.dim() > 2:
            raise ValueError(f"{what} has shape {tuple(X.shape)}. Give n x d, without batches.")
        return X


def _open_rows(trials: Trials, pool: Tensor) -> Tensor:
    """The untried rows, or failing that the ones that may be measured again."""
    for closed in (trials.visited, torch.cat([trials.failed, trials.pending])):
        if len(rows := pool[~search.is_among(trials.space, pool, closed)]):
            return rows
    raise ValueError(
        "No candidate is left: each has failed or is running. Ask for fewer, give more "
        "candidates, or tell or cancel the running ones."
    )

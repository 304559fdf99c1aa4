"""The verdict on a history, and the figures behind it."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from botorch_dkn._util import Z90, count, listing
from botorch_dkn.diagnostics.scoring import STOP_TRIALS, TOLERANCE, Result, Safety, Scores

ALIKE = 0.2  # a lower rank correlation saves no trials, however certain it is
CLEARLY_LESS, FAR_LESS = 0.9, 0.6  # of a standard GP's error or regret: smaller gaps come by luck
MISFIT = 0.4  # a task this far below the usual rank correlation is worth a look
RELEVANT = 0.05  # a context variable that removes less of the error is not worth naming
LEAST_GAIN = 0.01  # in rank correlation: less is none worth the name
LABELS = {
    "error": "prediction error (share of spread)",
    "rank_correlation": "rank correlation",
    "coverage": "coverage of 90% intervals",
    "regret": "replayed regret (share of range)",
}
VERDICTS = {
    "yes": "Yes, transfer helps. On systems that it had not seen, the prior found good settings "
    "sooner than a GP that starts from nothing.",
    "unclear": "Unclear. These systems have something in common, but the evidence that the prior "
    "saves trials is weak. More systems or longer logs would settle it.",
    "no": "No, transfer does not help. What the prior learns from some of these systems does not "
    "carry over to the others. Use a standard GP, or split the history into groups that are alike.",
}


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Printing it gives the verdict and the figures in plain words."""

    _results: tuple[Result, ...]
    _shots: int
    _safety: Safety | None = None
    _relevance: Mapping[str, float] = field(default_factory=dict)

    @property
    def verdict(self) -> Literal["yes", "unclear", "no"]:
        """Whether transfer helps.

        It does if the prior ranks an unseen task's settings better than chance, by three standard
        errors over the tasks, and its replayed regret is at least a tenth below the standard GP's.
        """
        agreement = np.array([result.agreement for result in self._results])
        by_chance = np.mean([1 / (result.rows - 1) for result in self._results])
        error = np.sqrt(max(agreement.var(ddof=1), by_chance) / len(agreement))
        regret, errors = self.scores["regret"], self.scores["error"]
        sooner = regret["dkn"] <= CLEARLY_LESS * regret["gp"]
        if agreement.mean() > max(3 * error, ALIKE):
            return "yes" if sooner else "unclear"
        closer = errors["dkn"] < CLEARLY_LESS * errors["gp"]
        alike = closer and agreement.mean() > max(error, ALIKE)
        # Tasks that are each other's mirror image can still be learned from a few trials.
        learned = sooner and errors["dkn"] < FAR_LESS * errors["gp"]
        return "unclear" if alike or learned else "no"

    @property
    def helps(self) -> bool:
        """Whether the verdict is yes."""
        return self.verdict == "yes"

    @property
    def scores(self) -> dict[str, dict[str, float]]:
        """`error`, `rank_correlation`, `coverage` and `regret`, each for `"dkn"` and `"gp"`."""
        rows = {
            method: np.mean([_figures(scores) for scores in found], axis=0).tolist()
            for method, found in self._by_method().items()
        }
        return {name: {m: row[i] for m, row in rows.items()} for i, name in enumerate(LABELS)}

    @property
    def regret_curves(self) -> dict[str, np.ndarray]:
        """For `"dkn"` and `"gp"`, the `tasks x trials` replayed regret."""
        return {m: np.array([s.regret for s in found]) for m, found in self._by_method().items()}

    @property
    def residuals(self) -> dict[str, np.ndarray]:
        """For `"dkn"` and `"gp"`, each prediction's error over its standard deviation."""
        return {m: np.hstack([s.z for s in found]) for m, found in self._by_method().items()}

    @property
    def agreement(self) -> dict[str, float]:
        """For each held-out task, the prior's rank correlation with it before any trial."""
        return {result.name: result.agreement for result in self._results}

    @property
    def misfits(self) -> list[str]:
        """The tasks that agree with the prior far less than the others do."""
        values = np.array([result.agreement for result in self._results])
        usual = np.median(values)
        limit = usual - max(MISFIT, 4 * np.median(abs(values - usual)))
        return [result.name for result in self._results if result.agreement < limit]

    @property
    def safety(self) -> dict[str, float] | None:
        """How the replays kept the constraints, or None if there were none and no failures.

        `risk` is what was asked for, `broken` the share of the `trials` that broke a constraint
        or failed, and `broken_without_risk` that share when the constraints bind the answer alone.
        """
        careful, bold = ([b for r in self._results for b in r.broken[i]] for i in (0, 1))
        if self._safety is None or not careful:
            return None
        rates = {"broken": float(np.mean(careful)), "broken_without_risk": float(np.mean(bold))}
        return {"risk": self._safety.risk, **rates, "trials": len(careful)}

    @property
    def stops(self) -> dict[str, int]:
        """Of the `replays`, how many `stopped` at a chance of 90%, and how many were `right` to.

        A stop is right if the answer is within 5% of the task's range from its best logged row.
        """
        stops = [result.stop for result in self._results if result.stop is not None]
        return {"replays": len(self._results), "stopped": len(stops), "right": sum(stops)}

    @property
    def facts(self) -> dict[str, float]:
        """The share of the held-out error that each context variable removes, the largest first."""
        return dict(sorted(self._relevance.items(), key=lambda item: -item[1]))

    @property
    def facts_help(self) -> bool | None:
        """Whether context helps, or None without any.

        It does if it improves the ranking of an unseen task's settings by two standard errors.
        """
        gains = [r.dkn.agreement - r.blind.agreement for r in self._results if r.blind]
        if len(gains) < 2:
            return None
        error = np.std(gains, ddof=1) / len(gains) ** 0.5
        return bool(np.mean(gains) > max(2 * error, LEAST_GAIN))

    @property
    def findings(self) -> list[str]:
        """What was found about stopping, the constraints and the context, in words."""
        stops = self.stops
        lines = [
            f"With a tolerance of {TOLERANCE:.0%} of each task's range, {stops['stopped']} of "
            f"{stops['replays']} replays were advised to stop within {STOP_TRIALS} trials, or half "
            f"of their rows. {stops['right']} of those stops were right."
        ]
        if self._safety is not None and (rates := self.safety) is not None:
            limits = " and ".join(self._safety.constraints)
            lines.append(
                f"With a risk of {rates['risk']:.3g}, {rates['broken']:.1%} of {rates['trials']} "
                f"replayed trials {f'broke {limits} or ' * bool(limits)}failed. Without a risk, "
                f"{rates['broken_without_risk']:.1%} did."
            )
            if limits and not self._safety.stated:
                lines[-1] += (
                    " You gave no constraint, so that one is this check's own choice: the "
                    "outcome's median in the history."
                )
        if self.facts_help is not None:
            lines.append(self._on_context())
        return lines

    def _on_context(self) -> str:
        """Two things are measured, the ranking of settings and the regret, and both are stated."""
        pairs = [(r.dkn, r.blind) for r in self._results if r.blind]
        ranking, regret = (
            np.mean([[figure(scores) for scores in pair] for pair in pairs], axis=0)
            for figure in (lambda s: s.agreement, lambda s: s.regret.mean())
        )
        text = "The context helps" if self.facts_help else "The context makes no clear difference"
        text += (
            f" in ranking a new system's settings: the rank correlation before any trial is "
            f"{ranking[0]:.2f} with it and {ranking[1]:.2f} without. Replayed regret is "
            f"{regret[0]:.3f} with it and {regret[1]:.3f} without."
        )
        useful = [name for name, share in self.facts.items() if share >= RELEVANT]
        if useful and self.facts_help:
            text += f" The variables that matter, in order: {listing(useful)}."
        return text

    @property
    def method(self) -> str:
        """How the figures were obtained, in words."""
        trials = len(self._results[0].dkn.regret)
        return (
            f"{count(len(self._results), 'task')} were held out from training. Predictions are "
            f"from {self._shots} rows of each. Regret is averaged over the first {trials} trials, "
            "chosen among the task's logged rows."
        )

    def _by_method(self) -> dict[str, list[Scores]]:
        return {"dkn": [r.dkn for r in self._results], "gp": [r.gp for r in self._results]}

    def __repr__(self) -> str:
        lines = [
            textwrap.fill(VERDICTS[self.verdict], 80),
            "",
            f"{'':36}{'prior':>8}{'standard GP':>13}",
        ]
        lines += [f"{LABELS[k]:36}{v['dkn']:8.3f}{v['gp']:13.3f}" for k, v in self.scores.items()]
        for text in (*self.findings, self.method):
            lines += ["", textwrap.fill(text, 80)]
        if self.misfits:
            lines.append(f"Unlike the rest, so worth checking: {listing(self.misfits)}.")
        return "\n".join(lines)


def _figures(scores: Scores) -> list[float]:
    coverage = float(np.mean(abs(scores.z) < Z90))
    return [scores.error, scores.correlation, coverage, float(scores.regret.mean())]

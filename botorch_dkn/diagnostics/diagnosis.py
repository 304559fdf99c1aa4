"""The verdict on a history, and the figures behind it."""

import textwrap
from dataclasses import dataclass
from typing import Literal

import numpy as np

from botorch_dkn._util import Z90, count, listing
from botorch_dkn.diagnostics.replay import Result, Scores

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

    @property
    def verdict(self) -> Literal["yes", "unclear", "no"]:
        """Whether transfer helps.

        It does if the prior ranks an unseen task's settings better than chance, by three standard
        errors over the tasks, and its replayed regret is at least a tenth below the cold GP's.
        """
        agreement = np.array([result.agreement for result in self._results])
        by_chance = np.mean([1 / (result.rows - 1) for result in self._results])
        error = np.sqrt(max(agreement.var(ddof=1), by_chance) / len(agreement))
        regret, errors = self.scores["regret"], self.scores["error"]
        if agreement.mean() > max(3 * error, 0.2):
            return "yes" if regret["dkn"] <= 0.9 * regret["gp"] else "unclear"
        alike = agreement.mean() > max(error, 0.2) and errors["dkn"] < 0.95 * errors["gp"]
        # Tasks that are each other's mirror image can still be learned from a few trials.
        learned = errors["dkn"] < 0.6 * errors["gp"] and regret["dkn"] < 0.9 * regret["gp"]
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
        limit = usual - max(0.4, 4 * np.median(abs(values - usual)))
        return [result.name for result in self._results if result.agreement < limit]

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
            f"{'':36}{'prior':>8}{'cold GP':>9}",
        ]
        lines += [f"{LABELS[k]:36}{v['dkn']:8.3f}{v['gp']:9.3f}" for k, v in self.scores.items()]
        lines += ["", textwrap.fill(self.method, 80)]
        if self.misfits:
            lines.append(f"Unlike the rest, so worth checking: {listing(self.misfits)}.")
        return "\n".join(lines)


def _figures(scores: Scores) -> list[float]:
    coverage = float(np.mean(abs(scores.z) < Z90))
    return [scores.error, scores.correlation, coverage, float(scores.regret.mean())]

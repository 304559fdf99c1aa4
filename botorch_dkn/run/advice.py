"""Whether to stop, in words. Every front gives this same advice."""

from typing import NamedTuple

from botorch_dkn import assumptions
from botorch_dkn._util import count, percent, shown
from botorch_dkn.run.standing import Standing, doubts
from botorch_dkn.run.warner import on_stopped_answer


class Advice(NamedTuple):
    """What to do next.

    Attributes:
        stop: Whether the search can end.
        message: The advice in a few sentences, with anything to check before relying on the answer.
    """

    stop: bool
    message: str


def advice_on(standing: Standing, confidence: float = assumptions.CONFIDENT) -> Advice:
    """The advice for a run that stands so."""
    if "reason" in standing:
        return Advice(False, f"There is no answer yet. {standing['reason']}")
    if "front" in standing:
        size = count(len(standing["front"]), "setting")
        return Advice(False, f"The front has {size}. Choose the one whose trade-off suits you.")
    chance, warnings = standing["chance_near_optimum"], cautions(standing)
    gain = _on_gain(standing["possible_gain"])
    if chance is None:
        hint = "To learn whether to stop, give the least gain that is worth a trial as --tolerance."
        return Advice(False, " ".join([gain, *warnings, hint]))
    stop = chance >= confidence
    if standing["trial"] is None:
        lead = "Try these settings before you rely on them."
    elif not stop:
        lead = "More trials may pay."
    else:
        lead = (
            "You can stop searching, but check the answer first." if warnings else "You can stop."
        )
    near = (
        f"The chance is {percent(chance)} that the answer is within {standing['tolerance']:g} of "
        "the best feasible setting."
    )
    return Advice(stop, " ".join([lead, near, *[gain] * (not stop), *warnings]))


def _on_gain(gain: dict[str, float] | None) -> str:
    if gain is None or gain["chance"] < 0.5:
        return "Too little is known yet to say how much could still be gained."
    amount = f" by more than {gain['amount']:.3g}" if gain["amount"] else ""
    return f"The chance is {percent(gain['chance'])} that no setting beats the answer{amount}."


def cautions(standing: Standing) -> list[str]:
    """What to check before relying on the answer."""
    found = [on_stopped_answer(standing["trial"])] if standing["stopped"] else []
    runs = standing["chance_of_running"]
    if runs is not None and runs < assumptions.DEPENDABLE:
        found.append(f"The answer may fail: its chance of running is {percent(runs)}.")
    if doubtful := doubts(standing):
        kept = percent(standing["constraints"][doubtful[0]])
        found.append(
            f"The answer's chance of keeping {doubtful[0]} is {kept}, so measure again there."
        )
        if safe := standing["safe"]:
            setting = ", ".join(f"{name} = {shown(x)}" for name, x in safe["parameters"].items())
            found.append(
                f"The best setting that is safe is that of trial {safe['trial']}: {setting}."
            )
    for text, share in standing["broken_under"].items():
        if share > 1 - assumptions.CONFIDENT and text not in doubtful:
            found.append(
                f"The answer would break {text} under about {share:.0%} of the conditions."
            )
    if awaiting := standing["awaiting_baseline"]:
        found.append(f"The baseline has no result for {awaiting[0]}, so measure it too.")
    return found + standing["contradictions"]

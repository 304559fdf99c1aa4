"""Where a run stands, as the sentences and tables that the screen and the page share."""

from collections.abc import Mapping

from botorch_dkn._util import listing, percent, shown
from botorch_dkn.assumptions import EARLY_TRIALS
from botorch_dkn.decision.remarks import remarks_on_coverage
from botorch_dkn.run.standing import Standing
from botorch_dkn.wording import with_unit

Rows = list[list[str]]


def goal_in_words(standing: Standing) -> str:
    """What the run is after."""
    goal = standing["goal"]
    text = f"The goal is to {' and '.join(goal['objectives'])}"
    if goal["constraints"]:
        several = len(goal["constraints"]) > 1
        texts = (f"({t})" if several and " or " in t else t for t in goal["constraints"])
        text += f", while {' and '.join(texts)}"
    if goal["held"]:
        text += f", with {pairs_in_words(goal['held'])} held"
    if goal["conditions"]:
        text += f", on average over {' and '.join(goal['conditions'])}"
    text += "."
    if goal["risk"] is not None:
        text += f" At most {100 * goal['risk']:g}% of the trials are to break a constraint or fail."
    if goal["max_step"] is not None:
        text += f" Each parameter moves by at most {100 * goal['max_step']:g}% of its range."
    return text


def gain_in_words(standing: Standing) -> list[str]:
    """A sentence on how each outcome of the answer differs from the baseline's."""
    baseline, found = standing["baseline"], []
    for name, row in baseline["outcomes"].items() if baseline else ():
        change, lower, upper = row["change"], row["change_lower_90"], row["change_upper_90"]
        if change is None or lower is None:
            continue
        if lower == upper:
            return ["The answer is the baseline itself."]
        way = "lower" if change < 0 else "higher"
        share = f" ({abs(change / row['baseline']):.0%})" if row["baseline"] else ""
        unit = f" {standing['units'].get(name, '')}".rstrip()
        found.append(
            f"{name} is {shown(abs(change), 3)}{unit}{share} {way} than at the baseline, and the "
            f"change lies between {lower:+.3g} and {upper:+.3g}{unit} with a chance of 90%."
        )
    if baseline and baseline["trial"] is None:
        fate = {"failed": "has failed", "running": "is still running"}.get(baseline["status"])
        effect = ", so its values are forecasts" if found else ""
        found.append(f"The baseline {fate or 'has not been run'}{effect}.")
    return found


def chances_in_words(standing: Standing) -> list[str]:
    """How a constraint can be kept on average and broken by single trials, if conditions vary."""
    if not (shares := standing.get("broken_under")):
        return []
    broken = [
        f"The answer would break {text} under about {share:.0%} of the conditions."
        for text, share in shares.items()
        if share >= 0.005
    ]
    return [
        "The chance of keeping a constraint is about the outcome's average over the conditions.",
        "A single trial meets better or worse conditions, and can break what the average keeps.",
        *(broken or ["The answer's forecast keeps the constraints under all expected conditions."]),
    ]


def remarks(standing: Standing) -> list[str]:
    """The trials, the trust and any change, in words."""
    counts = ", ".join(f"{number} {status}" for status, number in standing["trials"].items())
    found = [f"Trials: {counts}."]
    if hopeless := standing["should_stop"]:
        found.append(
            "These running trials will very probably not give the answer, so stop them and mark "
            f"them as stopped: {', '.join(map(str, hopeless))}."
        )
    found += remarks_on_coverage(standing["hardly_explored"])
    for name, choices in standing["untried_choices"].items():
        found.append(
            f"No trial has had {listing(choices)} for {name}, so its importance is a guess, and a "
            "better setting may lie there."
        )
    if trust := standing["trust_by_outcome"]:
        each = ", ".join(f"{percent(chance)} for {name}" for name, chance in trust.items())
        found.append(f"Trust in the history: {each}.")
    if (early := standing["early_trust"]) is not None:
        found.append(
            f"For the objective it was {percent(early)} after the first {EARLY_TRIALS} trials. The "
            "system's own trials now say more than the history can, which is usual in a long run."
        )
    like = standing["resemblance"]
    if len(set(like.values())) > 1 and (early or standing["trust"] >= 0.5):
        each = ", ".join(f"{name} ({percent(p)})" for name, p in like.items() if p >= 0.01)
        found += [f"The past systems that are most like this one: {each}."] * bool(each)
    if context := standing["context"]:
        found.append(f"Context: {pairs_in_words(context)}.")
    if changed := standing["changed"]:
        found.append(
            f"The system has changed in {', '.join(changed)}. This is about it as it is now."
        )
    return found


def answer_tables(standing: Standing) -> list[Rows]:
    """The answer with its forecasts and chances, or the front. Headers come first."""
    if front := standing.get("front"):
        return [_front(front, standing["units"])]
    if standing["parameters"] is None:
        return []
    tables = [_settings(standing), _forecasts(standing), _chances(standing)]
    return [table for table in tables if len(table) > 1]


def _front(front: list[Standing], units: dict[str, str]) -> Rows:
    names = dict.fromkeys(name for each in front for name in each["parameters"])
    labels = [with_unit(name, units) for name in [*names, *front[0]["outcomes"]]]
    header = ["trial", *labels, *front[0]["constraints"]]
    rows = [
        [
            *map(shown, [each["trial"], *(each["parameters"].get(name, "") for name in names)]),
            *(shown(forecast["predicted"], 4) for forecast in each["outcomes"].values()),
            *map(percent, each["constraints"].values()),
        ]
        for each in front
    ]
    return [header, *rows]


def _columns(standing: Standing) -> dict[str, Standing]:
    """The answer and the safe alternative, by their headings."""
    origin = "not tried yet" if standing["trial"] is None else f"trial {standing['trial']}"
    columns = {f"recommended ({origin})": standing}
    if safe := standing["safe"]:
        columns[f"safe (trial {safe['trial']})"] = safe
    return columns


def _settings(standing: Standing) -> Rows:
    columns = _columns(standing)
    if standing["baseline"]:
        columns["baseline"] = standing["baseline"]
    settings = [each["parameters"] for each in columns.values()]
    rows = [
        [with_unit(name, standing["units"]), *(shown(each.get(name, "")) for each in settings)]
        for name in dict.fromkeys(name for each in settings for name in each)
    ]
    return [["parameter", *columns], *rows]


def _forecasts(standing: Standing) -> Rows:
    safe, baseline = standing["safe"], standing["baseline"]
    rows = [["outcome", "forecast", "90% interval"]]
    rows[0] += [name for name, given in (("if safe", safe), ("at the baseline", baseline)) if given]
    for name, own in standing["outcomes"].items():
        interval = f"{shown(own['lower_90'], 4)} to {shown(own['upper_90'], 4)}"
        rows.append([with_unit(name, standing["units"]), shown(own["predicted"], 4), interval])
        if safe:
            rows[-1].append(shown(safe["outcomes"][name]["predicted"], 4))
        if baseline:
            rows[-1].append(shown(baseline["outcomes"][name]["baseline"], 4))
    return rows


def _chances(standing: Standing) -> Rows:
    columns = list(_columns(standing).values())
    chance = "chance of keeping it" + " on average" * bool(standing["broken_under"])
    rows = [["constraint", *[chance, "if safe"][: len(columns)]]]
    for text in standing["constraints"]:
        rows.append([text, *(percent(each["constraints"][text]) for each in columns)])
    if standing["chance_of_running"] is not None:
        rows.append(["the trial runs", *(percent(each["chance_of_running"]) for each in columns)])
    if shares := standing["broken_under"]:
        cells = [f"{shares[text]:.0%}" if text in shares else "" for text, *_ in rows[1:]]
        for row, cell in zip(rows, ["conditions that break it", *cells], strict=True):
            row.append(cell)
    return rows


def pairs_in_words(values: Mapping[str, object]) -> str:
    """Values by name, as 'kp = 1, mode = eco'."""
    return ", ".join(f"{name} = {shown(value)}" for name, value in values.items())

"""One self-contained page about a run, for whoever takes the system over."""

from datetime import date
from functools import partial
from importlib.metadata import version

from matplotlib.axes import Axes

from botorch_dkn import plots
from botorch_dkn._util import shown, silenced
from botorch_dkn.diagnostics.page import escape, image, page, table
from botorch_dkn.diagnostics.wording import (
    answer_tables,
    chances_in_words,
    gain_in_words,
    goal_in_words,
    remarks,
)
from botorch_dkn.optimizer import DKNOptimizer, optimizer_of
from botorch_dkn.run import Run
from botorch_dkn.run.advice import cautions
from botorch_dkn.run.standing import Standing
from botorch_dkn.space.named import setting_rows
from botorch_dkn.wording import with_unit

MATTERS, MOST_SLICES = 0.02, 12  # the least share for which a parameter gets a slice
PAGE_WIDTH, LONGEST_CELL = 100, 24  # characters: a printed table's, and a cell's before it wraps


def handover_page(run: Run, standing: Standing, title: str) -> str:
    """The goal, the answer, its gain, the advice, and then the evidence, as HTML."""
    signed_off = standing["stop"] and not cautions(standing)
    release = version("botorch-dkn")
    body = [
        f'<p class="date">Written on {date.today()} by botorch_dkn {release}.</p>',
        f'<p class="goal">{escape(goal_in_words(standing))}</p>',
        "<section>",
        *(table(rows[0], rows[1:]) for rows in answer_tables(standing)),
        "</section>",
        f"<p>{escape(' '.join(chances_in_words(standing)))}</p>",
        *(f'<p class="gain">{escape(text)}</p>' for text in gain_in_words(standing)),
        f'<p class="verdict {"yes" if signed_off else "unclear"}">{escape(standing["advice"])}</p>',
        f"<p>{escape(' '.join(remarks(standing)))}</p>",
    ]
    if run.trials.finished:
        progress = partial(plots.plot_progress, _to_plot(run))
        body += ["<h2>Progress</h2>", image(progress, "Each trial", len(run.goal.outcomes))]
    if standing["importance"]:
        body += [
            "<h2>Which parameters matter</h2>",
            image(partial(plots.plot_importance, _to_plot(run)), "The parameters' shares"),
            *_slices(run, standing),
        ]
    return page(title, [*body, "<h2>Trials</h2>", *_trial_tables(run)])


def _trial_tables(run: Run) -> list[str]:
    """The trials, in as many tables as it takes for each to fit the width of a page."""
    trials = run.table().rename(index=run.trials.label)
    trials[trials.columns[-1]] = trials.iloc[:, -1].map({True: "yes", False: "no"}).fillna("")
    trials = trials.rename(columns=partial(with_unit, units=run.units))
    columns = {name: [shown(cell, 4) for cell in cells] for name, cells in trials.items()}
    groups: list[list[str]] = [[]]
    used = 0
    for name, cells in columns.items():
        words = [*str(name).replace("_", " ").split(), *cells]
        width = min(max(map(len, words), default=0), LONGEST_CELL) + 3
        if groups[-1] and used + width > PAGE_WIDTH:
            groups, used = [*groups, []], 0
        groups[-1].append(name)
        used += width
    labels = list(map(str, trials.index))
    return [
        table(["trial", *names], list(zip(labels, *map(columns.get, names), strict=True)), "trials")
        for names in groups
    ]


def _slices(run: Run, standing: Standing) -> list[str]:
    if (at := (standing.get("front") or [standing])[0]["parameters"]) is None:
        return []
    goal = run.goal
    outcomes = [name for name, flag in zip(goal.outcomes, goal.rows.any(0), strict=True) if flag]
    names = [
        name for name, share in standing["importance"].items() if share >= MATTERS and name in at
    ]
    slices = [(name, outcome) for name in names for outcome in outcomes][:MOST_SLICES]
    x = setting_rows(run.space, at, "the answer", run.given)[0]

    def plot(name: str, outcome: str, ax: Axes) -> None:
        plots.plot_slice(_to_plot(run), name, at=at, outcome=outcome, ax=ax)
        ax.axvline(float(x[run.space.names.index(name)]), color="C2", label="the answer")
        ax.legend()

    return [
        "<p>Each picture varies one parameter, and holds the others as in the answer.</p>",
        *(image(partial(plot, name, outcome=y), f"{y} along {name}") for name, y in slices),
    ]


def _to_plot(run: Run) -> DKNOptimizer:
    with silenced():  # whatever there is to say about the run has been said
        return optimizer_of(run)

"""One self-contained page about a run, for whoever takes the system over."""

from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from botorch_dkn import plots
from botorch_dkn.diagnostics.page import escape, image, page, table
from botorch_dkn.diagnostics.standing import (
    CONFIDENT,
    Standing,
    answer_tables,
    remarks,
    shown,
    verdict,
)
from botorch_dkn.run import Run

MATTERS, MOST_SLICES = 0.02, 12  # the least share for which a parameter gets a slice


def handover_page(run: Run, standing: Standing, title: str) -> str:
    """The answer, the progress, the parameters that matter and the trials, as HTML."""
    tone = "yes" if (standing["chance_near_optimum"] or 0) >= CONFIDENT else "unclear"
    body = [
        f'<p class="verdict {tone}">{escape(verdict(standing))}</p>',
        *(table(rows[0], rows[1:]) for rows in answer_tables(standing)),
        f"<p>{escape(' '.join(remarks(standing)))}</p>",
    ]
    if run.trials.finished:
        progress = partial(plots.plot_progress, run)
        body += ["<h2>Progress</h2>", image(progress, "Each trial", len(run.goal.outcomes))]
    if standing["importance"]:
        body += [
            "<h2>Which parameters matter</h2>",
            image(partial(plots.plot_importance, run), "The parameters' shares"),
            *_slices(run, standing),
        ]
    trials = run.table().rename(index=run.trials.label)
    rows = [["" if c is pd.NA else shown(c) for c in row] for row in trials.itertuples(name=None)]
    return page(title, [*body, "<h2>Trials</h2>", table(["trial", *trials.columns], rows)])


def _slices(run: Run, standing: Standing) -> list[str]:
    if (at := (standing.get("front") or [standing])[0]["parameters"]) is None:
        return []
    goal = run.goal
    outcomes = [name for name, flag in zip(goal.outcomes, goal.rows.any(0), strict=True) if flag]
    names = [name for name, share in standing["importance"].items() if share >= MATTERS]
    slices = [(name, outcome) for name in names for outcome in outcomes][:MOST_SLICES]
    x = run.space.from_dicts([at])[0]

    def plot(name: str, outcome: str, ax: Axes) -> None:
        plots.plot_slice(run, name, at=at, outcome=outcome, ax=ax)
        ax.axvline(float(x[run.space.names.index(name)]), color="C2", label="the answer")
        ax.legend()

    return [
        "<p>Each picture varies one parameter, and holds the others as in the answer.</p>",
        *(image(partial(plot, name, outcome=y), f"{y} along {name}") for name, y in slices),
    ]

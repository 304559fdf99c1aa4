"""One self-contained page about a prior and its history."""

import base64
import html
import io
import warnings
from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from botorch_dkn import plots
from botorch_dkn._util import exclusive, printable
from botorch_dkn.diagnostics.diagnosis import LABELS, VERDICTS, Diagnosis
from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.prior import DKNPrior

MOST_SLICES, MOST_SCHEDULES = 12, 4
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
.verdict { font-size: 1.15rem; padding: .8rem 1rem; border-left: .4rem solid; background: #f4f4f4 }
.yes { border-color: #2a7d3b } .unclear { border-color: #c98a00 } .no { border-color: #b3261e }
table { border-collapse: collapse } th, td { padding: .25rem .8rem; border-bottom: 1px solid #ddd }
th { text-align: left } td { text-align: right; font-variant-numeric: tabular-nums }
img { width: 30rem; max-width: 100% }
pre { background: #f4f4f4; padding: 1rem; white-space: pre-wrap }
"""


def escape(text: str) -> str:
    """Users' text as inert HTML."""
    return html.escape(printable(text))


def png(figure: Figure) -> bytes:
    """A figure as a picture, drawn without a window."""
    picture = io.BytesIO()
    with exclusive(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the same names as text
        figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()


def report_page(prior: DKNPrior, diagnosis: Diagnosis, reading: list[str]) -> str:
    """The page as HTML. `reading` says what was read and what was repaired."""
    first, verdict = DKNOptimizer(prior).ask(), diagnosis.verdict
    scores = [[LABELS[k], f"{v['dkn']:.3f}", f"{v['gp']:.3f}"] for k, v in diagnosis.scores.items()]
    tasks = [
        [name, f"{value:.2f}", "unlike the rest" * (name in diagnosis.misfits)]
        for name, value in sorted(diagnosis.agreement.items(), key=lambda item: item[1])
    ]
    names = prior.space.names[:MOST_SLICES]
    body = [
        "<h1>Will this history help?</h1>",
        f'<p class="verdict {verdict}">{VERDICTS[verdict]}</p>',
        _table(["", "prior", "cold GP"], scores),
        f"<p>{diagnosis.method} Lower error and regret are better. The bands below hold nine "
        "tasks in ten.</p>",
        _image(partial(plots.plot_regret, diagnosis), "Replayed regret"),
        _image(partial(plots.plot_calibration, diagnosis), "Calibration of the intervals"),
        *_findings(prior, diagnosis),
        "<h2>What the prior expects of a new system</h2>",
        "<p>Each parameter is varied with the others held at the first suggestion.</p>",
        *(_image(partial(plots.plot_slice, prior, name, at=first), name) for name in names),
        "<h2>How well each system fits the others</h2>",
        _table(["task", "rank correlation before any trial", ""], tasks),
        "<h2>What was read</h2>",
        *(f"<pre>{escape(text)}</pre>" for text in reading),
        "<h2>Training</h2>",
        f"<pre>{escape(str(prior))}</pre>",
        _image(partial(plots.plot_training, prior), "Loss during meta-training"),
    ]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>Will this history help?</title><style>{_STYLE}</style>"
    return "\n".join(
        [f'<!doctype html><html lang="en"><head>{head}</head><body>', *body, "</body></html>"]
    )


def _findings(prior: DKNPrior, diagnosis: Diagnosis) -> list[str]:
    if not diagnosis.findings:
        return []
    parts = [
        "<h2>Constraints and context</h2>",
        *(f"<p>{escape(t)}</p>" for t in diagnosis.findings),
    ]
    if facts := diagnosis.facts:
        rows = [[name, f"{max(share, 0):.0%}"] for name, share in facts.items()]
        parts.append(
            _table(["context variable", "share of the held-out error that it removes"], rows)
        )
    if diagnosis.facts_help:
        fact = next(iter(facts))
        plot = partial(plots.plot_schedule, prior, fact)
        parts += [
            _image(partial(plot, n), f"{n} by {fact}") for n in prior.space.names[:MOST_SCHEDULES]
        ]
    return parts


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)]
    for name, *cells in rows:
        lines.append(f"<th>{escape(name)}</th>" + "".join(f"<td>{escape(c)}</td>" for c in cells))
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _image(plot: Callable[..., object], description: str) -> str:
    figure = Figure((5.4, 3.5), layout="constrained")
    plot(ax=figure.subplots())
    data = base64.b64encode(png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'

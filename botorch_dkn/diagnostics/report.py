"""One self-contained page about a prior and its history."""

from functools import partial

from botorch_dkn import plots
from botorch_dkn.diagnostics.diagnosis import LABELS, VERDICTS, Diagnosis
from botorch_dkn.diagnostics.page import escape, image, page, table
from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.prior import DKNPrior

MOST_SLICES, MOST_SCHEDULES = 12, 4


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
        f'<p class="verdict {verdict}">{VERDICTS[verdict]}</p>',
        table(["", "prior", "standard GP"], scores),
        f"<p>{diagnosis.method} Lower error and regret are better. The bands below hold nine "
        "tasks in ten.</p>",
        image(partial(plots.plot_regret, diagnosis), "Replayed regret"),
        image(partial(plots.plot_calibration, diagnosis), "Calibration of the intervals"),
        *_findings(prior, diagnosis),
        "<h2>What the prior expects of a new system</h2>",
        "<p>Each parameter is varied with the others held at the first suggestion.</p>",
        *(image(partial(plots.plot_slice, prior, name, at=first), name) for name in names),
        "<h2>How well each system fits the others</h2>",
        table(["task", "rank correlation before any trial", ""], tasks),
        "<h2>What was read</h2>",
        *(f"<pre>{escape(text)}</pre>" for text in reading),
        "<h2>Training</h2>",
        f"<pre>{escape(str(prior))}</pre>",
        image(partial(plots.plot_training, prior), "Loss during meta-training"),
    ]
    return page("Will this history help?", body)


def _findings(prior: DKNPrior, diagnosis: Diagnosis) -> list[str]:
    parts = [
        "<h2>Stopping, constraints and context</h2>",
        *(f"<p>{escape(t)}</p>" for t in diagnosis.findings),
    ]
    if (facts := diagnosis.facts) and diagnosis.facts_help:  # or the shares may be luck
        rows = [[name, f"{max(share, 0):.0%}"] for name, share in facts.items()]
        parts.append(
            table(["context variable", "share of the held-out error that it removes"], rows)
        )
    if diagnosis.facts_help:
        fact = next(iter(facts))
        plot = partial(plots.plot_schedule, prior, fact)
        parts += [
            image(partial(plot, n), f"{n} by {fact}") for n in prior.space.names[:MOST_SCHEDULES]
        ]
    return parts

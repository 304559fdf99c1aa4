"""Records, for one outcome, what each task gave to a prior, and how well the others predict it."""

import pandas as pd
import torch
from torch import Tensor

from botorch_dkn._util import exclusive
from botorch_dkn.history.logs import History, OutcomeLog
from botorch_dkn.prior.audit import FIGURES, Ledger
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.space import Space
from botorch_dkn.training.batches import Dataset

ROWS, MOST_ROWS, FEWEST_ROWS = 64, 2**15, 4  # that are ranked: of a task, of all, and at least
CHUNK = 4096


def as_logged(history: History, outcome: int) -> Tensor:
    """Each task's rows of one outcome, and their least and greatest final measurement."""
    figures = torch.full((len(history.logs), len(FIGURES)), torch.nan, dtype=torch.float64)
    for row, log in zip(figures, history.logs, strict=True):
        known = ~log.Y[:, outcome].isnan()
        row[0] = (known | log.failed & (outcome == 0)).sum()
        if len(y := log.Y[known & ~log.stopped, outcome]):
            row[1], row[2] = y.aminmax()
    return figures


@torch.no_grad()
def ledger_of(
    prior: OutcomePrior,
    space: Space,
    logs: list[OutcomeLog],
    figures: Tensor,
    data: Dataset,
    curve_of: Tensor,
) -> Ledger:
    """The `figures` from `as_logged`, with the agreement of the `logs` that have the outcome.

    `curve_of` gives the curve that each of the logs of `data` went into, or -1 for none.
    """
    ledger = Ledger(figures.clone(), _shares(data, curve_of))
    if len(ledger.shares):
        ledger.figures[[log.tasks[0] for log in logs], 3] = _agreements(prior, space, logs, ledger)
    return ledger


def _shares(data: Dataset, curve_of: Tensor) -> Tensor:
    """Tasks that were averaged into one curve have equal shares of it."""
    pairs = zip(data.logs, curve_of.tolist(), strict=True)
    found = [(task, curve) for log, curve in pairs if curve >= 0 for task in log.tasks]
    table = torch.tensor(found, dtype=torch.long).view(-1, 2)
    return torch.cat([table, 1 / table[:, 1].bincount().double()[table[:, 1:]]], dim=1)


@exclusive()
def _agreements(
    prior: OutcomePrior, space: Space, logs: list[OutcomeLog], ledger: Ledger
) -> Tensor:
    """The rank correlation of each log's outcomes with the average curve of the other tasks."""
    most = min(ROWS, max(MOST_ROWS // len(logs), FEWEST_ROWS))
    logs = [log.rows(torch.arange(0, len(log), -(-len(log) // most))) for log in logs]
    place = torch.arange(len(logs)).repeat_interleave(torch.tensor([len(log) for log in logs]))
    task = torch.tensor([log.tasks[0] for log in logs])[place]

    sources = prior.sources
    own = sources.shares.new_zeros(len(ledger.figures), len(sources.shares))
    own.index_put_(tuple(ledger.shares[:, :2].T.long()), ledger.shares[:, 2], accumulate=True)
    others = (sources.shares * (1 - own).clamp_min(0)) @ sources.shapes
    U = space.encode(torch.cat([log.X for log in logs]))
    parts = zip(U.split(CHUNK), task.split(CHUNK), strict=True)
    forecast = torch.cat([(prior(u)[0] * others[t]).sum(-1) for u, t in parts])

    y, groups = torch.cat([log.y for log in logs]), place.numpy()
    ranks = pd.DataFrame({"forecast": forecast.numpy(), "y": y.numpy()}).groupby(groups).rank()
    a, b = torch.tensor((ranks - ranks.groupby(groups).transform("mean")).to_numpy()).T
    ab, aa, bb = (place.bincount(product) for product in (a * b, a * a, b * b))
    return (ab / (aa * bb).sqrt()).where(place.bincount() >= FEWEST_ROWS, torch.nan)

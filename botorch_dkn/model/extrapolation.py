"""Estimates the final values of trials that were stopped or are running, from their readings.

In warped units, a trial's *remainder* `r` is its final value less its last reading `v`. Each of a
few guesses gives it a centre `c` and a scale `s`. The system's own whole curves show, at the same
progression, how a guess errs on this system. With `k` for a Matérn kernel of the settings:

    cov(r_i - c_i, r_j - c_j) = s_i s_j (SHARED + LOCAL k(x_i, x_j) + OWN [i = j]) + l_i l_j
    l_i = CATCHING_UP (1 - passed) (v_i - mean(v))

That is a Student-t process, so those curves also revise its scale, and weigh the guesses. One guess
needs no history. The others come from the networks of a `RemainderPrior`. Whatever was taken for a
spike in a trial's last reading adds to that trial's own variance.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import cached_property
from botorch_dkn.history.learning_curves import Glimpse, LearningCurves
from botorch_dkn.prior.kernel import cholesky, matern, whiten
from botorch_dkn.prior.remainder import RemainderPrior
from botorch_dkn.prior.warp import Warp

MOST_WHOLE, CHUNK = 16, 1024  # the latest whole curves that count, and the estimates at a time
LEAST_SCALE = 1e-3  # of the spread: even curves that have all gone flat leave this much open


class Estimates(NamedTuple):
    """The final values of some trials, and their variances, in the user's units.

    Attributes:
        grounded: Marks those that whole curves bear out, of this system or of the history.
        passed: The share of each trial that has passed.
    """

    y: Tensor
    variance: Tensor
    grounded: Tensor
    passed: Tensor


class _Cases(NamedTuple):
    """`w` whole curves and then a trial itself, at the progression of each of `k` trials.

    The fields are `k x (w + 1)`, and `rows` are the trials' places. The last remainder is unknown.
    """

    rows: Tensor
    progression: Tensor
    glimpse: Glimpse
    remainders: Tensor
    usable: Tensor  # a curve whose readings begin later says nothing of this progression


@dataclass(frozen=True, eq=False)
class Extrapolator:
    """One outcome of one system's `n` trials.

    Attributes:
        curves: Their readings, in the user's units.
        finals: Their final values, NaN for a trial that has none.
        U: Their encoded settings.
        warp: That of the outcome's prior.
        prior: What the history's curves say, if it had any.
        prior_U: The settings as that encodes them.
    """

    curves: LearningCurves
    finals: Tensor
    U: Tensor
    warp: Warp
    prior: RemainderPrior | None
    prior_U: Tensor

    @torch.no_grad()
    def estimates(self, marked: Tensor) -> Estimates:
        """Those of some trials that have readings."""
        parts = (self._estimates(rows) for rows in marked.nonzero()[:, 0].split(CHUNK))
        return Estimates(*map(torch.cat, zip(*parts, strict=True)))

    def _estimates(self, rows: Tensor) -> Estimates:
        cases, reached = self._cases(rows), self.curves.reached[rows]
        ends = self._ends
        guesses = [self._plain_guess(cases), *(self._learned_guess(cases, end) for end in ends)]
        revised = [self._revised(cases, *guess) for guess in guesses]
        centres, scales, evidence = (torch.stack(x, dim=1) for x in zip(*revised, strict=True))

        # Until whole curves of its own say otherwise, a system goes on as the history's did.
        compared, timed = cases.usable[:, :-1].any(-1), reached >= 0
        evidence[~compared, 0] = -math.inf if ends else 0.0
        evidence[~timed, 0], evidence[~timed, 1:] = 0.0, -math.inf
        weights = evidence.softmax(-1)
        centre = (weights * centres).sum(-1)
        variance = (weights * (scales.square() + (centres - centre[:, None]).square())).sum(-1)

        grounded = timed & (bool(ends) | compared & self._has_whole)
        recent, last = cases.glimpse.recent[:, -1], cases.glimpse.value[:, -1]
        unknown = recent.square() + (assumptions.UNGROUNDED * self._spread) ** 2
        variance = variance + unknown.where(~grounded, 0.0)
        y = self.warp.inverse(last + centre)
        end = weights @ reached.new_tensor([self._own_end, *ends])
        passed = (reached / end).nan_to_num(0.0).clamp(0, 1)
        return Estimates(y, variance / self.warp.slope(y).square(), grounded, passed)

    @cached_property
    def _warped(self) -> LearningCurves:
        return self.curves._replace(values=self.warp(self.curves.values))

    @cached_property
    def _has_whole(self) -> bool:
        return bool(((self.curves.reached >= 0) & ~self.finals.isnan()).any())

    @cached_property
    def _whole(self) -> tuple[Tensor, Tensor]:
        """The places and warped final values of the curves to compare with.

        If nothing shows how curves end, the longest at least bring the others to one progression.
        """
        finals, reached = self.warp(self.finals), self.curves.reached
        if not self._has_whole and not self._ends:
            finals = self._warped.last.where(reached == self._own_end, torch.nan)
        rows = ((reached >= 0) & ~finals.isnan()).nonzero()[-MOST_WHOLE:, 0]
        return rows, finals[rows]

    @cached_property
    def _own_end(self) -> float:
        return self.curves.end(self.finals)

    @cached_property
    def _ends(self) -> list[float]:
        """Where trials may end, for the history's guess. The system may count in other steps."""
        if self.prior is None:
            return []
        as_before = self.curves.reached.nan_to_num().max() <= self.prior.end
        return sorted({*[self.prior.end] * bool(as_before), *[self._own_end] * self._has_whole})

    @cached_property
    def _spread(self) -> float:
        """How far the trials' latest values differ, or while they do not, how large they are."""
        latest = self.finals.where(~self.finals.isnan(), self.curves.last)
        latest = latest[~latest.isnan()]
        if latest.max() > latest.min():
            return float(self.warp(latest).std())
        return float(latest[0].abs() * self.warp.slope(latest[0])) or 1.0

    def _cases(self, rows: Tensor) -> _Cases:
        whole, finals = self._whole
        places = torch.cat([whole.expand(len(rows), -1), rows[:, None]], dim=1)
        progression = self.curves.reached[rows, None].expand_as(places)
        curves = self._warped.rows(places.flatten())
        flat = curves.glimpse(progression.reshape(-1, 1))
        glimpse = Glimpse(*(part[:, 0].unflatten(0, places.shape) for part in flat))
        remainders = torch.cat([finals, finals.new_zeros(1)]) - glimpse.value
        usable = curves.progression[:, 0].view_as(places) <= progression
        return _Cases(places, progression, glimpse, remainders, usable)

    def _plain_guess(self, cases: _Cases) -> tuple[Tensor, Tensor]:
        """A curve goes on as it lately has, give or take as much, and the usual remainder."""
        known = cases.usable[:, :-1]
        squares = cases.remainders[:, :-1].square().where(known, 0.0)
        usual = squares.sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp_min(1)
        going_on = self._left(cases) * cases.glimpse.recent
        variance = assumptions.USUAL_REMAINDER**2 * usual + going_on.square()
        scale = variance.sqrt().clamp_min(LEAST_SCALE * self._spread)
        return going_on, scale

    def _learned_guess(self, cases: _Cases, end: float) -> tuple[Tensor, Tensor]:
        assert self.prior is not None
        glimpse = Glimpse(*(part.flatten(0, 1)[:, None] for part in cases.glimpse))
        passed = (cases.progression / end).nan_to_num(0.0).reshape(-1, 1)
        centre, scale = self.prior(self.prior_U[cases.rows.flatten()], glimpse, passed)
        return centre.view_as(cases.rows), scale.view_as(cases.rows)

    def _left(self, cases: _Cases) -> Tensor:
        return (1 - cases.progression / self._own_end).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)

    def _revised(self, cases: _Cases, centre: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        """Each trial's centre and scale given the whole curves, and their log density.

        The Cholesky factor's last row holds the regression of the trial on the curves before it.
        """
        (shared, local, own), dof = assumptions.REMAINDER_ERRORS, assumptions.DOF
        usable, known = cases.usable.double(), cases.usable[:, :-1].double()
        count = known.sum(-1)
        value = cases.glimpse.value
        usual = (known * value[:, :-1]).sum(-1, keepdim=True) / count[:, None]
        lead = assumptions.CATCHING_UP * self._left(cases) * (value - usual).nan_to_num(0.0)
        moving = (known * cases.remainders[:, :-1]).any(-1, keepdim=True)  # a size stays as it is
        lever = moving * lead / scale
        points = self.U[cases.rows] / (assumptions.LENGTHSCALE * math.sqrt(self.U.shape[1]))
        K = shared + local * matern(points, points) + lever[..., None] * lever[:, None]
        alone = own + (usable * cases.glimpse.doubt / scale).square()
        L = cholesky(K * usable[..., None] * usable[:, None] + alone.diag_embed())

        errors = known * ((cases.remainders - centre) / scale)[:, :-1]
        whitened = whiten(L[:, :-1, :-1], errors[..., None])[..., 0]
        misfit, diagonal = whitened.square().sum(-1), scale * L.diagonal(dim1=1, dim2=2)
        volume = (known * diagonal[:, :-1].log()).sum(-1)
        return (
            centre[:, -1] + scale[:, -1] * (L[:, -1, :-1] * whitened).sum(-1),
            diagonal[:, -1] * ((dof + misfit) / (dof + count)).sqrt(),
            -volume - (dof + count) / 2 * (misfit / dof).log1p(),
        )

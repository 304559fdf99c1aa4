"""Every hand-chosen probability and threshold of the method, each with its reason.

Outcomes are in units of a typical source's spread, and distances are shares of each range.
Numbers that only bound the time or the memory stand beside the code that they bound.
"""

from typing import NamedTuple

# What counts as failed.
ABSURD = 1e12  # times a typical outcome: no instrument has that range, so it is a sentinel
DIVERGED = 30  # spreads beyond the bulk of a task's outcomes; a skewed cost stays within that
BULK = 5  # distinct outcomes; with fewer there is no bulk to be far from
FEWEST_FAILURES = 3  # one or two may be accidents, which are not worth a network
FAILURE_MARGIN = 0.1  # failures cluster where their chance is this far past a third of the way to 1
FAILURE_COST = 0.1  # of the range: a stand-in only just worse than the worst keeps the shape smooth
LOG_REACH = 0.5  # logged rows further beyond the bounds say little about what is within them

# Training.
WARP_WIDTHS = (0.03, 0.1, 0.3, 1.0, 3.0)  # times the median gap: from logarithmic to nearly none
WARP_GAIN = 0.15  # log likelihood a row; less does not repay posteriors that are approximate
EXACT_FIT = 0.03  # a plain GP's error at which a warp has nothing left to mend
SCALE_ROWS = 10  # a task's scale is held near its estimate as if by at least this many more rows
LEVEL_REACH = 2.0  # larger offsets between tasks are cut to this, or they would drown the shapes
SHRINKAGE = 4  # whatever episodes fit is pulled to its default as if by this many more sources
WIDTH_RANGE = (0.25, 4.0)  # a factor beyond this comes from a degenerate log, not from evidence
FACT_DROPOUT = 0.1  # facts are hidden this often in training, so that none is indispensable
FACT_JITTER = 0.2  # and blurred by this much, so that a fact cannot serve as a source's name
LEVEL_WEIGHT = 0.2  # a fact that tells a task's level, not its shape, does little for a search
MISSING_DOUBT = 0.7  # a missing fact is guessed at about its quartiles
FACT_DOUBT = 0.3  # the error of a stated fact, over the facts' spread: few are known exactly


class Variant(NamedTuple):
    """One way in which a target may differ from the sources. Episodes refit the shares."""

    share: float
    likeness: float = 0.0  # the correlation with one source
    looseness: float = 0.0  # multiplies the learned kernel and noise
    rough: float = 0.0  # the variances of two plain Matérn kernels
    smooth: float = 0.0
    noise: float = 0.0
    hush: float = 1.0  # multiplies the learned noise alone
    facts: float = 0.0  # how far the mean moves to what the facts predict
    spread: float = 1.0  # multiplies the variance between sources


# A target is like the sources, like them but for offset and scale, or unrelated. No history can
# tell how often the last two happen. One trial in a handful must be enough to notice either.
SAME, RESCALED, UNRELATED = 0.7, 0.2, 0.1
RELATED_VARIANTS = {
    f"{like} and {fit}": Variant(1 / 6, likeness, looseness)
    for like, likeness in (("similar", 0.7), ("twin", 0.97))
    for fit, looseness in (("tight", 0.1), ("usual", 0.4), ("loose", 1.6))
} | {
    "noisy": Variant(0.03, 0.7, 0.4, noise=0.01),  # a new sensor may be worse than the old ones
    "very noisy": Variant(0.03, 0.7, 0.4, noise=0.1),
    "exact": Variant(0.05, 0.7, 0.4, hush=1e-6),  # learned noise also holds the networks' misfit
    "own trend": Variant(0.03, 0.7, 1.0, 0.008, 0.05),  # effects that no source showed
    "large own trend": Variant(0.03, 0.7, 1.0, 0.08, 0.5),
}
FACT_VARIANTS = {
    "facts and tight": Variant(0.5, 0.2, 0.05, facts=1.0, spread=0.03),
    "facts and usual": Variant(0.5, 0.3, 0.2, facts=1.0, spread=0.15),
    "facts and loose": Variant(0.25, 0.3, 0.8, facts=1.0, spread=0.4),
    "half facts": Variant(0.25, 0.5, 0.3, facts=0.5, spread=0.4),
}
MOST_FACTS = 0.85  # their largest share: the rest lets a few trials overrule a wrong fact
UNRELATED_VARIANTS = [
    Variant(0.4, rough=0.02, smooth=2.0, noise=1e-5),
    Variant(0.3, rough=0.5, smooth=0.7, noise=1e-4),
    Variant(0.2, rough=0.1, smooth=1.5, noise=0.05),
    Variant(0.1, rough=0.4, smooth=0.4, noise=0.4),
]
DEEP_VARIANCE = SHAPE_VARIANCE = 0.5  # the learned kernel and the sources' curves overlap
LEVEL_VARIANCE, MEAN_VARIANCE = 0.3, 0.05  # a target's level and size stray from a source's
RESCALING = 0.25  # the variance of a log scale: other units or sensors, but mostly the same size
RESIDUAL_GROWTH, RESIDUAL_HALFWAY = (0.29, 1.7), 3.5  # what fits by luck understates its residual
FIXED_NOVELTY = 0.05  # lets the paper's fixed model learn a parameter that it never saw
IDLE_NOVELTY = 0.2  # even a fact that mattered little may matter outside the history's range
NOVEL_DISCOUNT = 0.5  # and a fact out there is believed half as much
UNSEEN = 1.5  # a new category lies about as far from the known ones as they do from each other
OVERHANG = 0.05  # a log never quite reaches its bounds, so a target this much wider is no news
ROUGH, SMOOTH = 0.15, 0.6  # the plain kernels' length scales, times the root of the dimension
UNKNOWN = 0.3  # the length scale along a parameter that the prior never saw
TREND_REACH = 0.15  # how far beyond the prior's bounds its trends are believed to carry on
NOVELTY_COST = 0.25  # a first trial forgoes this share of its merit for each unit of novelty
AGREEMENT = (0.45, 0.25)  # mean and deviation of a useful history's held-out rank correlation
AGREEMENT_TRIALS = 1.5  # that mean counts as this many trials: a mirrored target soon outweighs it
CHANCE_AGREEMENT = 0.03  # a useless one still scatters this much, however long its logs
REFIT_SPREADS = {"lengthscale": 0.5, "outputscale": 1.0, "noise": 1.0}  # of logs, for few trials

# Choosing a trial.
GREED = 0.5  # shrinks deviations: plain expected improvement explores for a long run
LEAD = 0.5  # the prior leads while the target is more likely related than not
OFF_LEVEL = 0.1  # the sources' own level is rarely less probable than this on a related target
GRACE, BEHIND = 2, 0.3  # nor is one often this far behind the worst source after so many trials
SURE = 0.98  # trust that survives trials far apart, and is this high, ends the survey early
LEAN = 0.6  # log gain for each spread of the sources' average, were it in perfect agreement
PATIENCE, TURNS = 6, 3  # after so many trials without a gain, one in so many looks elsewhere
LEAST_GAIN = 0.01  # a gain of less than this share is none worth the name
LEAST_RANGE = 0.1  # a nearly flat hypothesis must not decide the first trial
SURVEY = 4  # trials that a plain GP needs before it beats spreading them out, as in Ax's default
UNSURVEYED = 0.12  # one trial that cuts the mean squared gap by this much is worth spreading
APART = 0.15  # how far a trial moves on when only a repeat was left and there is no fallback
REPEAT = 1e-3  # nearer than this to a measured setting, and forecast no better, is a repeat
NOISY = 0.05  # noise above this makes a repeat worth its cost
FAILURE_REACH, MOST_REACH = 0.03, 0.15  # one failure may be an accident, so its reach grows
PENDING_REACH = 0.01  # keeps parallel trials apart even where the model sees no difference
LIKELY_TO_RUN = 0.8  # a setting with a smaller chance of running is tried only if all are such

# Risk.
USUAL_RISK = 0.05  # where the gate is calibrated, and what `diagnose` replays unless told
SLACK = 1 / 3  # more deviation at the gate for an outcome that rests at a floor, like overshoot
SHORT_STEP = 0.05  # the slack fades within this of a measured setting: no edge is that sudden
RESTING = 0.1  # the share of rows at that floor from which the slack applies in full
TIGHTENING, MOST_DEBT = 1.0, 2.0  # each unpaid violation, up to two, divides the risk by exp(this)

# The diagnosis.
ALIKE = 0.2  # a lower rank correlation saves no trials, however certain it is
CLEARLY_LESS, FAR_LESS = 0.9, 0.6  # of a cold GP's error or regret: smaller gaps come by luck
MISFIT = 0.4  # a task this far below the usual rank correlation is worth a look
RELEVANT = 0.05  # a fact that removes less of the error is not worth naming

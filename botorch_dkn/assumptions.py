"""The model's assumptions, and the thresholds of its decisions. They were chosen by hand.

docs/method.md has the equations that they enter. Outcomes are in units of a typical source's
spread, and distances are shares of each range. A number that one routine alone depends on, such as
the size of a grid or a limit on time, stands beside that routine.
"""

from typing import NamedTuple


class Kind(NamedTuple):
    """One kind of Student-t process: its probability before any trial, and five variances."""

    share: float
    deep: float  # of the learned kernel; it also multiplies the learned noise
    size: float  # of a factor on the sources' average curve
    offset: float
    plain: float  # of a Matérn kernel that owes nothing to the history
    noise: float = 0.0


KINDS = {
    "similar": Kind(0.77, 0.35, 0.03, 0.1, 0.007),
    "noisy": Kind(0.03, 0.8, 0.072, 0.25, 0.016, 0.05),
    "rescaled": Kind(0.1, 0.3, 2.0, 50.0, 0.0),
    "unrelated": Kind(0.1, 0.0, 0.1, 3.0, 1.0, 0.02),
}
DOF = 4.0  # the degrees of freedom of every kind's scale
DOME = (1.0, 0.2)  # an unrelated target's preference for the centre of its bounds, and its variance
CORRELATION = 0.8  # between a target and the source that it resembles
LENGTHSCALE = 0.25  # the plain kernel's before it is fitted, times the root of the dimension
LENGTHSCALE_SPREAD = 0.7  # the standard deviation of its logarithm
NOISE_SPREAD = 2.0  # likewise for the noise of an unrelated target
PLAIN_LENGTHS = (0.5, 1.0, 2.0)  # without a history: factors on the fitted length scales
PLAIN_NOISES = (1e-6, 1e-4, 1e-2, 0.3)  # and the noise variances that go with each, over the scale
EARLY_TRIALS = 10  # after which the trust is also stated, once it has fallen
FEWEST_TO_FIT = 4  # trials that the plain kernel is fitted from
MOST_CONTEXT = 0.97  # the largest weight of the context: the rest lets trials overrule it
LATER_CONTEXT = 0.5  # multiplies that weight from the second trial on, when hedging costs nothing
CONTEXT_POWER = 0.5  # tempers the likelihood by which the context reweighs the sources
PREDICTION_SHARE = 1e-3  # of the predicted curve itself, beside the sources, before that
TREND_LENGTH = 0.15  # how far beyond the prior's bounds its trends are believed to carry on
UNSEEN = 1.5  # a new category lies about as far from the known ones as they do from each other
COVERAGE_NOISE = 0.05  # of the process whose deviation says how well the logs cover a setting
CROWDED = 0.6  # logs that cover less of some parameter's range are crowded
UNEXPLORED = 2.5  # the novelty of a setting that is far from all of such logs
SPREAD_AS_TRAINED = 0.25  # the paper's recipe puts all outcomes between 0 and 1: four deviations
NOVEL_AS_TRAINED = 0.05  # under that recipe, the variance for what is new to the prior
REFIT_SPREADS = {"lengthscale": 0.5, "outputscale": 1.0, "noise": 1.0}  # of logs, for `retrain`

# Training.
WARP_WIDTHS = (0.03, 0.1, 0.3, 1.0, 3.0)  # times the median gap: from logarithmic to nearly none
WARP_GAIN = 0.15  # log likelihood a row; less does not repay posteriors that are approximate
DISPARITY = 1.0  # of the log spreads of the tasks: the logarithm is taken if it removes this much
EXACT_FIT = 0.03  # a plain GP's error at which a warp has nothing left to mend
SCALE_ROWS = 10  # a task's scale is held near its estimate as if by at least this many more rows
LARGEST_OFFSET = 2.0  # larger offsets between tasks are cut to this, or they would drown the shapes
SHRINKAGE = 4  # whatever held-out tasks fit is pulled to its default as if by this many more
AGREEMENT = (0.45, 0.25)  # mean and deviation of a useful history's held-out rank correlation

# Choosing a trial.
EXPLORATION = 0.6  # multiplies each component's deviation: the mixture explores by itself too
NOVELTY_COST = 0.25  # a first trial forgoes this share of its merit for each unit of novelty
REPEAT = 1e-3  # nearer than this to a measured setting, and forecast no better, is a repeat
APART = 0.15  # how far a trial moves on when the best setting would be a useless repeat
PLATEAU = 3  # settings that tie for the best value, from which the search looks elsewhere once
NOISY = 0.05  # noise above this makes a repeat worth its cost
PENDING_RADIUS = 0.01  # keeps parallel trials apart even where the model sees no difference

# Failure and risk.
MARGIN_SHARES = (0.65, 0.3, 0.05)  # that trials fail as in the history, at a moved edge, or locally
NO_EDGE = (0.5, 0.8)  # that no setting fails by itself: without a history, and with a clean one
ACCIDENTS = ((0.002, 0.5), (0.015, 0.44), (0.08, 0.05), (0.3, 0.01))  # rates, and their chances
MOST_RELIABLE = 40  # trials of its own that a history's rate of accidents is worth to a target
LOCAL = 0.1  # the length scale of a local failure, times the root of the dimension
LIKELY_TO_RUN = 0.8  # of the best chance of running: less is tried only if nothing else is left
USUAL_RISK = 0.05  # where the risk is calibrated, and what `diagnose` replays unless told
LEAST_CAUTION = 0.6  # times the deviations: a history of simulations can be far too kind
COLD_CAUTION = 2.0  # likewise without a history: at 1, twice the risk's share of trials broke
SLACK = 1 / 3  # more deviation for an outcome that rests at a floor, like overshoot
SHORT_STEP = 0.05  # the slack fades within this of a measured setting: no edge is that sudden
RESTING = 0.1  # the share of rows at that floor from which the slack applies in full
LEFT_TO_THE_SEARCH = 0.25  # the share of a risk that accidents never use up
MOST_DEBT = 3.0  # unpaid violations that count at most; each but the first divides the risk by e

# Stopping.
STOP_POWER = 5  # of the share of paths: fitted, so that nine in ten stops at 90% are right
POWER_BY_PARAMETER = 2  # its least value, for each parameter that is searched without a pool
UNSHOWN = 0.4  # times the deep variance: more plain variance, for what no source has shown
SEEN = 0.35  # times the root of the dimension: further from every trial, only a history can judge
DEPENDABLE = 0.75  # the chance of running below which the advice warns of the answer
CONFIDENT = 0.9  # the chance from which stopping is advised, and a constraint counts as kept

# Early stopping.
REMAINDER_ERRORS = (0.6, 0.4, 0.1)  # a guess's: shared by all trials, by near ones, and its own
CATCHING_UP = 0.4  # the deviation of the share of a lead that is lost or gained over a whole trial
USUAL_REMAINDER = 0.25  # without a history, a remainder's scale, over that of the whole curves' own
UNGROUNDED = 0.3  # of the values' spread: the deviation that is added if no whole curve is known
WORTH_FINISHING = 0.1  # the least chance of winning for which a trial that has just begun goes on

# Drift.
CHANGE_RATE = 0.01  # the chance of a restart before each trial; also of a jump, and of a ramp
CHANGE_SIZES = (0.3, 4.0)  # a jump's or a ramp's variance, over the target's own before any trial
OUTDATED = 0.5  # deviations by which `recommend` marks a forecast down, to prefer recent trials
NEARBY = 0.05  # without `drift`, trials this near may contradict each other
CLEARLY = 5.0  # the log odds of a change from which that brings a warning
MOVED = 5.0  # deviations of the noise by which two readings of the baseline bring one too

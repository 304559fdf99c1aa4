"""How often the stopping signal ends a run, and how often it is right to."""

from benchmarks.families import Family, Target
from benchmarks.regret import drawn, gaps
from botorch_dkn import DKNOptimizer, meta_train
from botorch_dkn.diagnostics.replay import picker

FAMILIES = ("pid", "cartpole", "building", "noisy", "scrambled")  # and every table
METHODS = ("DKN", "SingleTaskGP")
TOLERANCE, CONFIDENCE, TRIALS = 0.05, 0.9, 20  # the tolerance is a share of the pool's range


def _run(optimizer: DKNOptimizer, target: Target, trials: int) -> tuple[tuple | None, bool]:
    """The stop, and whether the gain that was left at the end was within the stated amount.

    A stop is the trials before it, and whether the answer was within the tolerance.
    """
    worst, best = target.y[target.y.isfinite()].aminmax()
    pick, tried, span = picker(optimizer, target.X, target.reading), [], float(best - worst)
    for _ in range(min(trials, len(target.X) - 1) + 1):
        tried.append(pick(tried))  # this reports the trial before, and starts one more
        prospects = optimizer._run.prospects(target.X)
        if stops := prospects.chance_within(TOLERANCE * span) >= CONFIDENCE:
            break
    if not len(prospects.gains):
        return None, True
    answer = (optimizer.recommend()[0] == target.X).all(-1)
    gap = float(gaps(target, target.y[answer]).min())
    stop = (len(tried) - 1, gap <= TOLERANCE) if stops else None
    return stop, gap * span <= prospects.gain_at(CONFIDENCE)


def study(family: Family, method: str, seed: int, quick: bool) -> dict:
    """The runs on each target of one draw. One that never stopped is None."""
    draw, prior = drawn(family, seed, quick), None
    if method == "DKN":
        prior = meta_train(draw.sources, space=draw.space, seed=seed)
    runs = [
        _run(DKNOptimizer(prior, space=draw.space, seed=run), target, 4 if quick else TRIALS)
        for run, target in enumerate(draw.targets, 100 * seed)
    ]
    bounded = [within for stop, within in runs if stop is None]
    return {"runs": [stop for stop, _ in runs], "bounded": bounded}

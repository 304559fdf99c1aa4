"""How often the stopping signal ends a run, and how often it is right to."""

from benchmarks.families import Family, Target
from benchmarks.regret import drawn, gaps
from botorch_dkn import DKNOptimizer, meta_train
from botorch_dkn.diagnostics.replay import picker

FAMILIES = ("pid", "cartpole", "building", "noisy", "scrambled")  # and every table
METHODS = ("DKN", "SingleTaskGP")
TOLERANCE, CONFIDENCE, TRIALS = 0.05, 0.9, 20  # the tolerance is a share of the pool's range


def _run(optimizer: DKNOptimizer, target: Target, trials: int) -> tuple[int, bool] | None:
    """The trials before the stop, and whether the answer was within the tolerance."""
    worst, best = target.y[target.y.isfinite()].aminmax()
    pick, tried = picker(optimizer, target.X, target.reading), []
    for _ in range(min(trials, len(target.X) - 1) + 1):
        tried.append(pick(tried))  # this reports the trial before, and starts one more
        if optimizer.chance_near_optimum(TOLERANCE * float(best - worst), target.X) >= CONFIDENCE:
            answer = (optimizer.recommend()[0] == target.X).all(-1)
            return len(tried) - 1, bool(gaps(target, target.y[answer]).min() <= TOLERANCE)
    return None


def study(family: Family, method: str, seed: int, quick: bool) -> dict:
    """The runs on each target of one draw. One that never stopped is None."""
    draw, prior = drawn(family, seed, quick), None
    if method == "DKN":
        prior = meta_train(draw.sources, space=draw.space, seed=seed)
    runs = [
        _run(DKNOptimizer(prior, space=draw.space, seed=run), target, 4 if quick else TRIALS)
        for run, target in enumerate(draw.targets, 100 * seed)
    ]
    return {"runs": runs}

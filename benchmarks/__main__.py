"""Runs the benchmarks. Each finished job is kept, so the same command resumes a stopped run."""

import argparse
import hashlib
import json
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import torch
from joblib import Parallel, delayed

from benchmarks import (
    ax_regret,
    ax_timing,
    conditions,
    drift,
    early_stopping,
    families,
    field,
    first_system,
    fleet,
    gains,
    paper,
    peers,
    plant,
    regret,
    samplers,
    speed,
    stopping,
)
from benchmarks.summary import summarise
from botorch_dkn import read_tasks
from botorch_dkn._util import seeded
from botorch_dkn.files import write_atomically

PARTS = (
    "regret",
    "long",
    "fleet",
    "coverage",
    "limits",
    "first-system",
    "context",
    "stopping",
    "gains",
    "drift",
    "conditions",
    "plant",
    "ax",
    "optuna",
    "early-stopping",
    "paper",
    "speed",
)
TIMED = {
    "training": speed.training,
    "ask": speed.ask,
    "suggestion": speed.suggestion,
    "batch of two": partial(speed.suggestion, q=2),
    "scale": speed.scale,
    "Ax": ax_timing.timing,
    "two outcomes": ax_timing.limited,
    "context": speed.context,
    "conditions": conditions.timing,
}
Jobs = dict[tuple, Callable[[], dict]]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--families", nargs="*", choices=families.FAMILIES)
    parser.add_argument("--methods", nargs="+", choices=peers.METHODS, default=peers.METHODS)
    parser.add_argument(
        "--table",
        nargs=4,
        action="append",
        default=[],
        metavar=("PATH", "TASK", "OUTCOME", "min|max"),
        help="a long-format table to add as a family; may be repeated",
    )
    parser.add_argument("--systems", nargs="+", choices=field.SYSTEMS, default=list(field.SYSTEMS))
    parser.add_argument("--seeds", type=int, default=3, help="draws of each family")
    parser.add_argument("--jobs", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--quick", action="store_true", help="only check that everything runs")
    parser.add_argument("--beside", type=Path, help="another checkout, to time the plant with")
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"))
    args = parser.parse_args()
    if any(direction not in ("min", "max") for *_, direction in args.table):
        parser.error("the last word of --table is min or max")
    return args


def _jobs(args: argparse.Namespace) -> Jobs:
    quick, seeds = args.quick, range(1 if args.quick else args.seeds)
    usual = ["pid"] if quick else families.REPORTED
    chosen = {n: families.FAMILIES[n] for n in (usual if args.families is None else args.families)}
    draws = dict.fromkeys(chosen, len(seeds))
    for path, task, outcome, direction in args.table:
        tasks = read_tasks(path, task=task, outcome=outcome, minimize=direction == "min")
        chosen[name := Path(path).name.partition(".")[0]] = partial(families.tabulated, tasks)
        draws[name] = 1 if quick else families.draws_of(len(tasks), len(seeds))
    jobs: Jobs = {}
    for name, family in chosen.items():
        for seed, method in product(range(draws[name]), args.methods):
            jobs["regret", name, method, seed] = partial(regret.regret, family, method, seed, quick)
    for seed in seeds:
        for name, family in chosen.items():
            if name in regret.LONG_FAMILIES or name not in families.FAMILIES:
                for method in regret.LONG_METHODS:
                    job = partial(regret.regret, family, method, seed, quick, long=True)
                    jobs["long", name, method, seed] = job
            if name not in families.USELESS | families.HARD:
                jobs["coverage", name, seed] = partial(regret.coverage, family, seed, quick)
            if name in stopping.FAMILIES or name not in families.FAMILIES:
                for method in stopping.METHODS:
                    job = partial(stopping.study, family, method, seed, quick)
                    jobs["stopping", name, method, seed] = job
        for count in gains.GAINS[-1:] if quick else gains.GAINS:
            jobs["gains", count, seed] = partial(gains.study, count, seed, quick)
        for path in ["ramp"] if quick else drift.PATHS:
            jobs["drift", path, seed] = partial(drift.study, path, seed, quick)
        jobs["fleet", "pid", seed] = partial(fleet.study, seed, quick)
        jobs["conditions", "building", seed] = partial(conditions.study, seed, quick)
        for goal in plant.GOALS[:1] if quick else plant.GOALS:
            jobs["plant", *goal, seed] = partial(plant.study, *goal, seed, quick)
        for system in args.systems[: 1 if quick else None]:
            for part, job in (("limits", field.limits), ("context", field.context)):
                jobs[part, system, seed] = partial(job, system, seed, quick)
            for batch in first_system.BATCHES:
                job = partial(first_system.study, system, batch, seed, quick)
                jobs["first-system", system, batch, seed] = job
        for model in list(samplers.MODELS)[: 1 if quick else None]:
            jobs["optuna", model, seed] = partial(samplers.study, model, seed, quick)
        jobs["early-stopping", "MLP", seed] = partial(early_stopping.study, seed, quick)
        for case in ax_regret.CASES[:1] if quick else ax_regret.CASES:
            for method in ax_regret.METHODS:
                jobs["ax", case, method, seed] = partial(
                    ax_regret.regret, case, method, seed, quick
                )
    for seed in range(1 if quick else 5):
        jobs |= {("paper", m, seed): partial(paper.study, m, seed, quick) for m in paper.METHODS}
    jobs |= {("speed", name): partial(work, quick) for name, work in TIMED.items()}
    jobs["speed", "plant"] = partial(plant.timing, args.beside, quick)
    return {key: job for key, job in jobs.items() if key[0] in args.parts}


def _run(key: tuple, job: Callable[[], dict], path: Path) -> None:
    if path.exists():  # another run on the same folder got there first
        return
    torch.set_num_threads(1)
    with warnings.catch_warnings(), seeded(int(path.stem[:8], 16)):
        warnings.simplefilter("ignore")
        write_atomically(path, json.dumps({"job": key, "result": job()}).encode())
    print("finished", *key, flush=True)


def main() -> None:
    """Runs the jobs that have no stored result, then summarises all of them."""
    args = _arguments()
    jobs, folder = _jobs(args), args.output / ("quick" if args.quick else "full")
    (folder / "jobs").mkdir(parents=True, exist_ok=True)

    def path(key: tuple) -> Path:
        cold = key[0] == "regret" and key[1] in families.SAME_TARGETS and key[2] in peers.COLD
        if cold or (key[0] == "ax" and key[2] != "DKN"):
            key = (key[0], "pid", *key[2:])  # a method that ignores the history need run once
        return folder / "jobs" / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.json"

    left = {path(key): key for key in reversed(jobs) if not path(key).exists()}
    for timed in (False, True):  # timings run last and alone
        batch = [
            (key, jobs[key], file) for file, key in left.items() if (key[0] == "speed") == timed
        ]
        Parallel(1 if timed else args.jobs, batch_size=1)(delayed(_run)(*job) for job in batch)
    text = summarise({key: json.loads(path(key).read_text())["result"] for key in jobs}, folder)
    write_atomically(folder / "summary.md", text.encode())
    print(f"\n{text}\nThe tables and pictures are in {folder}.")


if __name__ == "__main__":
    main()

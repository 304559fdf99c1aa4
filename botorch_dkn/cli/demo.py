"""The paper's experiment in a minute: DKN-BO beside a standard GP."""

from collections.abc import Callable

import torch
from matplotlib.figure import Figure

from botorch_dkn.diagnostics.page import png
from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.plots import plot_regret, plot_slice
from botorch_dkn.systems import PaperSystem, source_tasks
from botorch_dkn.training.train import meta_train

RANDOM_TRIALS, GUIDED_TRIALS = 5, 10


def run_demo(seed: int, say: Callable[[str], None]) -> bytes:
    """Runs it, telling `say` of each trial, and returns a picture of it as PNG."""
    say("Tuning 20 past systems, then learning from their logs ...")
    tasks = source_tasks(PaperSystem, seed=seed)
    prior = meta_train(tasks, seed=seed)
    figure = Figure((13, 7), layout="constrained")
    (past, *fits), (state, reference, regret) = figure.subplots(2, 3)
    for task in tasks:
        past.plot(task.X, task.Y, ".", markersize=3)
    past.set(title="Source data: 20 systems, 50 trials each", xlabel="r", ylabel="J")

    space, rng = PaperSystem.space, torch.Generator().manual_seed(seed)
    start = space.from_unit(torch.rand(RANDOM_TRIALS, 1, generator=rng, dtype=torch.float64))
    grid, runs = space.from_unit(torch.linspace(0, 1, 100)[:, None]), {}
    for name, source, ax in zip(("DKN-BO", "GP-BO"), (prior, None), fits, strict=True):
        system, optimizer = runs[name] = PaperSystem(), DKNOptimizer(source, space=space, seed=seed)
        optimizer.tell(start, system(start))
        ax.plot(grid, system.steady_state(grid), "k:", label="true curve")
        plot_slice(optimizer, ax=ax).set(title=f"{name}'s fit to 5 random trials", ylabel="J")

    say(f"\nA new system, best at r = -1.2 with J = 1.2. After {RANDOM_TRIALS} random trials:\n")
    say("     " + "".join(f"{name:>14}{'':18}" for name in runs).rstrip())
    say("trial" + f"{'r':>12}{'J':>10}{'regret':>10}" * 2)
    for trial in range(RANDOM_TRIALS + 1, RANDOM_TRIALS + GUIDED_TRIALS + 1):
        line = f"{trial:5}"
        for system, optimizer in runs.values():
            r = optimizer.ask()
            optimizer.tell(r, J := system(r))
            line += f"{r.item():12.4f}{J.item():10.4f}{system.regret(optimizer.X).min():10.1e}"
        say(line)

    for name, (system, _) in runs.items():
        reference.plot(system.trajectory["time"], system.trajectory["r"], label=name)
    for name in ("x1", "x2"):
        state.plot("time", name, data=runs["DKN-BO"][0].trajectory, label=name)
    state.set(title="The state under DKN-BO, never reset", xlabel="time (s)")
    reference.set(title="The reference being tuned", xlabel="time (s)", ylabel="r")
    for ax in (state, reference):
        ax.legend()
    curves = {name: s.regret(o.X).cummin(0).values for name, (s, o) in runs.items()}
    plot_regret(curves, log=True, ax=regret).set(title="Regret of the best trial so far")
    return png(figure)

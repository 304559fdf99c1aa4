"""Turns the stored results into Markdown tables and pictures."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import pairs
from benchmarks.families import FAMILIES
from botorch_dkn.diagnostics.page import png
from botorch_dkn.files import write_atomically
from botorch_dkn.plots import plot_regret

Results = dict[tuple, dict]


def _table(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _pooled(results: Results, part: str, field: str) -> dict[tuple, np.ndarray]:
    """One field of a part's results, joined over seeds, which are last in each key."""
    pools = defaultdict(list)
    for key, result in results.items():
        if key[0] == part and field in result:
            pools[key[1:-1]] += result[field]
    return {key: np.array(values) for key, values in pools.items()}


def _regret(results: Results, part: str, where: str) -> list[str]:
    if not (curves := _pooled(results, part, "curves")):
        return []
    families, methods = _labels(curves)
    means, late = [], []
    for family in families:
        means.append([family, *(_mean(curves.get((family, method))) for method in methods)])
        if {(family, "DKN"), (family, "SingleTaskGP")} <= curves.keys():
            ours, cold = curves[family, "DKN"].mean(0), curves[family, "SingleTaskGP"].mean(0)
            ends = (ours[-1], cold[len(cold) // 2 - 1], cold[-1])
            late.append([family, *(f"{value:.4f}" for value in ends)])
    header = ["family", "DKN, last trial", "SingleTaskGP, halfway", "SingleTaskGP, last trial"]
    return [
        _table(f"Mean regret {where}, and its standard error", ["family", *methods], means),
        _table(f"Regret late in the run, {where}", header, late),
    ]


def _paired(results: Results, part: str, title: str, since: int = 0) -> list[str]:
    """Each other method's regret less ours, by family, and then over all the real tables."""
    means = {key: runs[:, since:].mean(1) for key, runs in _pooled(results, part, "curves").items()}
    families, methods = _labels(means)
    both = {
        (family, method): (theirs, means[family, "DKN"])
        for (family, method), theirs in means.items()
        if method != "DKN" and len(theirs) == len(means.get((family, "DKN"), ()))
    }
    if not (methods := [method for method in methods if any(key[1] == method for key in both)]):
        return []
    rows = [
        [family, str(len(ours := means[family, "DKN"])), f"{ours.mean():.4f}"]
        + [pairs.in_words(*both[family, m]) if (family, m) in both else "-" for m in methods]
        for family in families
    ]
    real = {m: [v for k, v in both.items() if k[1] == m and k[0] not in FAMILIES] for m in methods}
    totals = [[method, *pairs.overall(found)] for method, found in real.items() if found]
    header = ["against", "our regret over its", "ahead", "level", "behind"]
    return [
        _table(f"{title}: each method's less ours", ["family", "targets", "DKN", *methods], rows),
        *[_table(f"{title}, on the real tables", header, totals)] * bool(totals),
    ]


def _labels(curves: dict[tuple, np.ndarray]) -> list[list[str]]:
    """The families and the methods, each in order of appearance."""
    return [list(dict.fromkeys(key[i] for key in curves)) for i in (0, 1)]


def _mean(runs: np.ndarray | None) -> str:
    if runs is None:
        return "-"
    return f"{runs.mean():.4f} ± {runs.mean(1).std() / max(len(runs) - 1, 1) ** 0.5:.4f}"


def _draw_families(results: Results, folder: Path) -> None:
    if not (curves := _pooled(results, "regret", "curves")):
        return
    (families, methods), lines = _labels(curves), {}
    figure = Figure((13, 2.7 * math.ceil(len(families) / 4)), layout="constrained")
    for place, family in enumerate(families, 1):
        ax = figure.add_subplot(math.ceil(len(families) / 4), 4, place)
        ax.set(xlabel="trial", ylabel="mean regret", yscale="log", ylim=(1e-4, 1))
        ax.set_title(family, parse_math=False)
        for number, method in enumerate(methods):
            if (runs := curves.get((family, method))) is not None:
                trials = np.arange(1, runs.shape[1] + 1)
                (lines[method],) = ax.plot(trials, runs.mean(0).clip(1e-4), color=f"C{number}")
                ax.set_xticks(trials[4::5])
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines))
    write_atomically(folder / "families.png", png(figure))


def _coverage(results: Results) -> list[str]:
    shares = {n: _pooled(results, "coverage", n) for n in ("0", "3", "10")}
    rows = [[key[0], *(f"{s[key].mean():.0%}" for s in shares.values())] for key in shares["0"]]
    header = ["family", *(f"{n} observations" for n in shares)]
    return [_table("Coverage of 90% intervals", header, rows)] if rows else []


def _field(results: Results, part: str, title: str, figures: list[str]) -> list[str]:
    runs = defaultdict(list)
    for key, result in results.items():
        for method, found in result.items() if key[0] == part else ():
            runs[key[1], method] += found
    rows, first = [], {}
    for (system, method), found in runs.items():
        regrets = np.array(found)[:, 0]
        paired = pairs.in_words(regrets, first[system]) if system in first else ""
        first.setdefault(system, regrets)
        rows.append([system, method, *(f"{v:.4f}" for v in np.mean(found, axis=0)), paired])
    header = ["system", "method", *figures, "regret less the first's"]
    return [_table(title, header, rows)] if rows else []


def _fleet(results: Results) -> list[str]:
    found = [result for key, result in results.items() if key[0] == "fleet"]
    runs = {name: np.ravel([each[name] for each in found]) for name in next(iter(found), ())}
    regrets, rows = list(runs.values()), []
    for place, (history, own) in enumerate(runs.items()):
        others = regrets[max(place - 1, 0)], regrets[-1]
        cells = ["{:+.3f} ± {:.3f}".format(*pairs.difference(own, other)) for other in others]
        rows.append([history, f"{own.mean():.3f}", *cells])
    header = ["history", "regret", "less the row above", "less the last row"]
    return [_table("A fleet's history", header, rows)] if rows else []


def _stopping(results: Results) -> list[str]:
    runs = defaultdict(list)
    for key, result in results.items():
        if key[0] == "stopping":
            runs[key[1:3]] += result["runs"]
            runs["all", key[2]] += result["runs"]
    rows = [[*key, *_stops(runs[key])] for key in sorted(runs, key=lambda key: key[0] == "all")]
    header = ["family", "method", "stopped", "trials", "right"]
    return [_table("Stopping", header, rows)] if rows else []


def _stops(runs: list) -> list[str]:
    """How many runs stopped, after how many trials, and how many of them rightly."""
    stops = [run for run in runs if run]
    trials = f"{np.mean([run[0] for run in stops]):.1f}" if stops else "-"
    return [
        f"{len(stops)} of {len(runs)}",
        trials,
        f"{sum(run[1] for run in stops)} of {len(stops)}",
    ]


def _gains(results: Results) -> list[str]:
    runs, covered = defaultdict(list), _pooled(results, "gains", "covered")
    for key, result in results.items():
        if key[0] == "gains":
            runs[key[1]] += result["runs"]
    rows = [
        [str(n), *_stops(found), f"{covered[(n,)].sum()} of {len(found)}"]
        for n, found in runs.items()
    ]
    header = ["gains", "stopped", "trials", "right", "gain over the baseline within its interval"]
    return [_table("Stopping, by the number of parameters", header, rows)] if rows else []


def _share(marks: np.ndarray) -> str:
    return f"{int(marks.sum())} of {len(marks)}"


def _possible_gains(results: Results) -> list[str]:
    pools = _pooled(results, "stopping", "bounded")
    of_pools = [marks for (_, method), marks in pools.items() if method == "DKN"]
    rows = [["pools", "at most 90%", _share(np.concatenate(of_pools))]] if of_pools else []
    bounded = _pooled(results, "gains", "bounded")
    for key, stated in _pooled(results, "gains", "stated").items():
        if (said := stated >= 0.5).any():  # at a lower chance, the advice names no amount
            rows.append(
                [f"{key[0]} gains", f"{stated[said].mean():.0%}", _share(bounded[key][said])]
            )
    header = ["runs that did not stop", "stated chance", "gain left within the stated amount"]
    return [_table("What could still be gained", header, rows)] if rows else []


def _plant(results: Results) -> list[str]:
    marks = {name: _pooled(results, "plant", name) for name in ("warned", "broke", "inside")}
    rows = []
    for key, saving in _pooled(results, "plant", "saving").items():
        shares = [_share(each[key]) for each in marks.values()]
        savings = [f"{value:.0%}" for value in (saving.mean(), saving.min(), saving.max())]
        rows.append([*map(str, key), *shares, *savings])
    header = ["risk", "extra kW", *marks, "mean saving", "least", "most"]
    return [_table("Commissioning", header, rows)] if rows else []


def _first_system(results: Results) -> list[str]:
    warned, broke = (_pooled(results, "first-system", name) for name in ("warned", "broke"))
    rows = [
        [*map(str, key), _share(warned[key]), _share(broke[key]), f"{np.median(gains):.0%}"]
        for key, gains in _pooled(results, "first-system", "gain").items()
    ]
    header = ["system", "batch", "warned", "broke", "median gain over the baseline"]
    return [_table("A risk without a history", header, rows)] if rows else []


def _early_stopping(results: Results) -> list[str]:
    found = [result for key, result in results.items() if key[0] == "early-stopping"]
    runs = {name: np.concatenate([each[name] for each in found]) for name in next(iter(found), ())}
    ours, rows = next(iter(runs.values()), None), []
    for method, figures in runs.items():
        (mean, last), (stopped, winners) = figures[:, :2].mean(0), figures[:, 2:].sum(0)
        cells = [f"{mean:.3f}", pairs.in_words(figures[:, 0], ours[:, 0]), f"{last:.3f}"]
        rows.append([method, *cells, f"{winners:.0f} of {stopped:.0f}"])
    header = ["method", "mean regret", "less the first's", "at the end", "stopped, but better"]
    return [_table("Early stopping", header, rows)] if rows else []


def _paper(results: Results, folder: Path) -> list[str]:
    curves, errors = (_pooled(results, "paper", field) for field in ("curves", "fit errors"))
    if not curves:
        return []
    figure = Figure((7, 4.2), layout="constrained")
    ax = plot_regret({key[0]: runs for key, runs in curves.items()}, log=True, ax=figure.subplots())
    ax.set_title("The paper's study: five random trials, then guided ones")
    write_atomically(folder / "paper.png", png(figure))
    rows = []
    for key, runs in curves.items():
        low, middle, high = np.quantile(runs[:, -1], [0.05, 0.5, 0.95])
        cells = [f"{np.median(runs[:, 5]):.1e}", f"{middle:.1e}", f"{low:.1e} to {high:.1e}"]
        rows.append([key[0], *cells, f"{np.median(errors[key]):.2g}"])
    header = ["method", "median, first guided trial", "median, last", "90% band, last", "fit error"]
    return [_table("Regret in the paper's study", header, rows)]


def _speed(results: Results) -> list[str]:
    tables = []
    for (_, name, *_), result in (item for item in results.items() if item[0][0] == "speed"):
        if name == "scale":
            rows = [[k, f"{v['seconds']:.1f}", f"{v['GB']:.2f}"] for k, v in result.items()]
            tables.append(_table("Scale", ["work", "seconds", "peak GB"], rows))
        else:
            rows = [[k, f"{v:.3g}"] for k, v in result.items()]
            tables.append(_table(f"Speed: {name}", ["method", "seconds"], rows))
    return tables


def summarise(results: Results, folder: Path) -> str:
    """Writes the pictures into `folder`, and returns the tables."""
    _draw_families(results, folder)
    regrets = [*_regret(results, "regret", "on pools"), *_regret(results, "ax", "in Ax")]
    regrets += _paired(results, "regret", "Mean regret") + _paired(results, "ax", "Regret in Ax")
    long = max(
        (len(run) for runs in _pooled(results, "long", "curves").values() for run in runs),
        default=0,
    )
    regrets += _paired(results, "long", "Regret in the second half of a long run", long // 2)
    regrets += _fleet(results)
    regrets += _field(results, "limits", "Under a constraint", ["regret", "share broken"])
    regrets += _field(results, "context", "With context", ["regret"])
    regrets += [
        *_stopping(results),
        *_first_system(results),
        *_gains(results),
        *_possible_gains(results),
        *_plant(results),
        *_field(results, "drift", "Under drift", ["regret"]),
        *_field(results, "optuna", "In Optuna", ["mean regret", "last trial"]),
        *_early_stopping(results),
        *_field(results, "conditions", "With a day's weather", ["regret"]),
    ]
    return "\n".join([*regrets, *_coverage(results), *_paper(results, folder), *_speed(results)])

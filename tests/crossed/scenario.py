"""A job drawn at random: a space, a goal, options and past trials, and what each must ensure."""

import math
import random
import warnings
from dataclasses import dataclass, field
from functools import cache

from botorch_dkn import Categorical, Integer, Real, SourceTask, meta_train

FAMILY = 8  # consecutive seeds share a space and a prior, since training is the slow part
PARTS = {
    "log": [Real("rate", 1e-4, 1, log=True)],
    "listed": [Real("dose", 0.1, 2.5, values=[0.1, 0.25, 1.0, 2.5])],
    "stepped": [Real("valve", 0.5, 3, step=0.25)],
    "category": [Categorical("solvent", ["water", "oil", "a or b"])],
    "numeric choices": [Categorical("batch", [16, 32, 64])],
    "whole": [Integer("width", 8, 64), Integer("heads", 1, 8)],
    "branch": [
        Categorical("cooling", ["none", "forced"]),
        Real("rpm", 100, 3000, active_when={"cooling": ["forced"]}),
    ],
    "layers": [Integer("layers", 1, 3), Integer("units", 2, 30, active_when={"layers": ">= 3"})],
}
# A constraint for some parts, and the same in Python. A setting lacks what does not apply.
RULES = {
    "log": ("rate * flow <= 0.5", lambda s: s["rate"] * s["flow"] <= 0.5 + 1e-6),
    "listed": ("dose < 1", lambda s: s["dose"] < 1),
    "stepped": ("not (valve > 2 and flow > 5)", lambda s: s["valve"] <= 2 or s["flow"] < 5 + 1e-6),
    "category": (
        "solvent != 'water' or flow <= 3",
        lambda s: s["solvent"] != "water" or s["flow"] <= 3 + 1e-6,
    ),
    "numeric choices": ("batch * flow <= 200", lambda s: s["batch"] * s["flow"] <= 200 + 1e-4),
    "whole": ("width % heads == 0", lambda s: s["width"] % s["heads"] == 0),
    "branch": ("rpm <= 900", lambda s: s.get("rpm", 0) <= 900 + 1e-4),
    "layers": (
        "units + flow <= 16",
        lambda s: "units" not in s or s["units"] + s["flow"] <= 16 + 1e-6,
    ),
}


def applies(p, setting):
    if p.name == "units":
        return setting["layers"] >= 3
    return p.name != "rpm" or setting["cooling"] == "forced"


def values_of(p):
    """All the values of a parameter, or None if it is continuous."""
    if isinstance(p, Categorical) or p.values:
        return list(getattr(p, "choices", None) or p.values)
    if isinstance(p, Integer):
        return list(range(p.lower, p.upper + 1))
    return p.step and [p.lower + i * p.step for i in range(round((p.upper - p.lower) / p.step) + 1)]


def position(p, value):
    """From 0 to 1."""
    if isinstance(p, Categorical):
        return p.choices.index(value) / p.upper
    if p.log:
        return math.log(value / p.lower) / math.log(p.upper / p.lower)
    return (value - p.lower) / (p.upper - p.lower)


def random_setting(space, rng, held=()):
    setting = {}
    for p in space:
        if not applies(p, setting):
            continue
        if p.name in held:
            setting[p.name] = held[p.name]
        elif values := values_of(p):
            setting[p.name] = rng.choice(values)
        else:
            u = rng.random()
            x = p.lower * (p.upper / p.lower) ** u if p.log else p.lower + u * (p.upper - p.lower)
            setting[p.name] = float(f"{x:.4g}")
    return setting


def results_at(space, setting, best=0.6):
    places = [position(p, setting[p.name]) for p in space if p.name in setting]
    loss = 1 + 3 * sum((u - best) ** 2 for u in places) + 0.2 * (len(space) - len(places))
    return {"loss": loss, "heat": 10 + 8 * places[0] + best}


@cache
def family(number):
    """The names of a space's parts, its parameters, and a prior."""
    rng = random.Random(-1 - number)
    parts = rng.sample(sorted(PARTS), rng.randint(1, 3))
    space = [Real("flow", 1, 9), *(p for part in parts for p in PARTS[part])]
    tasks = []
    for best in (0.45, 0.55, 0.65, 0.75):
        settings = [random_setting(space, rng) for _ in range(20)]
        results = [results_at(space, setting, best) for setting in settings]
        tasks.append(SourceTask(settings, results, space=space, outcome=["loss", "heat"]))
    with warnings.catch_warnings(action="ignore"):
        return parts, space, meta_train(tasks, minimize=True, hidden=(16,), members=2, steps=40)


@dataclass
class Past:
    """A trial before the one that is asked for. Its `status` says how far it got."""

    setting: dict
    results: dict
    status: str
    epochs: int = 0

    @property
    def readings(self):
        """The loss after each epoch that it has reported."""
        return {epoch: self.results["loss"] + 0.3**epoch for epoch in range(1, self.epochs + 1)}


@dataclass
class Scenario:
    """`options` are those that every front takes under the same name."""

    space: list
    prior: object
    rules: dict
    limits: list
    options: dict
    held: dict
    q: int
    past: list = field(default_factory=list)

    @classmethod
    def drawn(cls, seed):
        parts, space, prior = family(seed // FAMILY)
        rng = random.Random(seed)
        rules = dict(RULES[part] for part in parts if rng.random() < 0.6)
        limits = ["heat <= 16"] * (rng.random() < 0.5)
        options = {"seed": seed}
        if limits and rng.random() < 0.5:
            options["risk"] = 0.1
        if rng.random() < 0.3:
            options["max_step"] = 0.35
        prior = prior if rng.random() < 0.75 else None
        found = cls(space, prior, rules, limits, options, {}, rng.choice([1, 1, 3]))
        if rng.random() < 0.3:
            name = rng.choice([p.name for p in space[1:] if not p.active_when])
            found.held = {name: found.valid_setting(rng)[name]}
        for _ in range(rng.choice([0, 2, 5])):
            setting = found.valid_setting(rng)
            status = rng.choice(["completed"] * 5 + ["failed", "running"])
            found.past.append(Past(setting, results_at(space, setting), status))
        if rng.random() < 0.5:
            for trial in found.past:
                trial.status = rng.choice([trial.status, trial.status, "stopped"])
                trial.epochs = 4 if trial.status == "completed" else rng.randint(1, 3)
        return found

    def valid_setting(self, rng):
        settings = (random_setting(self.space, rng, self.held) for _ in range(10_000))
        return next(each for each in settings if all(keeps(each) for keeps in self.rules.values()))

    def check(self, batch, said):
        """What every front's suggestions must keep, unless one of its warnings `said` otherwise."""
        assert len(batch) == self.q
        last = self.past[-1].setting if self.past else None
        taken = [trial.setting for trial in self.past if trial.status != "completed"]
        for setting in batch:
            assert list(setting) == [p.name for p in self.space if applies(p, setting)]
            assert self.held.items() <= setting.items()
            for text, keeps in self.rules.items():
                assert keeps(setting), text
            assert setting not in taken
            for p in (p for p in self.space if p.name in setting):
                self._check_value(
                    p, setting[p.name], None if "cannot be kept as it stands" in said else last
                )
            last, taken = setting, [*taken, setting]

    def _check_value(self, p, value, last):
        assert value in values_of(p) if values_of(p) else p.lower <= value <= p.upper
        ordered = not isinstance(p, Categorical) and not p.values  # Ax and Optuna rescale lists
        if ordered and last and p.name in last and "max_step" in self.options:
            move = abs(position(p, value) - position(p, last[p.name]))
            assert move <= self.options["max_step"] + 1e-5, p.name

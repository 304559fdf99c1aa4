"""Turns the content of an older prior file into that of the current version."""

from typing import Any

import torch

from botorch_dkn.prior.tensors import Tensors, group


def from_version_1(old: dict[str, Any], tensors: Tensors) -> tuple[dict[str, Any], Tensors]:
    """Version 1 has one outcome, and for a skewed one a second set of networks on warped values.

    That second set guided the search, and becomes the outcome's prior.
    """
    units, warp = old["outcome"], {"sign": 0, "knot": 0, "width": 1}
    if "twin" in old:
        units, tensors = old["twin"], group(tensors, "twin")
        warp = units["warp"] | {"knot": units["warp"]["best"]}
    summary = group(tensors, "memory")
    widths = summary.pop("widths", torch.ones(4)).tolist()
    summary["shares"] = torch.ones_like(summary["scales"]) / len(summary["scales"])
    new = {name: t for name, t in tensors.items() if name.startswith(("network.", "encoder."))}
    new |= {f"summary.{name}": tensor for name, tensor in summary.items()}
    if old["recipe"]["label_scaling"] == "task":  # the offsets' variance was fixed at 1
        new["network.offset"] = torch.zeros_like(new["network.noise"])
    outcome = {
        "name": old["outcome"]["name"],
        "units": {"warp": warp, "center": units["center"], "scale": units["scale"]},
        "recipe": {"warp": False} | old["recipe"],
        "training": old["training"],
        "calibration": {"widths": widths},
        "informed": {},
    }
    described = {"space": old["space"], "minimize": old["outcome"]["minimize"], "facts": []}
    described |= {"outcomes": [outcome], "failure": None}
    described["conventions"] = {"task": None, "units": {}, "idle": {}}
    return described, {f"0.{name}": tensor for name, tensor in new.items()}

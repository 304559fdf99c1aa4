"""Picks the units in which to search: the user's, or those of the prior's twin."""

from botorch_dkn.model import DKNModel

HEAD_START = 3.0  # log odds on the twin, which explained the sources better


def guide(model: DKNModel, sign: float) -> DKNModel:
    """`model`, or the twin's model of the same trials if that explains them better.

    A warp keeps the order of outcomes, so both have the same best setting. It suits a target on
    the sources' scale, and may not suit one with another offset.

    Args:
        model: A model without batches.
        sign: 1 to maximise the outcome and -1 to minimise it.
    """
    basis = model.covar_module.basis
    contents = basis.contents
    if contents.twin is None or contents.twin.warp.sign != sign:
        return model
    warp, y = contents.twin.warp, contents.center + contents.scale * model.train_targets
    slope = contents.scale * warp.slope(y)
    data = model.train_inputs[0], warp(y)[:, None], (model.known_noise * slope**2)[:, None]
    twin = DKNModel(*data, prior=model.prior, space=basis.twin)
    (plain,), (warped,) = model.beliefs, twin.beliefs
    # Each evidence is a density of that model's own standardised outcomes.
    jacobian = plain.observations * (slope / basis.twin.contents.scale).log().mean().nan_to_num()
    return twin if warped.evidence + jacobian + HEAD_START > plain.evidence else model

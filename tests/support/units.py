"""The same plant in other units, and how far two sets then differ."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, eigvalsh


def in_other_units(models, state_units, input_units):
    """The same plant for x' = state_units · x and u' = input_units · u."""

    def converted(name, model):
        own, u = state_units[name], input_units[name]
        near = np.concatenate([state_units[other] for other in model.blocks])
        return replace(
            model,
            A=own[:, None] * model.A / near,
            B=own[:, None] * model.B / u,
            G=own[:, None] * model.G,
            state_limits=replace(model.state_limits, H=model.state_limits.H / near),
            input_limits=replace(model.input_limits, H=model.input_limits.H / u),
        )

    return {name: converted(name, model) for name, model in models.items()}


def axis_ratios(parts, original, state_units):
    """Each principal axis of one set over that of the other, in the original units."""
    P = block_diag(*(part.P for part in parts.values()))
    units = np.concatenate(list(state_units.values()))
    return (
        eigvalsh(block_diag(*(p.P for p in original.values())), P * np.outer(units, units)) ** 0.5
    )

"""What the implicit filter adds to an agent's LMIs: its next state must lie in the set."""

import numpy as np

from safemesh.conic.affine import Affine, Operand, total
from safemesh.conic.problem import Problem
from safemesh.ellipsoids.filters.prediction import predict
from safemesh.ellipsoids.synthesis.scaling import Scaled, invert_frame
from safemesh.model import Array


def add_prediction(
    problem: Problem, scaled: Scaled, E: Affine, deviation: Array
) -> tuple[Affine, Affine]:
    """Add an input within its limits, and a level that covers every next state.

    For each corner y of the prediction, y'E⁻¹y ≤ own_level. Where there are leftover terms,
    E and the level are split between them and the corners, which bounds the sum of their norms.

    Parameters
    ----------
    E
        The agent's own ellipsoid, in its frame.
    deviation
        x_N less its operating point, in the file's units.

    Returns
    -------
    v, own_level
        The input is the operating input plus `scaled.input_scale` times the column v.
    """
    model = scaled.model
    v, own_level = problem.variable(len(model.inputs)), problem.variable()
    limits = model.input_limits
    if len(limits.h):
        rows = limits.H * scaled.input_scale / limits.h[:, None]
        problem.nonnegative(np.ones((len(rows), 1)) - rows @ v)

    W = invert_frame(scaled.frames[model.name])
    prediction = predict(model, W)
    features = prediction.R @ np.append(deviation, 1.0)
    features = np.where(prediction.unsigned, np.abs(features), features)
    points = [
        (W @ B * scaled.input_scale) @ v + (W @ Q @ features)[:, None]
        for Q, B in zip(prediction.Q, prediction.B, strict=True)
    ]

    def contain(point: Affine, level: Operand, ellipsoid: Operand) -> None:
        problem.psd_blocks({(0, 0): level, (1, 0): point, (1, 1): ellipsoid})

    levels, ellipsoids = [own_level], [E]
    for leftover in points[prediction.corners :]:
        level, ellipsoid = problem.variable(), problem.symmetric(len(W))
        contain(leftover, level, ellipsoid)
        levels.append(-level)
        ellipsoids.append(-ellipsoid)
    for corner in points[: prediction.corners]:
        contain(corner, total(levels), total(ellipsoids))
    return v, own_level

"""The implicit filter's problem, in one process: the least change of input that some set allows.

::

    minimise    Σ ‖u_i - wanted_i‖²    over the inputs, and the set's E, Y, S and β
    subject to  the set is invariant and within all limits,
                u_i is within its limits,
                each next state of agent i has x_i'P_i x_i ≤ level_i,    Σ level_i ≤ 1
"""

from collections.abc import Mapping

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.conic.affine import total
from safemesh.ellipsoids.delay import queued
from safemesh.ellipsoids.implicit.prediction import add_prediction
from safemesh.ellipsoids.synthesis.joint import (
    Joint,
    Parts,
    rescale_all,
    solver_margin,
    union_decay,
)
from safemesh.ellipsoids.synthesis.scaling import capped, first_scales, frame_of
from safemesh.ellipsoids.verifier.checks import check_set
from safemesh.model import Array

TARGET_LEVEL = 1 - 1e-4
"""Where a solve puts the worst next level: far enough inside to pass despite the solver's error."""

_THINNEST = 1e-3
"""No eigenvalue of E falls below this fraction of set 0's, so that a set stays well conditioned."""
_OVERSHOOT_PRICE = 1e3
_UNCHANGED = 1e-5
"""A change of input below this fraction of its scale is the solver's noise."""


class ImplicitProblem:
    """The inequalities of a set, built once in set 0's frames and with its λ."""

    def __init__(self, certificate: Certificate) -> None:
        self._models = queued(certificate.network).agents
        first, scales = certificate.sets[0], first_scales(self._models)
        models = {name: capped(model, scales[name]) for name, model in self._models.items()}
        frames = {name: frame_of(part.P) for name, part in first.items()}
        scaled = rescale_all(models, frames)
        self._decay = union_decay(first)
        self._joint = Joint(scaled, dict.fromkeys(models, "full"), solver_margin("clarabel") / 2)
        self._joint.add_fixed_union(self._decay)
        for name, E in self._joint.E.items():
            self._joint.problem.psd(E - _THINNEST * self._joint.identity[name])
        self._unit = max(own.input_scale.max(initial=0.0) for own in scaled.values()) or 1.0

    def solve(
        self, deviations: Mapping[str, Array], wanted: Mapping[str, Array]
    ) -> tuple[Parts, dict[str, Array]] | None:
        """A verified set, and inputs that the caller must still test against it. None if neither.

        `deviations` holds each agent's x_N less its operating point. Inputs are in absolute units.
        """
        joint = self._joint
        problem = joint.problem.copy()
        changes, levels, distances = {}, [], []
        for name, scaled in joint.scaled.items():
            v, level = add_prediction(problem, scaled, joint.E[name], deviations[name])
            target = (wanted[name] - scaled.model.operating_input) / scaled.input_scale
            changes[name] = v - target[:, None]
            levels.append(level)
            distances.append(changes[name] * (scaled.input_scale[:, None] / self._unit))
        # On the rim of the safe states the inputs that pass have no interior, and solvers need one.
        distance, overshoot = problem.variable(), problem.variable()
        problem.norm_at_most(distances, distance)
        problem.nonnegative(overshoot)
        problem.nonnegative(TARGET_LEVEL + overshoot - total(levels))
        x = problem.minimise(distance + _OVERSHOOT_PRICE * overshoot, "clarabel", rough=True).x
        parts = joint.parts(x, self._decay)
        if parts is None or check_set(self._models, "union", parts):
            return None
        inputs = {}
        for name, change in changes.items():
            step = change.value(x)[:, 0]
            step[np.abs(step) < _UNCHANGED] = 0.0
            inputs[name] = wanted[name] + joint.scaled[name].input_scale * step
        return parts, inputs

"""Keeps the guarantee when states and inputs pass through float32.

Rounding of the measured state, of the input and of the next measurement moves the next state by at
most ε in the norm of any set. So an input passes only if its worst next level is at most (1 - ε)².
The backup needs the same slack, and its next level is at most λ + Σ β w²: the slack comes from the
decay λ, and from the last hundredth of each disturbance's range.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.ellipsoids.delay import queued
from safemesh.ellipsoids.parts import SetPart, extent
from safemesh.ellipsoids.verifier.checks import check_part
from safemesh.errors import InputError
from safemesh.model import Array

_DISTURBANCE_COVERED = 0.99


def rounding_margin(
    certificate: Certificate, state_precision: float, input_errors: Mapping[str, Array]
) -> float:
    """How far below 1 a next level must stay. Raises InputError if the backup may not."""
    shifts = [_shift(certificate, p, state_precision, input_errors) for p in certificate.sets]
    margin = 2 * max(shifts)
    if margin and not all(_has_slack(certificate, parts, margin) for parts in certificate.sets):
        raise InputError(
            f"the environment's rounding can raise the level by {margin:.1e}, which is more than "
            "the backup is proven to take away: use float64 for the state and the action space"
        )
    return margin


def _shift(
    certificate: Certificate,
    parts: Mapping[str, SetPart],
    state_precision: float,
    input_errors: Mapping[str, Array],
) -> float:
    """ε for one set: a bound on the norm of A(δ) e_N + B(δ) e_u + e, over the errors and all δ.

    A state's error is at most `state_precision` times |operating state| + r · extent, where r² is
    its agent's level. So agent i's shift is at most fixed_i + Σ_j carried_ij r_j + fresh_i r_i⁺.
    """
    models = queued(certificate.network).agents
    index = {name: i for i, name in enumerate(models)}
    at_rest = {name: state_precision * np.abs(m.operating_state) for name, m in models.items()}
    at_rim = {name: state_precision * extent(p.P, np.eye(len(p.P))) for name, p in parts.items()}
    fixed, fresh = np.zeros((2, len(models)))
    carried = np.zeros((len(models), len(models)))
    for i, (name, model) in enumerate(models.items()):
        R = np.linalg.cholesky(parts[name].P).T
        acts = certificate.network.agents[name].B  # a queue holds inputs from before their cast
        A, B = np.abs(R @ model.A).sum(axis=0), np.abs(R[:, : acts.shape[1]] @ acts).sum(axis=0)
        e_N = np.concatenate([at_rest[other] for other in model.blocks])
        fixed[i] = np.linalg.norm(A @ e_N + B @ input_errors[name] + np.abs(R) @ at_rest[name])
        fresh[i] = np.linalg.norm(np.abs(R) @ at_rim[name])
        for other, block in model.blocks.items():
            carried[i, index[other]] = np.linalg.norm(A[:, block] @ at_rim[other])
    if certificate.shape == "product":  # each r ≤ 1
        return float(np.max(fixed + carried.sum(axis=1) + fresh))
    return float(np.linalg.norm(fixed) + np.linalg.norm(carried, 2) + fresh.max())  # ‖r‖ ≤ 1


def _has_slack(certificate: Certificate, parts: Mapping[str, SetPart], margin: float) -> bool:
    """Whether the backup's next level is at most 1 - margin, by the witness or by a tighter one."""
    models = queued(certificate.network).agents
    disturbed = {
        name: _DISTURBANCE_COVERED**2 * float(part.witness.beta.sum())
        for name, part in parts.items()
    }
    for name, part in parts.items():
        witness = part.witness
        if certificate.shape == "union":
            decay = min(witness.decay or 0.0, 1 - margin - sum(disturbed.values()))
            tighter = replace(witness, decay=decay)
        else:
            lack = max(0.0, sum(witness.mu.values()) + disturbed[name] + margin - 1)
            tighter = replace(witness, mu={**witness.mu, name: witness.mu.get(name, 0.0) - lack})
        neighbour_P = {other: parts[other].P for other in models[name].neighbours}
        if check_part(models[name], certificate.shape, replace(part, witness=tighter), neighbour_P):
            return False
    return True

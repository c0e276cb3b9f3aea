"""The proof of a certificate, by eigenvalues and with numpy alone.

Write V_i = x_i'P_i x_i, and s_ij = x_j'P_j S_ij P_j x_j. Under the backup, and for every parameter
and disturbance, agent i's invariance inequality says ::

    V_i+ ≤ λ V_i + Σ_j s_ij + Σ_k β_ik w_k²       in a union,
    V_i+ ≤ Σ_j μ_ij V_j + Σ_k β_ik w_k²           in a product.

In a union the s terms sum to at most 0 over the fleet (the allotments), so ΣV ≤ 1 gives
ΣV+ ≤ λ + Σβ ≤ 1 (the budget). In a product each V_j ≤ 1 gives V_i+ ≤ Σμ + Σβ ≤ 1. The limits
then keep the set, and the backup's inputs on it, inside what the network allows.

Nothing here is shared with synthesis, and there is no tolerance: rounding counts against the proof.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from safemesh.certificate.failure import Failure as Failure
from safemesh.ellipsoids.parts import SetPart
from safemesh.ellipsoids.verifier.form import (
    Stack,
    check_entries,
    check_finite,
    check_form,
    stack_parts,
)
from safemesh.ellipsoids.verifier.inequalities import (
    allotment_margins,
    invariance_margins,
    limit_margins,
)
from safemesh.ellipsoids.verifier.whitening import (
    ASYMMETRY,
    Frame,
    least_eigenvalues,
    neighbourhood,
    norms,
    symmetric,
    whiten,
)
from safemesh.model import AgentModel, Array
from safemesh.options import Links, Shape

Models = Mapping[str, AgentModel]
Sets = Sequence[Mapping[str, SetPart]]


def check_certificate(models: Models, shape: Shape, links: Links, sets: Sets) -> list[Failure]:
    """Prove every set, and what `shape` and `links` claim. An empty list is a proof."""
    if not sets:
        return [Failure(None, "sets", "there must be at least one")]
    if shape == "product" and len(sets) != 1:
        return [Failure(None, "shape", f"a product is one set, not {len(sets)}")]
    if shape == "product" and links != "lossy":
        return [Failure(None, "links", "a product is always for lossy links")]
    failures = _check_sets(models, shape, sets)
    if links == "lossy" and not failures:
        for name, model in models.items():
            failures += _check_own_state_backup(model, [parts[name] for parts in sets])
    return sorted(failures, key=lambda failure: failure.set or 0)


def check_set(models: Models, shape: Shape, parts: Mapping[str, SetPart]) -> list[Failure]:
    """Prove that one set is invariant under its backup, and within all limits."""
    return _alone(_check_sets(models, shape, [parts]))


@np.errstate(all="ignore")
def check_part(
    model: AgentModel, shape: Shape, part: SetPart, neighbour_P: Mapping[str, Array]
) -> list[Failure]:
    """Check what one agent can check alone: P, invariance, limits, and a product's budget."""
    failures = check_form(model, shape, [part])
    frames = {}
    for name, state in model.operating_states.items():
        P = part.P if name == model.name else neighbour_P.get(name)
        if P is None or P.shape != (len(state), len(state)):
            failures.append(Failure(name, "P", f"must have shape {(len(state), len(state))}"))
        elif isinstance(frame := whiten(name, P[None]), Frame):
            frames[name] = frame
        else:
            failures += frame
    return _alone(failures or _check_agent(model, shape, stack_parts(model, [part]), frames))


@np.errstate(all="ignore")
def check_allotments(model: AgentModel, P: Array, blocks: Sequence[Array]) -> list[Failure]:
    """Check Σ_r S_ri ⪯ 0 for owner i. `blocks` are its own S_ii and each neighbour's S_ri."""
    size = (len(model.states),) * 2
    if any(array.shape != size for array in (P, *blocks)):
        return [Failure(model.name, "allotments", f"P and each S must have shape {size}")]
    frame = whiten(model.name, P[None])
    if not isinstance(frame, Frame):
        return _alone(frame)
    return _alone(_check_allotments(model.name, frame, [S[None] for S in blocks]))


def check_budget(decay: float, beta_sum: float) -> list[Failure]:
    """Check a union's λ + Σβ ≤ 1, allowing for the rounding of the fleet's sum."""
    if not (0 <= decay < math.inf and 0 <= beta_sum < math.inf):
        return [Failure(None, "budget", "decay and beta must be finite, and not negative")]
    margin = (1 - decay) - beta_sum * (1 + 1e-12)
    if margin >= 0:
        return []
    return [Failure(None, "budget", "decay and all agents' beta sum to more than 1", margin)]


def _alone(failures: list[Failure]) -> list[Failure]:
    return [replace(failure, set=None) for failure in failures]


@np.errstate(all="ignore")
def _check_sets(models: Models, shape: Shape, sets: Sets) -> list[Failure]:
    """Each stage runs only on what the stages before it have passed."""
    if failures := list(_check_agents_present(models, sets)):
        return failures
    parts = {name: [members[name] for members in sets] for name in models}
    for name, model in models.items():
        failures += check_form(model, shape, parts[name])
    if failures:
        return failures
    frames = {}
    for name in models:
        if isinstance(frame := whiten(name, np.array([part.P for part in parts[name]])), Frame):
            frames[name] = frame
        else:
            failures += frame
    if failures:
        return failures
    allotted: dict[str, list[Array]] = {name: [] for name in models}
    for name, model in models.items():
        stack = stack_parts(model, parts[name])
        failures += _check_agent(model, shape, stack, frames)
        for owner, block in model.blocks.items():
            allotted[owner].append(stack.S[:, block, block].copy())
    if shape == "union":
        for name, blocks in allotted.items():
            failures += _check_allotments(name, frames[name], blocks)
        for index, members in enumerate(sets):
            failures += [replace(failure, set=index) for failure in _check_union_budget(members)]
    return failures


def _check_agents_present(models: Models, sets: Sets) -> Iterator[Failure]:
    for index, parts in enumerate(sets):
        for name in sorted(models.keys() ^ parts.keys()):
            detail = "is missing" if name in models else "belongs to no agent of the network"
            yield Failure(name, "part", detail, set=index)


def _check_agent(
    model: AgentModel, shape: Shape, stack: Stack, frames: Mapping[str, Frame]
) -> list[Failure]:
    name = model.name
    if failures := check_entries(name, shape, stack):
        return failures
    near, own = neighbourhood(model, frames), frames[name].L[:, None]
    S, X = near.L.mT @ stack.S @ near.L, own.mT @ stack.X @ own
    if failures := check_finite(name, {"S": S, "X": X}) or _check_multipliers(name, near, S, X):
        return failures
    margins = invariance_margins(model, stack, near, symmetric(S), symmetric(X))
    failures += _shortfalls(name, "invariance", "the next state may leave the set", margins)
    failures += _check_limits(model, limit_margins(model, shape, stack.K, near))
    if shape == "product":
        for index, terms in enumerate(np.hstack([stack.mu, stack.beta]).tolist()):
            if (excess := math.fsum([*terms, -1.0])) > 0:  # the sign of fsum is exact
                detail = "mu and beta sum to more than 1"
                failures.append(Failure(name, "budget", detail, -excess, index))
    return failures


def _check_multipliers(agent: str, near: Frame, S: Array, X: Array) -> list[Failure]:
    failures = []
    for subject, matrices in (("S", S), ("X", X)):
        allowed = (ASYMMETRY + near.error) * (1 + norms(matrices))
        skew = norms(matrices - matrices.mT)
        failures += _shortfalls(agent, subject, "is not symmetric", allowed - skew)
    least = least_eigenvalues(symmetric(X)).min(axis=1, initial=1.0)
    least = np.where(least == 0, 1.0, least)  # sound for a parameter with no effect
    return failures + _shortfalls(agent, "X", "is not positive definite", least)


def _check_limits(model: AgentModel, margins: Array) -> list[Failure]:
    failures = []
    states, inputs = model.state_limits.labels, model.input_limits.labels
    for row in np.flatnonzero(~(margins > 0).all(axis=0)).tolist():
        if row < len(states):
            subject, detail = f"state limit {states[row]}", "the set reaches beyond it"
        else:
            subject, detail = f"input limit {inputs[row - len(states)]}", "the backup exceeds it"
        failures += _shortfalls(model.name, subject, detail, margins[:, row])
    return failures


def _check_allotments(agent: str, own: Frame, blocks: Sequence[Array]) -> list[Failure]:
    if not blocks:
        return []
    detail = "the blocks of S on this agent's state must sum to a negative semidefinite matrix"
    return check_finite(agent, {"allotments": np.stack(blocks, axis=1)}) or _shortfalls(
        agent, "allotments", detail, allotment_margins(own, blocks)
    )


def _check_union_budget(parts: Mapping[str, SetPart]) -> list[Failure]:
    first, *others = parts
    decay = parts[first].witness.decay
    assert decay is not None  # check_form has passed
    for name in others:
        if parts[name].witness.decay != decay:
            return [Failure(name, "decay", f"must be the same as agent {first}'s")]
    beta = np.concatenate([part.witness.beta for part in parts.values()])
    return check_budget(decay, float(beta.sum()))


def _check_own_state_backup(model: AgentModel, parts: Sequence[SetPart]) -> Iterator[Failure]:
    """Over lossy links an agent must know its backup with no message: u = F x_i, for all sets."""
    gains = [part.gain(model) for part in parts]
    for index, gain in enumerate(gains):
        if gain[:, len(model.states) :].any():
            detail = "for lossy links the backup may use the agent's own state only"
            yield Failure(model.name, "links", detail, set=index)
        elif not np.array_equal(gain, gains[0]):
            detail = "for lossy links the backup must be the same as in set 0"
            yield Failure(model.name, "links", detail, set=index)


def _shortfalls(agent: str, inequality: str, detail: str, margins: Array) -> list[Failure]:
    """A failure for each set whose margin is not positive, which NaN is not."""
    return [
        Failure(agent, inequality, detail, -math.inf if math.isnan(margin) else margin, index)
        for index, margin in enumerate(margins.tolist())
        if not margin > 0
    ]

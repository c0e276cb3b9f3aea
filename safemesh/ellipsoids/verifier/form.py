"""The checks that come before any arithmetic: counts, shapes, names and signs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from safemesh.certificate.failure import Failure
from safemesh.ellipsoids.parts import SetPart, Witness
from safemesh.model import AgentModel, Array
from safemesh.options import Shape

MAX_ENUMERATED_PARAMETERS = 14
LARGEST_ENTRY = 1e150
"""Sums and products of two entries below this cannot overflow."""


@dataclass(frozen=True, eq=False)
class Stack:
    """One agent's parts of several sets as dense arrays. The first axis counts the sets.

    `S` is block diagonal on x_N. `mu` has one entry for each block of x_N, and in a union holds
    (λ, 0, ...), so that both shapes share one inequality. `X` is zero where `boxed` is false.
    """

    K: Array
    S: Array
    mu: Array
    beta: Array
    X: Array
    boxed: Sequence[bool]


def check_form(model: AgentModel, shape: Shape, parts: Sequence[SetPart]) -> list[Failure]:
    """Check that each part has the blocks, of the sizes, that the agent's model calls for."""
    return [
        Failure(model.name, subject, detail, set=index)
        for index, part in enumerate(parts)
        for subject, detail in _faults_of_form(model, shape, part)
    ]


def _faults_of_form(model: AgentModel, shape: Shape, part: SetPart) -> Iterator[tuple[str, str]]:
    n, m = model.B.shape[1:]
    witness = part.witness
    for subject, blocks in (("K", part.K), ("S", witness.S), ("mu", witness.mu)):
        for name in blocks:
            if name not in model.blocks:
                yield subject, f"has a block for {name!r}, which is not a neighbour"
    expected = [("P", part.P, (n, n)), ("beta", witness.beta, model.G.shape[2:])]
    for name, state in model.operating_states.items():
        if name in part.K and (m or part.K[name].size):
            expected.append((f"K[{name}]", part.K[name], (m, len(state))))
        if name in witness.S:
            expected.append((f"S[{name}]", witness.S[name], (len(state), len(state))))
    expected += [(f"X[{k}]", X, (n, n)) for k, X in enumerate(witness.X or ())]
    for subject, array, size in expected:
        if array.shape != size:
            yield subject, f"must have shape {size}, not {array.shape}"
    for detail in _faults_of_witness(model, shape, witness):
        yield "witness", detail


def _faults_of_witness(model: AgentModel, shape: Shape, witness: Witness) -> Iterator[str]:
    if shape == "union" and (witness.decay is None or witness.mu):
        yield "a union's witness has a decay, and no mu"
    if shape == "product" and (witness.decay is not None or witness.S):
        yield "a product's witness has mu, and neither a decay nor S"
    p = len(model.A) - 1
    if witness.X is not None and len(witness.X) != p:
        yield f"X must hold one matrix for each of {p} uncertain parameters, not {len(witness.X)}"
    if witness.X is None and model.vertices is None and p > MAX_ENUMERATED_PARAMETERS:
        yield f"X is missing, and the 2^{p} corners of the parameter box are too many to check"


def stack_parts(model: AgentModel, parts: Sequence[SetPart]) -> Stack:
    """Stack parts that have passed `check_form`."""
    count, (terms, n, n_N) = len(parts), model.A.shape
    S = np.zeros((count, n_N, n_N))
    mu = np.zeros((count, len(model.blocks)))
    X = np.zeros((count, terms - 1, n, n))
    for index, part in enumerate(parts):
        witness = part.witness
        for name, block in witness.S.items():
            S[index, model.blocks[name], model.blocks[name]] = block
        if witness.decay is None:
            mu[index] = [witness.mu.get(name, 0.0) for name in model.blocks]
        else:
            mu[index, 0] = witness.decay
        if witness.X:
            X[index] = witness.X
    K = np.array([part.gain(model) for part in parts])
    beta = np.array([part.witness.beta for part in parts], dtype=float)
    return Stack(K, S, mu, beta, X, [part.witness.X is not None for part in parts])


def check_entries(agent: str, shape: Shape, stack: Stack) -> list[Failure]:
    """Check that every number is finite, and that no multiplier is negative."""
    multipliers = {"decay" if shape == "union" else "mu": stack.mu, "beta": stack.beta}
    failures = check_finite(agent, {"K": stack.K, "S": stack.S, "X": stack.X, **multipliers})
    for subject, values in multipliers.items():
        failures += [
            Failure(agent, subject, "must not be negative", least, index)
            for index, least in enumerate(values.min(axis=1, initial=0.0).tolist())
            if least < 0
        ]
    return failures


def check_finite(agent: str, stacks: Mapping[str, Array]) -> list[Failure]:
    """Check arrays whose first axis counts the sets for NaN, infinities and absurd sizes."""
    return [
        Failure(agent, subject, f"must hold finite numbers, below {LARGEST_ENTRY:g}", set=index)
        for subject, stack in stacks.items()
        if not np.abs(stack).max(initial=0.0) < LARGEST_ENTRY
        for index, array in enumerate(stack)
        if not np.abs(array).max() < LARGEST_ENTRY
    ]

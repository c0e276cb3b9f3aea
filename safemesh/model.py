"""What one agent knows of the network: its own discrete model, and its place in the graph."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Plain = dict[str, Any]
"""Data that JSON and msgpack both carry."""


@dataclass(frozen=True, eq=False)
class Limits:
    """The polytope H v ≤ h, in deviations from the operating point, so that h > 0.

    `labels` says each row in the user's words and units, such as ``position <= 1``.
    """

    H: Array
    h: Array
    labels: tuple[str, ...]

    def to_plain(self) -> Plain:
        return {"H": self.H.tolist(), "h": self.h.tolist(), "labels": list(self.labels)}

    @classmethod
    def from_plain(cls, plain: Plain, columns: int) -> Self:
        h = np.array(plain["h"], dtype=float)
        H = np.array(plain["H"], dtype=float).reshape(len(h), columns)
        return cls(H, h, tuple(plain["labels"]))


@dataclass(frozen=True, eq=False)
class AgentModel:
    """One agent's discrete model, in deviations from the operating point and the file's units.

    ::

        x+ = A(δ) x_N + B(δ) u + G(δ) w,    A(δ) = A[0] + Σ δ_k A[1 + k],    ‖w‖_∞ ≤ 1

    and likewise for B and G. x_N stacks the agent's own state and then its neighbours'.

    Attributes
    ----------
    operating_states
        The operating state of the agent, then of each neighbour. This order lays out x_N.
    A, B, G
        Of shapes (1 + p, n, n_N), (1 + p, n, m) and (1 + p, n, q). Any of p, m and q may be 0.
    parameters
        The names of the p uncertain parameters. δ_k = ∓1 are the ends of parameter k's range.
    nominal
        δ at the nominal parameters.
    vertices
        Of shape (v, p): δ lies in their convex hull. None means the whole box ‖δ‖_∞ ≤ 1.
    disturbance_range
        Of shape (q, 2): the part of [-1, 1] that each w really takes. Proofs cover all of it.
    state_limits, input_limits
        On x_N and on u.
    """

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    operating_states: Mapping[str, Array]
    operating_input: Array
    A: Array
    B: Array
    G: Array
    parameters: tuple[str, ...]
    nominal: Array
    vertices: Array | None
    disturbance_range: Array
    state_limits: Limits
    input_limits: Limits

    @property
    def operating_state(self) -> Array:
        return self.operating_states[self.name]

    @cached_property
    def neighbours(self) -> tuple[str, ...]:
        return tuple(self.operating_states)[1:]

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """Where the agent's own state, and each neighbour's, lies in x_N."""
        return consecutive_slices({name: len(x) for name, x in self.operating_states.items()})

    def to_plain(self) -> Plain:
        return {
            "name": self.name,
            "states": list(self.states),
            "inputs": list(self.inputs),
            "operating_states": [[name, x.tolist()] for name, x in self.operating_states.items()],
            "operating_input": self.operating_input.tolist(),
            "A": self.A.tolist(),
            "B": self.B.tolist(),
            "G": self.G.tolist(),
            "parameters": list(self.parameters),
            "nominal": self.nominal.tolist(),
            "vertices": None if self.vertices is None else self.vertices.tolist(),
            "disturbance_range": self.disturbance_range.tolist(),
            "state_limits": self.state_limits.to_plain(),
            "input_limits": self.input_limits.to_plain(),
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        def array(key: str) -> Array:
            return np.array(plain[key], dtype=float)

        A, B = array("A"), array("B")
        return cls(
            name=plain["name"],
            states=tuple(plain["states"]),
            inputs=tuple(plain["inputs"]),
            operating_states={
                name: np.array(x, dtype=float) for name, x in plain["operating_states"]
            },
            operating_input=array("operating_input"),
            A=A,
            B=B,
            G=array("G"),
            parameters=tuple(plain["parameters"]),
            nominal=array("nominal"),
            vertices=None if plain["vertices"] is None else array("vertices"),
            disturbance_range=array("disturbance_range").reshape(-1, 2),
            state_limits=Limits.from_plain(plain["state_limits"], A.shape[2]),
            input_limits=Limits.from_plain(plain["input_limits"], B.shape[2]),
        )


@dataclass(frozen=True)
class Place:
    """An agent's place in the fleet. `parent` and `children` are edges of one spanning tree."""

    index: int
    fleet_size: int
    diameter: int
    parent: str | None
    children: tuple[str, ...]

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        return cls(**{**plain, "children": tuple(plain["children"])})


def consecutive_slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Lay named blocks end to end, in the mapping's order."""
    slices, start = {}, 0
    for name, size in sizes.items():
        slices[name] = slice(start, start + size)
        start += size
    return slices

"""What one agent knows of the network: its own discrete model, and its place in the graph."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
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
    shared
        Those of `parameters` that have one value at a time across the network.
    noise
        Of shape (n, 2): the least and the most of each measured state minus the true one.
    input_error
        Of shape (m, 2): the least and the most of each input that acts minus its command.
    delay
        The least and the most steps from a sample until its input acts.
    rate_limits
        On u minus the previous u, over one step.
    mixed_limits
        On (x_N, u_N). u_N stacks the agent's own input and then its neighbours'.
    operating_inputs
        Lays out u_N as `operating_states` does x_N. It is empty without `mixed_limits`.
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
    shared: tuple[str, ...] = ()
    noise: Array | None = None
    delay: tuple[float, float] | None = None
    rate_limits: Limits | None = None
    mixed_limits: Limits | None = None
    operating_inputs: Mapping[str, Array] = field(default_factory=dict)
    input_error: Array | None = None

    @property
    def memory(self) -> int:
        """How many past inputs matter."""
        return max(math.ceil(self.delay[1]) if self.delay else 0, 1 if self.rate_limits else 0)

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
        # Left out when absent, so that a model without them keeps the digest of its bundle.
        optional = {
            "shared": list(self.shared),
            "noise": None if self.noise is None else self.noise.tolist(),
            "input_error": None if self.input_error is None else self.input_error.tolist(),
            "delay": self.delay and list(self.delay),
            "rate_limits": self.rate_limits and self.rate_limits.to_plain(),
            "mixed_limits": self.mixed_limits and self.mixed_limits.to_plain(),
            "operating_inputs": [[name, u.tolist()] for name, u in self.operating_inputs.items()],
        }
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
            **{key: value for key, value in optional.items() if value},
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        def array(key: str) -> Array:
            return np.array(plain[key], dtype=float)

        def limits(key: str, columns: int) -> Limits | None:
            return Limits.from_plain(plain[key], columns) if key in plain else None

        A, B = array("A"), array("B")
        inputs = {name: np.array(u, dtype=float) for name, u in plain.get("operating_inputs", ())}
        delay = plain.get("delay")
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
            shared=tuple(plain.get("shared", ())),
            noise=array("noise") if "noise" in plain else None,
            delay=(float(delay[0]), float(delay[1])) if delay else None,
            rate_limits=limits("rate_limits", B.shape[2]),
            mixed_limits=limits("mixed_limits", A.shape[2] + sum(map(len, inputs.values()))),
            operating_inputs=inputs,
            input_error=array("input_error") if "input_error" in plain else None,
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

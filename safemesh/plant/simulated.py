"""Simulated plants. Each is a function of the state, the input, the seed and the step."""

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.errors import InputError
from safemesh.interfaces import Move
from safemesh.model import AgentModel, Array
from safemesh.network.network import Network
from safemesh.options import SIMULATED_PLANTS
from safemesh.plant.stacks import DIVERGED, Stack, next_states, stack_agents
from safemesh.plant.worst import TowardLimits


class SimulatedPlant:
    """The network's plant, of the kind "random", "nominal", "worst" or "exact"."""

    def __init__(
        self, network: Network, kind: str, certificate: Certificate | None, seed: int
    ) -> None:
        if kind not in SIMULATED_PLANTS:
            raise InputError(f"plant must be one of {', '.join(SIMULATED_PLANTS)}, not {kind!r}")
        self._network = network
        self._move: Move
        if kind == "exact":
            from safemesh.plant.exact import ExactMove  # only now: it loads scipy

            self._move = ExactMove(network)
        elif kind == "worst":
            self._move = TowardLimits(stack_agents(network))
            if certificate is not None:
                self._move = certificate.geometry.enemy(self._move)
        elif kind == "random":
            self._move = _RandomMove(stack_agents(network), seed)
        else:
            self._move = _NominalMove(stack_agents(network))

    @np.errstate(all="ignore")
    def move(self, state: Array, applied: Array, step: int) -> Array:
        """The next state, flat and in absolute units. It stays finite, whatever the input."""
        origin = self._network.operating_state
        moved = origin + self._move(state - origin, applied - self._network.operating_input, step)
        finite: Array = np.fmax(np.fmin(moved, DIVERGED), -DIVERGED)
        return finite


def _move_with(stacks: list[Stack], cases: list[tuple[Array, Array]], x: Array, u: Array) -> Array:
    """Move each stack under its own δ (agents, p) and w (agents, q)."""
    moved = np.empty(len(x))
    for stack, (delta, w) in zip(stacks, cases, strict=True):
        terms = stack.terms(x[:, None], u[:, None])[..., 0]
        moved[stack.own] = next_states(stack, terms, delta[:, None], w[:, None])[:, 0]
    return moved


class _NominalMove:
    """Nominal parameters, and the disturbance nearest to none."""

    def __init__(self, stacks: list[Stack]) -> None:
        self._stacks = stacks
        self._cases = [
            (
                np.array([one.nominal for one in stack.models]),
                np.clip(0, stack.w_lower, stack.w_upper),
            )
            for stack in stacks
        ]

    def __call__(self, x: Array, u: Array, step: int) -> Array:
        return _move_with(self._stacks, self._cases, x, u)


class _RandomMove:
    """Fresh parameters and disturbances at each step.

    A parameter has one value for all agents, unless it is in two different polytopes: one value
    might not lie in both, so each then has its own.
    """

    def __init__(self, stacks: list[Stack], seed: int) -> None:
        self._stacks, self._seed = stacks, seed
        self._values = 0
        self._named: dict[str, int] = {}
        self._polytopes: dict[object, tuple[list[int], Array]] = {}
        models = [model for stack in stacks for model in stack.models]
        # Polytopes go first, so that agents with a box follow the values drawn from them.
        models.sort(key=lambda model: model.vertices is None)
        slots = {model.name: self._slots(model) for model in models}
        self._indices = [
            np.array([slots[one.name] for one in stack.models], dtype=np.intp) for stack in stacks
        ]

    def _slots(self, model: AgentModel) -> list[int]:
        """Where the agent's parameters lie among each step's values."""
        if model.vertices is None:
            for name in model.parameters:
                if name not in self._named:
                    self._named[name] = self._new_slot()
            return [self._named[name] for name in model.parameters]
        key = model.parameters, model.vertices.tobytes()
        if key not in self._polytopes:
            slots = [self._new_slot() for _ in model.parameters]
            self._polytopes[key] = slots, model.vertices
            self._named = dict(zip(model.parameters, slots, strict=True)) | self._named
        return self._polytopes[key][0]

    def _new_slot(self) -> int:
        self._values += 1
        return self._values - 1

    def __call__(self, x: Array, u: Array, step: int) -> Array:
        generator = np.random.default_rng([self._seed, step])
        values = 2 * generator.random(self._values) - 1
        for slots, vertices in self._polytopes.values():
            values[slots] = generator.dirichlet(np.ones(len(vertices))) @ vertices
        cases = []
        for stack, indices in zip(self._stacks, self._indices, strict=True):
            delta = values[indices] if stack.vertices is not None else values[indices].clip(-1, 1)
            shares = generator.random(stack.w_lower.shape)
            cases.append((delta, stack.w_lower + shares * (stack.w_upper - stack.w_lower)))
        return _move_with(self._stacks, cases, x, u)

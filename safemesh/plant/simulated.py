"""Simulated plants, with the noise and the delays that their network allows."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.errors import InputError
from safemesh.interfaces import Move
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.options import SIMULATED_PLANTS
from safemesh.plant.nature import PIECES, Chance, Enemy, Nature
from safemesh.plant.stacks import DIVERGED, stack_agents
from safemesh.plant.terms import Terms
from safemesh.plant.timing import Timing
from safemesh.plant.worst import TowardLimits


class Motion(NamedTuple):
    """One step of a simulated plant, in absolute units.

    Attributes
    ----------
    state
        The next true state.
    path, acting
        The true states at which limits hold, from the tick on, and the input that acted at each.
    delays
        For each row of the step's history, and each agent, the steps after which it acts.
    """

    state: Array
    path: Array
    acting: Array
    delays: Array


class SimulatedPlant:
    """The network's plant, of the kind "random", "nominal", "worst" or "exact".

    "exact" is the continuous model at the ends of its ranges. Under the discretization "exact"
    every kind is continuous. `previous` holds the inputs committed before, newest first.
    """

    def __init__(
        self, network: Network, kind: str, certificate: Certificate | None, seed: int
    ) -> None:
        if kind not in SIMULATED_PLANTS:
            raise InputError(f"plant must be one of {', '.join(SIMULATED_PLANTS)}, not {kind!r}")
        self._network, self._timing = network, Timing(network)
        self._origin, self._operating_input = network.operating_state, network.operating_input
        self._is_noisy = "noise_bounds" in network.features
        self._judges_path = network.discretization == "exact"
        models = network.continuous if kind == "exact" or self._judges_path else network.agents
        if models is None:
            raise InputError(
                "the exact plant integrates a continuous model, and this network has "
                'time = "discrete"; use the nominal plant'
            )
        # A file that says nothing of sharing keeps the draws that its seeds have always given.
        is_plain = not network.features and not any(one.shared for one in models.values())
        self._terms = terms = Terms(network, models, by_name=is_plain and kind == "random")
        self._flow = None
        if models is network.continuous:
            from safemesh.plant.flow import Flow  # only now: it loads scipy

            self._flow = Flow(terms)
        self._nature = Nature(network, terms)
        self._one_step_enemy: Move | None = None
        backup = certificate.geometry.backup() if certificate and kind == "worst" else None
        if kind in ("random", "exact"):
            self._nature = Chance(network, terms, seed, at_ends=kind == "exact")
        elif kind == "worst" and backup is None and (is_plain or certificate is not None):
            move = TowardLimits(stack_agents(network))
            self._one_step_enemy = certificate.geometry.enemy(move) if certificate else move
        elif kind == "worst":
            back = self._flow.transition(network.dt / PIECES) if self._flow else None
            self._nature = Enemy(network, terms, backup, back)

    @np.errstate(all="ignore")
    def measure(self, state: Array, previous: Array | None, step: int | None) -> Array:
        """The reading. With no `step` it is a run's first, and as near the state as it may be."""
        if not self._is_noisy:
            return state
        if step is None:
            return state + self._nature.least_noise()
        past = self._timing.past(previous) - self._operating_input
        return state + self._nature.noise(state - self._origin, past, step)

    def move(self, state: Array, applied: Array, step: int) -> Array:
        """The next state, if the operating input was committed before."""
        return self.advance(state, applied, None, step).state

    @np.errstate(all="ignore")
    def advance(self, state: Array, applied: Array, previous: Array | None, step: int) -> Motion:
        """Move for one step. The state stays finite, whatever the input."""
        history = np.concatenate([applied[None], self._timing.past(previous)])
        x, inputs = state - self._origin, np.arange(len(applied))
        choose, delays = self._nature.choose(x, history - self._operating_input, step)
        # Each input's start, in steps from this tick. No input overtakes the one before it.
        starts = delays[:, self._timing.owners] - np.arange(len(history))[:, None]

        def acting_at(share: float) -> Array:
            return np.asarray(history[(starts <= share).argmax(axis=0), inputs])

        path, acting = [state], [acting_at(0)]
        if self._flow is None:
            u, enemy = acting[0] - self._operating_input, self._one_step_enemy
            x = enemy(x, u, step) if enemy else self._terms.apply(choose(0, x, u), x, u)
            return Motion(_finite(self._origin + x), state[None], acting[0][None], delays)
        for start, end in pairwise(np.union1d(np.linspace(0, 1, PIECES + 1), starts.clip(0, 1))):
            applying = acting_at(start)
            u, before = applying - self._operating_input, self._origin + x
            case = choose(int(start * PIECES), x, u)
            x = _finite(self._flow(case, x, u, (end - start) * self._network.dt))
            if self._judges_path:  # at both ends, since a mixed limit jumps with the input
                path += [before, self._origin + x]
                acting += [applying, applying]
        return Motion(_finite(self._origin + x), np.array(path), np.array(acting), delays)


def _finite(x: Array) -> Array:
    return np.asarray(np.fmax(np.fmin(x, DIVERGED), -DIVERGED))

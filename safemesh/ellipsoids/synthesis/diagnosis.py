"""Why no set was found, and what would help.

A figure or an option in a message is one for which a set was found and verified. Only the advice
to merge agents or to look ahead is not tried: it is what remains.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from safemesh.ellipsoids.cost import MOST_STATES
from safemesh.ellipsoids.synthesis.joint import Models
from safemesh.ellipsoids.synthesis.obstacles import (
    MOST_DENSE_STATES,
    agents_that_grow,
    unreachable_modes,
)
from safemesh.ellipsoids.synthesis.search import free_gain, largest_set, without_disturbance
from safemesh.errors import InputError, SynthesisError
from safemesh.model import AgentModel, Array
from safemesh.network.accuracy import sample_time_warning
from safemesh.network.network import Network
from safemesh.options import SynthesisOptions

_PATIENCE_S = 45.0
"""The processor time after which no more remedies are tried."""
_MOST_NAMES = 8
_OTHER_KIND = "Where no ellipsoid exists, --shape lookahead may still find a set."


class _OutOfTimeError(Exception):
    """The diagnosis has used its time."""


def diagnose(network: Network, options: SynthesisOptions, error: SynthesisError) -> SynthesisError:
    """Explain why ADMM ended with `error`, by solving the same problem in this process."""
    options = replace(options, solver="clarabel")
    try:
        largest_set(network.agents, options, any_size=True)
    except SynthesisError as central_error:
        return explain(network, options, central_error)
    outcome = "out of iterations" if error.outcome == "infeasible" else error.outcome
    message = (
        f"no invariant set was found ({outcome}), but one exists: use --method central, "
        f"whose certificate serves a fleet just as well. ADMM reported: {error}"
    )
    return SynthesisError(message, outcome, error.agents)


def explain(network: Network, options: SynthesisOptions, error: SynthesisError) -> SynthesisError:
    """Explain why the central search ended with `error`."""
    modes_known = len(network.operating_state) <= MOST_DENSE_STATES
    if modes_known and (unreachable := _not_stabilisable(network)):
        return unreachable
    trials = _Trials(network, replace(options, solver="clarabel"))
    if options.solver != "clarabel" and trials.finds(network.agents):
        message = (
            "no invariant set was found (numerical failure), but the solver clarabel finds one"
        )
        return SynthesisError(message, "numerical failure")

    outcome, agents = error.outcome, error.agents
    if not agents and (growing := agents_that_grow(network.agents, free_gain(options))):
        outcome, agents = "infeasible", tuple(growing)
    causes: list[str] = []
    with suppress(_OutOfTimeError):
        causes += trials.causes()
    if len(network.agents) == 1 and not causes:  # one stabilisable, known plant always has a set
        outcome = "numerical failure"
    if outcome != "infeasible":
        causes.append(
            "The search failed without showing that no set exists. Bounds near the real range of "
            "every state and input help it most."
        )
    elif not causes:
        causes.append(_split_advice(network, agents, trials.finished and modes_known))
    at_fault = f", at {_listed(agents)}" if agents else ""
    message = " ".join([f"no invariant set was found ({outcome}){at_fault}.", *causes, _OTHER_KIND])
    return SynthesisError(message, outcome, agents)


class _Trials:
    """The same network, made easier in one way at a time."""

    def __init__(self, network: Network, options: SynthesisOptions) -> None:
        self._network, self._options = network, options
        self._deadline_s = time.process_time() + _PATIENCE_S
        self._disturbed = any(model.G.any() for model in network.agents.values())
        self.finished = False

    def finds(self, models: Models, options: SynthesisOptions | None = None) -> bool:
        if time.process_time() > self._deadline_s:
            raise _OutOfTimeError
        try:
            largest_set(models, options or self._options, any_size=True)
        except SynthesisError:
            return False
        return True

    def causes(self) -> Iterator[str]:
        """A sentence for each change that gives a set."""
        yield from self._other_kinds()
        models = self._network.agents.values()
        uncertain = any(model.parameters for model in models)
        trials: list[tuple[str, Callable[[AgentModel, float], AgentModel]]] = []
        if self._disturbed:
            trials.append(("disturbance", _less_disturbed))
        if uncertain:
            trials.append(("uncertainty", _less_uncertain))
        if self._disturbed and uncertain:
            trials.append(("disturbance and uncertainty", _less_of_both))
        for subject, reduce in trials:
            if (fraction := self._feasible_fraction(reduce)) is not None:
                when = (
                    f"for {100 * fraction:.2g}% of it"
                    if fraction
                    else "only with next to none of it"
                )
                yield f"There is too much {subject}: a set exists {when}."
                break
        yield from self._shorter_steps()
        self.finished = True

    def _other_kinds(self) -> Iterator[str]:
        models, options = self._network.agents, self._options
        if options.shape == "product" and self.finds(models, replace(options, shape="union")):
            yield "The search found no product, but --shape union --links lossy has a set."
        elif options.links == "lossy" and self.finds(
            models, replace(options, shape="union", links="reliable")
        ):
            yield (
                "No backup on each agent's own state will do, as lossy links need: "
                "--shape union --links reliable has a set."
            )
        elif (
            options.shape == "union"
            and self._disturbed
            and self.finds(models, replace(options, shape="product"))
        ):
            yield "One level for the whole fleet is too little: --shape product has a set."

    def _feasible_fraction(self, reduce: Callable[[AgentModel, float], AgentModel]) -> float | None:
        """About the largest fraction that has a set, or None if even a fraction of 0 has none."""

        def works(fraction: float) -> bool:
            models = self._network.agents
            return self.finds({name: reduce(model, fraction) for name, model in models.items()})

        if not works(0.0):
            return None
        high = 1.0
        for low in (0.5, 0.12, 0.01, 1e-4, 1e-6):
            if works(low):
                break
            high = low
        else:
            return 0.0
        with suppress(_OutOfTimeError):
            while high > 1.12 * low:
                middle = float(f"{math.sqrt(low * high):.2g}")
                low, high = (middle, high) if works(middle) else (low, middle)
        return low

    def _shorter_steps(self) -> Iterator[str]:
        network = self._network
        if network.continuous is None:
            return

        def works(dt: float) -> bool:
            try:
                return self.finds(Network.from_document(network.to_document() | {"dt": dt}).agents)
            except InputError:
                return False

        steps = [float(f"{network.dt / divisor:.2g}") for divisor in (2, 5, 20, 100)]
        if works(steps[-1]):
            dt = next((dt for dt in steps[:-1] if works(dt)), steps[-1])
            yield f"The sample time is too long: a set exists with dt = {dt:g}."


def _not_stabilisable(network: Network) -> SynthesisError | None:
    modes = unreachable_modes(network.agents)
    if not modes:
        return None
    worst = modes[0]
    states = _listed([f"{name} ({', '.join(states)})" for name, states in worst.states.items()])
    course = "never decays"
    if worst.growth > 1 + 1e-9:
        course = f"grows by {100 * (worst.growth - 1):.2g}% a step"
    message = (
        "no invariant set was found (infeasible): the plant is not stabilisable. "
        f"No input reaches a mode that {course}, in {states}. "
        "Add an input that acts on it, or take it out of the model."
    )
    if warning := sample_time_warning(network):
        message += f" The sample time may be the cause: {warning}"
    agents = dict.fromkeys(name for mode in modes for name in mode.states)
    return SynthesisError(message, "infeasible", list(agents))


def _split_advice(network: Network, agents: Sequence[str], all_tried: bool) -> str:
    models = network.agents
    undriven = [name for name, model in models.items() if not model.B.any()]
    if all_tried:
        advice = (
            "The plant can be stabilised, but this split has no set with one ellipsoid an agent"
        )
    else:
        advice = "Not every cause was tried, but this split may have no set"
    if any(models[name].A.shape[2] > MOST_STATES for name in agents or models):
        return advice + ", and merged agents would be too large for one."
    advice += (
        f": merge agents, starting with {_listed(agents or list(models))} and their neighbours"
    )
    if undriven:
        advice += f", until those with no input ({_listed(undriven)}) share an agent with an input"
    return advice + "."


def _less_disturbed(model: AgentModel, fraction: float) -> AgentModel:
    return replace(model, G=fraction * model.G) if fraction else without_disturbance(model)


def _less_uncertain(model: AgentModel, fraction: float) -> AgentModel:
    """Each parameter's range, shrunk toward its nominal value."""

    def shrunk(terms: Array) -> Array:
        centre = terms[0] + (1 - fraction) * np.tensordot(model.nominal, terms[1:], 1)
        return np.concatenate([centre[None], fraction * terms[1:]])

    return replace(model, A=shrunk(model.A), B=shrunk(model.B), G=shrunk(model.G))


def _less_of_both(model: AgentModel, fraction: float) -> AgentModel:
    return _less_disturbed(_less_uncertain(model, fraction), fraction)


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")

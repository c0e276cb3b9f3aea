"""Awkward agents and networks for the filters, and the slow, plain answers to hold them to."""

from collections import Counter
from functools import cache
from itertools import product

import numpy as np

import safemesh
from safemesh.ellipsoids.filters.explicit import ExplicitFilter
from safemesh.ellipsoids.filters.local import LocalFilter
from safemesh.ellipsoids.parts import EllipsoidShare, SetPart, Witness
from safemesh.learning import Observation
from safemesh.model import AgentModel, Limits
from safemesh.plant.simulated import SimulatedPlant

KINDS = {
    "reliable": {"sets": 3},
    "lossy": {"sets": 3, "links": "lossy"},
    "product": {"sets": 1, "shape": "product", "links": "lossy"},
}


def mixed_document():
    """Agents of 1 to 3 states and 0 to 2 inputs, with every kind of limit and uncertainty."""
    hub = {
        "name": "hub",
        "states": ["x", "y"],
        "inputs": ["left", "right"],
        "A": [["a", 0.2], [-0.1, "0.8 + b"]],
        "B": [["0.3 * gain", 0.1], [0, 0.4]],
        "coupling": {"tank": [[0.05], [0]], "cart": [[0.03, 0, 0], [0, "0.2 * b", 0.02]]},
        "operating_state": [50.0, -3.0],
        "operating_input": [0.3, -5.0],
        "state_bounds": [[49, 52], [-4, -2]],
        "input_bounds": [[-0.7, 1.1], [-6.3, -3.9]],
        "input_constraints": [{"terms": [1, 1], "max": -3.9}, {"terms": [1, -2], "max": 11.5}],
    }
    tank = {
        "name": "tank",
        "states": ["depth"],
        "inputs": [],
        "A": [[0.6]],
        "coupling": {"hub": [[0.05, 0.02]]},
        "G": [["0.05 * gain"]],
        "disturbance_bounds": [[-0.1, 0.3]],
        "state_bounds": [[-1, 1]],
    }
    cart = {
        "name": "cart",
        "states": ["p", "v", "f"],
        "inputs": ["drive"],
        "A": [[0.9, 0.2, 0], ["c", 0.8, 0.3], [0, "d", 0.5]],
        "B": [[0], [0], [-0.5]],
        "coupling": {"hub": [[0, 0], [0.02, 0], [0, 0]]},
        "parameter_vertices": [{"c": -0.1, "d": 0}, {"c": 0, "d": 0}, {"c": -0.1, "d": 0.1}],
        "state_bounds": [[-1, 1], [-2, 2], [-2, 2]],
        "constraints": [{"terms": {"cart": [1, 0, 0], "hub": [1, 0]}, "max": 51.5}],
    }
    valve = {
        "name": "valve",
        "states": ["flow"],
        "inputs": ["opening"],
        "A": [["a"]],
        "B": [["gain"]],
        "coupling": {"hub": [[0, 0.05]]},
        "operating_input": [0.4996047],
        "state_bounds": [[-1, 1]],
        "input_bounds": [[0, 1]],
    }
    ranges = {
        "a": [0.9, 1.05],
        "b": [-0.05, 0.05],
        "gain": [0.9, 1.1],
        "c": [-0.1, 0],
        "d": [0, 0.1],
    }
    return {
        "time": "discrete",
        "dt": 0.1,
        "parameters": {name: {"range": ends} for name, ends in ranges.items()},
        "agents": [tank, hub, cart, valve],
    }


@cache
def certificate(name, kind="reliable"):
    from support import examples

    if name == "mixed":
        return safemesh.synthesize(safemesh.Network.from_document(mixed_document()), **KINDS[kind])
    return examples.certificate(name, **KINDS[kind])


def random_agent(rng, n=3, m=1, p=2, q=1, sets=2, vertices=0, along_line=False, certain=""):
    """A model with one neighbour, and a share whose P and K are arbitrary: it proves nothing."""

    def terms(letter, columns, scale):
        stack = scale * rng.normal(size=(1 + p, n, columns))
        stack[1:] *= 0 if letter in certain else 0.4 / max(p, 1)
        if along_line:
            stack[1:] = line[:, None] * stack[1:, :1]
        return stack

    def ellipsoid(size):
        root = np.eye(size) + 0.25 * rng.normal(size=(size, size))
        return root @ root.T + 0.1 * np.eye(size)

    line = rng.normal(size=n)
    model = AgentModel(
        name="own",
        states=tuple(f"x{k}" for k in range(n)),
        inputs=tuple(f"u{k}" for k in range(m)),
        operating_states={"own": rng.normal(size=n), "other": rng.normal(size=2)},
        operating_input=rng.normal(size=m),
        A=terms("A", n + 2, 0.15),
        B=terms("B", m, 0.5),
        G=terms("G", q, 0.05),
        parameters=tuple(f"t{k}" for k in range(p)),
        nominal=np.zeros(p),
        vertices=rng.uniform(-1, 1, (vertices, p)) if vertices else None,
        disturbance_range=np.tile([-1.0, 1.0], (q, 1)),
        state_limits=Limits(np.zeros((0, n + 2)), np.zeros(0), ()),
        input_limits=Limits(np.vstack([np.eye(m), -np.eye(m)]), np.full(2 * m, 2.0), ("",) * 2 * m),
    )
    gain = {"own": 0.1 * rng.normal(size=(m, n))}
    parts = tuple(SetPart(ellipsoid(n), gain, Witness(np.zeros(q))) for _ in range(sets))
    return model, EllipsoidShare("union", "reliable", parts, ({"other": ellipsoid(2)},) * sets)


def origin(model):
    return np.concatenate(list(model.operating_states.values()))


def corner_states(model, x_N, u, true_disturbances=False):
    """The next state's deviation at every corner of δ and w, one a row."""
    deltas = model.vertices
    if deltas is None:
        deltas = np.array(list(product([-1.0, 1.0], repeat=len(model.parameters))))
    ends = model.disturbance_range if true_disturbances else [[-1, 1]] * model.G.shape[2]
    w = np.array(list(product(*ends)), dtype=float)
    weights = np.hstack([np.ones((len(deltas), 1)), deltas])
    A, B, G = (np.tensordot(weights, terms, 1) for terms in (model.A, model.B, model.G))
    centres = A @ (x_N - origin(model)) + B @ (u - model.operating_input)
    return (centres[:, None] + w @ G.mT).reshape(-1, len(model.states))


def worst_level(model, P, x_N, u):
    states = corner_states(model, x_N, u)
    return ((states @ P) * states).sum(axis=1).max()


def neighbourhood(network, name, state):
    return np.concatenate([state[network.state_slices[o]] for o in network.agents[name].blocks])


def worst_levels(certificate, state, applied):
    """(sets, agents)"""
    network = certificate.network
    views = {
        name: (neighbourhood(network, name, state), applied[network.input_slices[name]])
        for name in network.agents
    }
    return np.array(
        [
            [
                worst_level(model, parts[name].P, *views[name])
                for name, model in network.agents.items()
            ]
            for parts in certificate.sets
        ]
    )


def levels(certificate, state):
    """(sets, agents)"""
    network = certificate.network
    x = {name: (state - network.operating_state)[at] for name, at in network.state_slices.items()}
    return np.array([[x[a] @ parts[a].P @ x[a] for a in x] for parts in certificate.sets])


def overall(certificate, table):
    return table.max() if certificate.shape == "product" else table.sum(axis=1).min()


def backup(certificate, index, state):
    """K x, with no projection."""
    network = certificate.network
    return network.operating_input + np.concatenate(
        [
            certificate.sets[index][name].gain(model)
            @ (neighbourhood(network, name, state) - origin(model))
            for name, model in network.agents.items()
        ]
    )


def state_at(certificate, level, rng):
    """A random state of this level."""
    network = certificate.network
    parts = certificate.sets[rng.integers(len(certificate.sets))]
    roots = [np.linalg.cholesky(np.linalg.inv(parts[name].P)) for name in network.agents]
    x = np.concatenate([root @ rng.normal(size=len(root)) for root in roots])
    scale = level / overall(certificate, levels(certificate, network.operating_state + x))
    return network.operating_state + np.sqrt(scale) * x


def cases(certificate, count, seed=0, highest=1.0):
    """States, mostly near the edge of the safe set, and proposals from timid to wild."""
    rng = np.random.default_rng(seed)
    network = certificate.network
    for _ in range(count):
        change = rng.choice([0.05, 0.5, 1, 4]) * rng.normal(size=len(network.operating_input))
        state = state_at(certificate, highest * rng.random() ** 0.2, rng)
        yield state, network.operating_input + change


class Fleet:
    """The agents' own filters, with perfect messages."""

    def __init__(self, certificate, intervention="switch"):
        self.network = certificate.network
        self.is_local = certificate.shape == "product"
        self.filters = {
            name: LocalFilter(model, certificate.share(name))
            if self.is_local
            else ExplicitFilter(model, certificate.share(name), intervention)
            for name, model in self.network.agents.items()
        }

    def _own(self, name, proposed):
        u = proposed[self.network.input_slices[name]]
        return u if np.isfinite(u).all() else None

    def offers(self, state, proposed):
        return [
            one.offer(neighbourhood(self.network, name, state), self._own(name, proposed))
            for name, one in self.filters.items()
        ]

    def choose(self, state, proposed):
        if self.is_local:
            x = {name: state[at] for name, at in self.network.state_slices.items()}
            return [
                one.decide(x[name], x, self._own(name, proposed))
                for name, one in self.filters.items()
            ]
        offers = self.offers(state, proposed)
        sums = sum(offer.terms for offer in offers)
        pairs = zip(self.filters.values(), offers, strict=True)
        return [one.decide(offer, sums, None) for one, offer in pairs]


def closed_loop(network, certificate, guard, learner, plant, steps, start=None):
    """The states, the inputs and the count of each reason."""
    plant = SimulatedPlant(network, plant, certificate, 0)
    learners = {name: learner(model, 0) for name, model in network.agents.items()}
    states, inputs, reasons = [network.operating_state if start is None else start], [], Counter()
    for step in range(steps):
        x = states[-1]
        u = np.concatenate(
            [
                one.propose(Observation(name, step, x[network.state_slices[name]], {}))
                for name, one in learners.items()
            ]
        )
        if guard is not None:
            decision = guard.filter(x, u)
            u = decision.applied
            reasons.update(decision.reasons)
        inputs.append(u)
        states.append(plant.move(x, u, step))
    return np.array(states), np.array(inputs), reasons

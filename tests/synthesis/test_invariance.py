"""Random plants on random graphs stay in their sets: by brute force, with no verifier."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag

from safemesh import synthesize
from support import examples, online
from support.random_networks import random_network

ROUNDING = 1e-12


def one_set(certificate, parts):
    return SimpleNamespace(network=certificate.network, shape=certificate.shape, sets=[parts])


def on_the_rim(one, deviation):
    """The state on the set's edge. In a product, every agent is on its own edge."""
    network = one.network
    (terms,) = online.levels(one, network.operating_state + deviation)
    levels = terms if one.shape == "product" else np.full(len(terms), terms.sum())
    sizes = [len(model.states) for model in network.agents.values()]
    return network.operating_state + deviation / np.repeat(np.sqrt(levels), sizes)


def worst_step(one, name, state):
    """The agent's worst next level under the backup, and half its gradient in the state."""
    network, part = one.network, one.sets[0][name]
    model = network.agents[name]
    x_N, K = online.neighbourhood(network, name, state), part.gain(model)
    u = model.operating_input + K @ (x_N - online.origin(model))
    corners = online.corner_states(model, x_N, u)
    levels = ((corners @ part.P) * corners).sum(axis=1)
    worst = levels.argmax()
    # Each corner is affine in the state, so a unit step gives its slope exactly.
    slopes = [
        online.corner_states(model, x_N + step, u + K @ step)[worst] - corners[worst]
        for step in np.eye(len(x_N))
    ]
    lifting = online.neighbourhood(network, name, np.eye(len(state)))
    return levels[worst], lifting.T @ slopes @ part.P @ corners[worst]


def highest_next_level(one, rng):
    """The next level is convex in the state, so each move along its gradient raises it."""
    network, highest = one.network, 0.0
    E = np.linalg.inv(block_diag(*(part.P for part in one.sets[0].values())))
    groups = [[name] for name in network.agents] if one.shape == "product" else [network.agents]
    for names in groups:
        deviation = online.state_at(one, 1.0, rng) - network.operating_state
        for _ in range(12):
            state = on_the_rim(one, deviation)
            levels, gradients = zip(*(worst_step(one, name, state) for name in names), strict=True)
            highest = max(highest, sum(levels))
            deviation = E @ sum(gradients) + 1e-6 * (state - network.operating_state)
    return highest


def fullest_limit(one):
    """The largest share of any limit in use, at the point of the set that is worst for each."""
    network, (parts,) = one.network, one.sets
    shares = []
    for name, model in network.agents.items():
        states, inputs = model.state_limits, model.input_limits
        rows = np.vstack([states.H, inputs.H @ parts[name].gain(model)])
        for row, bound in zip(rows, [*states.h, *inputs.h], strict=True):
            deviation = np.full(len(network.operating_state), 1e-9)
            for other, block in model.blocks.items():
                deviation[network.state_slices[other]] += np.linalg.solve(
                    parts[other].P, row[block]
                )
            x_N = online.neighbourhood(network, name, on_the_rim(one, deviation))
            shares.append(row @ (x_N - online.origin(model)) / bound)
    return max(shares)


@pytest.mark.parametrize("kind", online.KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_the_backup_keeps_each_set_and_each_set_keeps_the_limits(seed, kind):
    certificate = synthesize(random_network(seed), seed=seed, **online.KINDS[kind])
    rng = np.random.default_rng(seed)
    for parts in certificate.sets:
        one = one_set(certificate, parts)
        assert highest_next_level(one, rng) <= 1 + ROUNDING
        assert 0.98 < fullest_limit(one) <= 1 + ROUNDING  # or a larger set would fit


@pytest.mark.parametrize("shape", ["union", "product"])
def test_these_checks_find_a_weakened_backup_and_a_swollen_set(shape):
    certificate = online.certificate("chain3", "product" if shape == "product" else "reliable")
    parts = certificate.sets[0]
    weak = {a: replace(p, K={b: 0.5 * K for b, K in p.K.items()}) for a, p in parts.items()}
    swollen = {name: replace(part, P=0.99 * part.P) for name, part in parts.items()}
    assert highest_next_level(one_set(certificate, weak), np.random.default_rng(0)) > 1
    assert fullest_limit(one_set(certificate, swollen)) > 1


def test_lossy_sets_share_one_backup_on_the_own_state():
    first, *others = examples.certificate("chain3", sets=3, links="lossy").sets
    for name, part in first.items():
        assert list(part.K) == [name]
        assert all(np.array_equal(parts[name].K[name], part.K[name]) for parts in others)

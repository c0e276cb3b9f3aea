"""Networks with the keys that real plants need, and lines of weakly coupled masses."""

import networkx as nx
import numpy as np

from safemesh import Network, mass_spring
from safemesh.certificate.reach import states_on_the_limits
from support.random_networks import random_network


def weak_line(count, **options):
    return mass_spring(nx.path_graph(count), stiffness=0.1, damping=0.05, **options)


def continuous_noisy_and_late(network, noise=0.01, delay=1):
    """With noise as a share of each limited state's half range, and a delay in steps."""
    document = network.to_document() | {"discretization": "exact", "delay": delay * network.dt}
    on_limits = states_on_the_limits(network, 2000)
    errors = noise * np.ptp(on_limits, axis=0) / 2
    for agent, own in zip(document["agents"], network.state_slices.values(), strict=True):
        agent["noise_bounds"] = [[-error, error] for error in errors[own]]
    return Network.from_document(document)


def random_real_network(seed, agents=None):
    """`random_network`, with some of the keys that only the look-ahead set covers."""
    rng, network = np.random.default_rng([seed, 11]), random_network(seed, agents)
    document, is_exact = network.to_document(), rng.random() < 0.4
    if is_exact:
        document["discretization"] = "exact"
    for agent in document["agents"]:
        widths = np.ptp(np.array(agent["state_bounds"], dtype=float), axis=1)
        if rng.random() < 0.5:
            sides = rng.uniform(0, 0.01, (len(widths), 2)) * [-1, 1]
            agent["noise_bounds"] = (widths[:, None] * sides).tolist()
        if agent.get("inputs"):
            _add_input_keys(rng, agent, widths, network.dt, is_exact)
    return Network.from_document(document)


def _add_input_keys(rng, agent, state_widths, dt, is_exact):
    widths = np.ptp(np.array(agent["input_bounds"], dtype=float), axis=1)
    if rng.random() < 0.5:
        soonest = rng.uniform(0.6, 1.4)
        steps = [soonest, soonest + rng.uniform(0, 0.5)] if is_exact else [rng.integers(1, 3)] * 2
        agent["delay"] = [float(dt * end) for end in steps]
    if rng.random() < 0.3:
        sides = rng.uniform(0.1, 0.5, (len(widths), 2)) * [-1, 1]
        agent["input_rate_bounds"] = (widths[:, None] * sides / dt).tolist()
    if rng.random() < 0.25:
        on_state, on_input = (np.eye(len(one))[-1] / one for one in (state_widths, widths))
        at_rest = on_state @ agent.get("operating_state", 0 * on_state)
        at_rest += on_input @ agent.get("operating_input", 0 * on_input)
        name = agent["name"]
        limit = {"terms": {name: on_state.tolist()}, "inputs": {name: on_input.tolist()}}
        agent["constraints"] = [*agent.get("constraints", []), limit | {"max": at_rest + 0.5}]

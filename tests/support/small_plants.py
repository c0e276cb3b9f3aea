"""Plants that are small enough to certify in a moment, and to reason about by hand."""

from functools import cache

import safemesh
from support.real_networks import weak_line


def single(top=(), **keys):
    """x+ = x + u within ±1, unless the keys say otherwise."""
    agent = {"name": "a", "states": ["x"], "inputs": ["u"], "A": [[1]], "B": [[1]]}
    agent |= {"state_bounds": [[-1, 1]], "input_bounds": [[-1, 1]]} | keys
    document = {"time": "discrete", "dt": 1, "agents": [agent]} | dict(top)
    return safemesh.Network.from_document(document)


def cart(top=(), **keys):
    """A mass with an uncertain motor."""
    model = {"states": ["p", "v"], "A": [[0, 1], [0, 0]], "B": [[0], ["gain"]]}
    model |= {
        "state_bounds": [[-1, 1], [-1, 1]],
        "G": [[0], [1]],
        "disturbance_bounds": [-0.05, 0.05],
    }
    parameters = {"gain": {"nominal": 1, "relative": 0.2}}
    return single(
        {"time": "continuous", "dt": 0.25, "parameters": parameters} | dict(top), **model | keys
    )


def certify(network, **options):
    return safemesh.synthesize(network, shape="lookahead", **options)


@cache
def certified_line(count=7):
    return certify(weak_line(count, dt=0.25, max_velocity=1), radius=1)

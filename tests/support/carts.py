"""Two small carts with every key of a real plant, and certificates that are quick to find."""

from functools import cache

import safemesh


def network(delay=(0.08, 0.13), noise=0.01, discretization="exact", rate=8.0):
    def cart(name, other):
        return {
            "name": name,
            "states": ["position", "velocity"],
            "inputs": ["force"],
            "A": [[0, 1], ["-k", "-drag"]],
            "B": [[0], [1]],
            "G": [[0], [1]],
            "disturbance_bounds": [[-0.02, 0.03]],
            "coupling": {other: [[0, 0], ["k", 0]]},
            "operating_state": [2, 0],
            "operating_input": [0.5],
            "state_bounds": [[1.5, 2.5], [-1, 1]],
            "input_bounds": [[-1.5, 2.5]],
            "noise_bounds": [[-noise / 2, noise / 4], [-noise, noise]],
        } | ({"input_rate_bounds": [[-rate, rate]]} if rate else {})

    front, back = cart("front", "back"), cart("back", "front")
    power = {"terms": {"front": [0, 1]}, "inputs": {"front": [0.5]}, "max": 1.5}
    document = {
        "time": "continuous",
        "dt": 0.1,
        "discretization": discretization,
        "parameters": {"k": {"nominal": 0.5, "relative": 0.1}, "drag": {"range": [0.9, 1.1]}},
        "shared_parameters": ["k"],
        "agents": [front | {"constraints": [power]}, back],
    }
    return safemesh.Network.from_document(document | ({"delay": delay} if delay else {}))


@cache
def certificate(**keys):
    return safemesh.synthesize(network(**keys))

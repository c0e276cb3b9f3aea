"""Small networks for the tests of the environments."""

import tomllib
from functools import cache

import safemesh
from support import examples


@cache
def passive_certificate():
    """For chain3 with no force on the middle mass, which is tied to the ground."""
    document = tomllib.loads((examples.EXAMPLES / "chain3.toml").read_text(encoding="utf-8"))
    middle = document["agents"][1]
    for key in ("inputs", "B", "input_bounds"):
        del middle[key]
    middle["A"][1] = [f"{entry} - 1" for entry in middle["A"][1]]
    return safemesh.synthesize(safemesh.Network.from_document(document), sets=2)


def tank(**changes):
    """One unstable state with two inputs, far from zero and with uneven limits."""
    agent = {
        "name": "tank",
        "states": ["level"],
        "inputs": ["inflow", "outflow"],
        "A": [[1.1]],
        "B": [[0.5, -0.5]],
        "operating_state": [50.3],
        "operating_input": [0.3, 0.6],
        "state_bounds": [[49.3, 52.3]],
        "input_bounds": [[0.1, 0.7], [-0.3, 0.9]],
    }
    agent = {key: value for key, value in (agent | changes).items() if value is not None}
    return safemesh.Network.from_document({"time": "discrete", "dt": 0.1, "agents": [agent]})

"""The example networks and their certificates, made once for each test process."""

from functools import cache
from pathlib import Path

import safemesh

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
REFERENCE = {
    "chain3": {"reliable": 0.7305, "lossy": 0.4550, "product": 0.3821},
    "chain25": {"reliable": 0.6228, "lossy": 0.3479, "product": 0.3023},
    "plane3": {"reliable": 7.336, "lossy": 6.892, "product": 5.306},
    "power4": {"reliable": 4.646, "lossy": 4.461, "product": 2.501},
    "microgrid6": {"reliable": 2.031, "lossy": 2.031, "product": 2.030},
    "platoon7": {"reliable": 1.667, "lossy": 1.578, "product": 0.3354},
}
"""The size of set 0 in separate prototypes, written in cvxpy."""


@cache
def network(name):
    return safemesh.load_network(EXAMPLES / f"{name}.toml")


@cache
def certificate(name, sets=3, shape="union", links="reliable"):
    return safemesh.synthesize(network(name), sets=sets, shape=shape, links=links)

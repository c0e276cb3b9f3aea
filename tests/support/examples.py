"""The example networks and their certificates, made once for each test process."""

from functools import cache
from pathlib import Path

import safemesh

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"


@cache
def network(name):
    return safemesh.load_network(EXAMPLES / f"{name}.toml")


@cache
def certificate(name, sets=3, shape="union", links="reliable"):
    return safemesh.synthesize(network(name), sets=sets, shape=shape, links=links)

"""Double deep Q-learning on three masses, with no filter and with each of three."""

from functools import partial
from pathlib import Path

import numpy as np
from common import EXAMPLES, Numbers, Wanted, main
from learners import double_dqn
from training import LookAheadEnv, Schedule, compare

import safemesh
from safemesh.envs import NetworkEnv
from safemesh.options import FilterKind

SIZES = {
    "quick": Schedule(rounds=3, copies=2, steps=50, hold=2),
    "full": Schedule(rounds=60, copies=4, steps=50, hold=2),
}
TYPICAL_STATE = np.tile([0.4, 0.6], 3)


def run(schedule: Schedule, out: Path, wanted: Wanted) -> Numbers:
    network = safemesh.load_network(EXAMPLES / "chain3.toml")
    certificate = safemesh.synthesize(network, sets=10)
    lookahead = safemesh.synthesize(network, shape="lookahead")
    options = {"actions": "discrete", "max_steps": schedule.steps}

    def make_env(kind: FilterKind) -> NetworkEnv:
        if kind == "lookahead":
            return LookAheadEnv(lookahead, make_env("none"), **options)
        return NetworkEnv(network, certificate, filter=kind, **options)

    learner = partial(double_dqn, TYPICAL_STATE)
    filters = wanted(["none", "implicit", "explicit", "lookahead"])
    figure = out / "chain3_dqn.png"
    return {"learning": compare("double DQN", make_env, learner, filters, schedule, figure)}


if __name__ == "__main__":
    main(__doc__, SIZES, run)

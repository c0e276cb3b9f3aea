"""Three masses in a plane: the safe sets, how much they cover, and PPO with and without them."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from common import Numbers, Wanted, main
from learners import ppo
from plane3_sets import draw_cross_sections, measure_coverage, plane3
from training import LookAheadEnv, Schedule, compare

import safemesh
from safemesh.envs import NetworkEnv
from safemesh.options import FilterKind


@dataclass(frozen=True)
class Size:
    uncertainties: tuple[float, ...]
    most_sets: int
    partitions: int
    schedule: Schedule


SIZES = {
    "quick": Size((0.15, 0.3), 4, 2, Schedule(rounds=30, copies=12, steps=50, hold=5)),
    "full": Size((0.15, 0.3, 0.6, 0.9), 15, 20, Schedule(rounds=80, copies=12, steps=50, hold=5)),
}
TYPICAL_STATE = np.tile([0.3, 3.0], 6)  # normalised: positions by their limit, velocities not


def run(size: Size, out: Path, wanted: Wanted) -> Numbers:
    filters = wanted(["none", "explicit", "lookahead"])
    numbers = {"learning": learn(size.schedule, filters, out / "plane3_ppo.png")}
    if "explicit" not in filters:
        return numbers
    draw_cross_sections(out / "plane3_sets.png")
    figure = out / "plane3_coverage.png"
    coverage = measure_coverage(size.uncertainties, size.most_sets, size.partitions, figure)
    return {"coverage": coverage, **numbers}


def learn(schedule: Schedule, filters: list[FilterKind], figure: Path) -> Numbers:
    network = plane3(0.2)
    certificate = safemesh.synthesize(network, sets=15)
    lookahead = safemesh.synthesize(network, shape="lookahead")
    options = {"plant": "nominal", "normalize": True, "max_steps": schedule.steps}

    def make_env(kind: FilterKind) -> NetworkEnv:
        if kind == "lookahead":
            return LookAheadEnv(lookahead, make_env("none"), **options)
        return NetworkEnv(network, certificate, filter=kind, **options)

    learner = partial(ppo, TYPICAL_STATE)
    return compare("PPO", make_env, learner, filters, schedule, figure)


if __name__ == "__main__":
    main(__doc__, SIZES, run)

"""Central synthesis, against the same problem in plain cvxpy."""

import time
from collections.abc import Iterator

import numpy as np

import safemesh
from benchmarks.plain_cvxpy import solve_set
from benchmarks.plants import example
from benchmarks.rows import Row, faster
from benchmarks.timing import median_seconds
from safemesh.ellipsoids.synthesis.regions import region_points
from safemesh.model import Array

_SETS = 10


def rows() -> Iterator[Row]:
    network = example("chain25")
    (safemesh_s,) = median_seconds(lambda: safemesh.synthesize(network, sets=_SETS), rounds=5)

    # The baseline is stretched toward the same points. It is slow, so it runs once.
    certificate = safemesh.synthesize(network, sets=_SETS)
    points = {
        name: region_points(model, index, certificate.sets[0][name].P, 0, _SETS)
        for index, (name, model) in enumerate(network.agents.items())
    }
    targets = [None, *({name: p[j] for name, p in points.items()} for j in range(1, _SETS))]
    began_s = time.perf_counter()
    baseline = [solve_set(network, target) for target in targets]
    baseline_s = time.perf_counter() - began_s
    yield faster(f"Central synthesis, chain25, {_SETS} sets, verified", safemesh_s, baseline_s, 20)

    ours = np.mean([certificate.size(index) for index in range(_SETS)])
    theirs = np.mean([_size(E) for E in baseline])
    yield Row("The mean size of those sets", f"{ours:.4f}", f"{theirs:.4f}", f"{ours / theirs:.1%}")


def _size(E: dict[str, Array]) -> float:
    """The geometric mean of the semi-axes."""
    squares = np.concatenate([np.linalg.eigvalsh(block) for block in E.values()])
    return float(np.exp(np.log(squares).mean() / 2))

"""The implicit filter by ADMM on chain3's worst plant, against the central and the explicit one."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

import safemesh
from benchmarks.plants import certified, example
from benchmarks.rows import Row
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.in_process import simulate
from safemesh.model import Plain
from safemesh.options import FilterKind, RunOptions

STEPS = 1000
_TOLERANCE = 0.05


def rows() -> Iterator[Row]:
    certificate = certified(example("chain3"))
    for learner in ("push", "random"):
        trace = _trace(certificate, "implicit", learner)
        central = safemesh.SafetyFilter(certificate, "implicit")
        steps = zip(trace["states"], trace["proposed"], trace["applied"], strict=True)
        gaps = [np.abs(central.filter(x, u[:, 0]).applied - ours).max() for x, u, ours in steps]
        yield Row(
            f"{learner}: an input's gap to the central filter's, largest (median)",
            f"{max(gaps):.3f} ({np.median(gaps):.3f})",
            target=f"{_TOLERANCE} at most",
            met=max(gaps) <= _TOLERANCE,
        )
        lost = int(np.isin(trace["reasons"], ("backup", "outside")).any(axis=1).sum())
        work = f"{learner}: steps of {STEPS:,} in which no input was found"
        yield Row(work, str(lost), target="0", met=lost == 0)
        ours, theirs = _change(trace), _change(_trace(certificate, "explicit", learner))
        work = f"{learner}: mean squared change of an input, against the explicit filter"
        yield Row(
            work, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.0%}", "less", ours < theirs
        )
        yield Row(f"{learner}: messages in a step", f"{trace['messages'].mean():.0f}")


def _trace(certificate: safemesh.Certificate, filter: FilterKind, learner: str) -> dict[str, Any]:
    columns = defaultdict(list)

    def keep(process: str, kind: str, data: Plain) -> None:
        if kind == "steps":
            if data["events"]:
                raise RuntimeError(data["events"][0]["text"])
            for name in ("states", "proposed", "applied", "reasons", "messages"):
                columns[name] += data[name]

    run = RunOptions(STEPS, filter=filter, learner=learner, plant="worst")
    if not simulate(Job(certificate.network, None, run, certificate), keep)["plant"]["ok"]:
        raise RuntimeError("the run ended early")
    return {name: np.array(column) for name, column in columns.items()}


def _change(trace: dict[str, Any]) -> float:
    return float(np.mean((trace["applied"] - trace["proposed"][:, :, 0]) ** 2))

"""ADMM against central synthesis, in the simulator, where all agents' compute is one process's."""

import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import clarabel
import networkx

import safemesh
from benchmarks.plants import by_admm, chain
from benchmarks.rows import Row, duration
from safemesh.options import SynthesisOptions

_SETS = 3


class _Stopwatch:
    """Stands in for Clarabel's solver class, and adds up the time spent inside it."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._solver_class = clarabel.DefaultSolver

    def __call__(self, *problem: object) -> "_Timed":
        return _Timed(self, self.time(self._solver_class, *problem))

    def time(self, call: Callable[..., Any], *arguments: object, **options: object) -> Any:
        began_s = time.process_time()
        try:
            return call(*arguments, **options)
        finally:
            self.seconds += time.process_time() - began_s


class _Timed:
    def __init__(self, stopwatch: _Stopwatch, solver: object) -> None:
        self._stopwatch, self._solver = stopwatch, solver

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *a, **k: self._stopwatch.time(getattr(self._solver, name), *a, **k)


def rows() -> Iterator[Row]:
    for masses in (5, 10, 25, 50, 100):
        yield from _measure(f"a chain of {masses}", chain(masses), 100)
    yield from _measure("a 5x5 grid", safemesh.mass_spring(networkx.grid_2d_graph(5, 5)), None)


def _measure(case: str, network: safemesh.Network, most: int | None) -> Iterator[Row]:
    central, stopwatch = safemesh.synthesize(network, sets=1).size(), _Stopwatch()
    with patch.object(clarabel, "DefaultSolver", stopwatch):
        began_s = time.process_time()
        certificate = by_admm(network, SynthesisOptions(sets=_SETS))
        all_s = time.process_time() - began_s
    counts = certificate.synthesis["iterations"]
    yield Row(
        f"Iterations for each of {_SETS} sets, {case}",
        ", ".join(map(str, counts)),
        target=str(most or ""),
        met=None if most is None else max(counts) <= most,
    )
    size = certificate.size()
    share = size / central
    yield Row(
        "Size of set 0", f"{size:.4f}", f"{central:.4f}", f"{share:.1%}", "95%", share >= 0.95
    )
    each, share = len(network.agents) * sum(counts), stopwatch.seconds / all_s
    yield Row(
        "In the solver, of an agent's compute for one iteration",
        duration(stopwatch.seconds / each),
        duration(all_s / each),
        f"{share:.0%}",
        "70%",
        share >= 0.7,
    )

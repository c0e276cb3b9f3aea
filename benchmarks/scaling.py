"""Time and memory of each stage against the length of a chain. Writes build/scaling.png.

Each measurement has a fresh process, which reads its peak memory from Linux's /proc.
"""

import math
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

import safemesh
from benchmarks.plants import chain, closed_loop
from benchmarks.rows import Row, duration
from safemesh.launch.jobs.job import Job
from safemesh.launch.jobs.results import RunFolder
from safemesh.launch.local.in_process import simulate
from safemesh.options import RunOptions, Shape
from safemesh.report import write_report

SIZES = (25, 100, 250)
FILTER_SIZES = (*SIZES, 1000)
STEPS = 200
PLOT = Path(__file__).parent.parent / "build" / "scaling.png"
_WARM_UP_SIZE = 3
_ABOUT_LINEAR = 1.2

_Work = Callable[[], object]


class Cost(NamedTuple):
    time_s: float
    megabytes: float


def _reading(folder: Path, masses: int) -> _Work:
    chain(masses).save(folder / "network.toml")
    return partial(safemesh.load_network, folder / "network.toml")


def _synthesis(shape: Shape, folder: Path, masses: int) -> _Work:
    network = chain(masses)
    return lambda: safemesh.synthesize(network, shape=shape).save(folder / f"{shape}.json")


def _verification(folder: Path, masses: int) -> _Work:
    return partial(safemesh.load_certificate, folder / "union.json")


def _simulation(folder: Path, masses: int) -> _Work:
    certificate = safemesh.load_certificate(folder / "union.json")
    job = Job(certificate.network, None, RunOptions(STEPS), certificate)

    def run() -> None:
        with RunFolder(folder / "run", job) as results:
            simulate(job, results.writer.add)
            results.finish(None, with_report=False)

    return run


def _report(folder: Path, masses: int) -> _Work:
    return partial(write_report, folder / "run")


def _filtering(shape: Shape, folder: Path, masses: int) -> _Work:
    certificate = safemesh.load_certificate(folder / f"{shape}.json")
    cases = list(zip(*closed_loop(certificate, 10 * STEPS), strict=True))

    def run() -> None:
        safety = safemesh.SafetyFilter(certificate)
        for state, proposed in cases:
            safety.filter(state, proposed)

    return run


# In order: a stage may read what an earlier one left in the folder.
STAGES: dict[str, tuple[Callable[[Path, int], _Work], tuple[int, ...]]] = {
    "Reading a network": (_reading, SIZES),
    "Central synthesis, 10 sets": (partial(_synthesis, "union"), FILTER_SIZES),
    "Central synthesis, product": (partial(_synthesis, "product"), FILTER_SIZES),
    "Verification, 10 sets": (_verification, SIZES),
    f"Simulator, {STEPS} steps": (_simulation, SIZES),
    f"Report, {STEPS} steps": (_report, SIZES),
    f"Explicit filter, set-up and {10 * STEPS:,} calls": (
        partial(_filtering, "union"),
        FILTER_SIZES,
    ),
    f"Local filter, set-up and {10 * STEPS:,} calls": (
        partial(_filtering, "product"),
        FILTER_SIZES,
    ),
}


def rows() -> Iterator[Row]:
    costs: dict[str, dict[int, Cost]] = {}
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh,
    ):
        for stage, (_, sizes) in STAGES.items():
            costs[stage] = {n: fresh.submit(_cost, stage, Path(scratch), n).result() for n in sizes}
            yield _row(stage, costs[stage])
    _plot(costs)


def _cost(stage: str, scratch: Path, masses: int) -> Cost:
    def prepared(size: int) -> _Work:
        (scratch / str(size)).mkdir(exist_ok=True)
        return STAGES[stage][0](scratch / str(size), size)

    prepared(_WARM_UP_SIZE)()  # so that imports are not counted
    work = prepared(masses)
    began_s = time.process_time()
    work()
    time_s = time.process_time() - began_s
    peak_kb = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return Cost(time_s, int(peak_kb) * 1024 / 1e6)


def _row(stage: str, costs: dict[int, Cost]) -> Row:
    (few, small), *_, (many, large) = costs.items()
    power = math.log(large.time_s / small.time_s) / math.log(many / few)
    return Row(
        f"{stage}: {many:,} agents against {few}",
        f"{duration(large.time_s)}, {large.megabytes:,.0f} MB",
        f"{duration(small.time_s)}, {small.megabytes:,.0f} MB",
        f"time grows as N^{power:.2f}",
        f"N^{_ABOUT_LINEAR} at most",
        power <= _ABOUT_LINEAR,
    )


def _plot(costs: dict[str, dict[int, Cost]]) -> None:
    figure = Figure((10, 4.6), layout="constrained")
    times, memory = figure.subplots(1, 2)
    for stage, by_size in costs.items():
        times.loglog(list(by_size), [c.time_s for c in by_size.values()], "o-", label=stage)
        memory.plot(list(by_size), [c.megabytes for c in by_size.values()], "o-")
    times.axline(
        (SIZES[0], 0.02), (10 * SIZES[0], 0.2), color="grey", ls=":", label="Linear growth"
    )
    times.set(xlabel="Agents", ylabel="Processor time (s)")
    memory.set(xlabel="Agents", ylabel="Peak memory of the process (MB)", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=100)

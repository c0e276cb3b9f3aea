"""A filtering agent's memory over a long run, and the time that `safemesh --help` takes."""

import compileall
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import psutil

from benchmarks.plants import certified, example
from benchmarks.rows import Row, duration
from benchmarks.step_records import StepRecords
from benchmarks.timing import median_seconds
from safemesh.launch.jobs.bundle import Bundle
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.supervisor import run_fleet
from safemesh.model import Plain
from safemesh.options import RunOptions

MARKS = (1000, 100_000)
"""The steps at which the agent is weighed."""
_STEPS_BEYOND = 3000  # records arrive late, and the agent must still be there
_FLAT = 1.01


def rows() -> Iterator[Row]:
    for folder in ("safemesh", "protocol", "agent", "launch"):  # as an ordinary install does
        compileall.compile_dir(Path(__file__).parent.parent / folder, quiet=1)
    yield _help()
    (early_mb, late_mb), bare_mb = _agent_megabytes(), _bare_megabytes()
    yield Row(
        "A filtering agent's resident memory, against Python with numpy, pyzmq and msgpack",
        f"{late_mb:.1f} MB",
        f"{bare_mb:.1f} MB",
        f"{late_mb / bare_mb:.2f} times",
        "35 MB more at most",
        late_mb <= bare_mb + 35,
    )
    yield Row(
        f"The same after {MARKS[1]:,} steps, against after {MARKS[0]:,}",
        f"{late_mb:.1f} MB",
        f"{early_mb:.1f} MB",
        f"{late_mb / early_mb:.3f} times",
        f"{_FLAT} at most",
        late_mb <= _FLAT * early_mb,
    )


def _help() -> Row:
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    help_s, numpy_s = median_seconds(
        partial(run, [Path(sys.executable).with_name("safemesh"), "--help"]),
        partial(run, [sys.executable, "-c", "import numpy"]),
        rounds=15,
    )
    work, outcome = "`safemesh --help`, against importing numpy", f"{help_s / numpy_s:.1f} times"
    return Row(
        work, duration(help_s), duration(numpy_s), outcome, "3 at most", help_s <= 3 * numpy_s
    )


def _megabytes(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


def _agent_megabytes() -> list[float]:
    network, records, megabytes = example("chain3"), StepRecords(), []

    def weigh(process: str, kind: str, data: Plain) -> None:
        records.add(process, kind, data)
        if len(megabytes) < sum(mark <= len(records.times_s) for mark in MARKS):
            megabytes.append(_megabytes(_child_named("m2")))

    run_fleet(Job(network, None, RunOptions(MARKS[1] + _STEPS_BEYOND), certified(network)), weigh)
    return megabytes


def _child_named(name: str) -> psutil.Process:
    for child in psutil.Process().children():
        words = child.cmdline()
        if "safemesh.launch.node" in words:
            folder = Path(words[words.index("safemesh.launch.node") + 1])
            if Bundle.load(folder).name == name:
                return child
    raise LookupError(f"{name} is not running")


def _bare_megabytes() -> float:
    command = [sys.executable, "-c", "import numpy, zmq, msgpack; input('.')"]
    pipe, one_thread = subprocess.PIPE, {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=one_thread) as bare:
        bare.stdout.read(1)
        megabytes = _megabytes(psutil.Process(bare.pid))
        bare.communicate(b"\n")
    return megabytes

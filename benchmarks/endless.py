"""An endless run of real processes: what it holds after 50,000 steps and after a million."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.plants import certified, chain
from benchmarks.rows import Row, duration

MARKS = (50_000, 1_000_000)
KEEP = 10_000
_COMMAND = (sys.executable, "-m", "safemesh")


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as temporary:
        folder, network = Path(temporary), chain(2)
        network.save(folder / "network.json")
        certified(network).save(folder / "certificate.json")
        words = f"network.json --certificate certificate.json -o out --forever --keep {KEEP}"
        command = [*_COMMAND, "run", *words.split(), "--learner=push", "--plant=nominal"]
        run = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        try:
            early, late = (_weigh(run, folder / "out", mark) for mark in MARKS)
            yield _report("A report while it runs", folder / "out")
        finally:
            began_s = time.perf_counter()
            run.terminate()
            run.wait()
        yield Row("A stop", duration(time.perf_counter() - began_s))
        yield _report("A report after it", folder / "out")
        summary = json.loads((folder / "out" / "summary.json").read_text())
    for name, size in late.items():
        sizes = (f"{each / 1e6:.2f} MB" for each in (size, early[name]))
        yield Row(
            f"{name} at step {MARKS[1]:,}, and {MARKS[0]:,}", *sizes, f"{size / early[name]:.3f}"
        )
    yield Row("Steps counted, and kept", f"{summary['steps']:,}, {summary['steps_kept']:,}")


def _weigh(run: psutil.Popen, out: Path, step: int) -> dict[str, int]:
    """In bytes, once the run has reached `step`: the folders, and each process's own memory."""
    while (status := _status(out)) is None or status["processes"]["plant"]["step"] < step:
        if run.poll() is not None:
            raise RuntimeError(f"the run ended with status {run.returncode}")
        time.sleep(1)
    sizes = {"The run's folder": _bytes(out), "The journals": _bytes(Path(status["bundles"]))}
    sizes["The supervisor's memory"] = run.memory_full_info().uss
    for child in run.children():
        bundle = next(Path(word) for word in child.cmdline() if word.startswith(status["bundles"]))
        name = json.loads((bundle / "bundle.json").read_text())["name"]
        sizes[f"The memory of {name}"] = child.memory_full_info().uss
    return sizes


def _status(out: Path) -> dict | None:
    with suppress(FileNotFoundError):
        return json.loads((out / "status.json").read_text())
    return None


def _bytes(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def _report(work: str, out: Path) -> Row:
    began_s, before_s = time.perf_counter(), psutil.Process().cpu_times().children_user
    subprocess.run([*_COMMAND, "report", out], check=True, stdout=subprocess.DEVNULL)
    busy_s = psutil.Process().cpu_times().children_user - before_s
    return Row(work, f"{duration(time.perf_counter() - began_s)} ({duration(busy_s)} of processor)")

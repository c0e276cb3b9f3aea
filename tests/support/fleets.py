"""Starts real fleets, from Python or from the command line, and looks at what they leave."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from safemesh.launch.jobs.job import Job
from safemesh.launch.local.supervisor import run_fleet
from safemesh.options import RunOptions
from support.simulated import Outcome

SLOWEST_S = 120  # a bound for a machine under heavy load, and never a measure of speed

needs_proc = pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux's /proc")


def job_for(certificate, faults=(), **options):
    options = RunOptions(**{"learner": "push", "plant": "worst", **options})
    return Job(certificate.network, None, options, certificate, tuple(faults))


def run_on_processes(job, **options):
    outcome = Outcome()
    outcome.finishes = run_fleet(job, lambda *record: outcome.records.append(record), **options)
    return outcome


def wait_for(condition, what):
    """The first true value of `condition()`."""
    give_up_at_s = time.monotonic() + SLOWEST_S
    while not (value := condition()):
        assert time.monotonic() < give_up_at_s, f"waited in vain for {what}"
        time.sleep(0.02)
    return value


def read_lines(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


class Shell:
    """A user's shell in `folder`, with a temporary folder of its own."""

    def __init__(self, folder, program=(sys.executable, "-m", "safemesh")):
        self.folder = folder
        self.temporary = folder / "tmp"
        self.temporary.mkdir(exist_ok=True)
        self.started = []
        self._program = program

    def start(self, *arguments):
        process = subprocess.Popen(
            [*self._program, *map(str, arguments)],
            cwd=self.folder,
            env={**os.environ, "TMPDIR": str(self.temporary)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.started.append(process)
        return process

    def finish(self, process, timeout_s=SLOWEST_S):
        out, err = process.communicate(timeout=timeout_s)
        assert "Traceback" not in out + err
        return subprocess.CompletedProcess(process.args, process.returncode, out, err)

    def run(self, *arguments, timeout_s=SLOWEST_S):
        return self.finish(self.start(*arguments), timeout_s)

    def fleet(self):
        """The id of each living process that this shell's commands started, by its name."""
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            try:
                words = (entry / "cmdline").read_text().split("\0")
                if "safemesh.launch.node" in words and words[5].startswith(str(self.temporary)):
                    bundle = Path(words[5]) / "bundle.json"
                    name = json.loads(bundle.read_text())["name"] if bundle.exists() else words[5]
                    found[name] = int(entry.name)
            except (OSError, IndexError, UnicodeError):
                continue
        return found

    def close(self):
        for process in self.started:
            if process.poll() is None:
                process.terminate()
                process.communicate(timeout=SLOWEST_S)

"""An endless fleet of real processes, as its operator sees it and changes it."""

import json
import os
import signal
import threading
import urllib.request
from pathlib import Path

import pytest

from safemesh.coordinator.status import read_status
from safemesh.errors import InputError
from safemesh.report import load_run
from support import examples
from support.deployments import CHAIN3, free_ports
from support.fleets import needs_proc, read_lines, wait_for

pytestmark = needs_proc

RIG = """
import pathlib, time

class Rig:
    # It stays at rest, until it is knocked for one reading.
    def read(self, agent):
        knock = pathlib.Path("knock")
        if agent == "m1" and knock.exists():
            knock.unlink()
            return [1.5, 0.0]
        return [0.0, 0.0]

    def write(self, agent, applied): ...

    def advance(self):
        time.sleep(0.02)
"""


class Operator:
    """Runs chain3 for ever, and keeps what the command prints."""

    def __init__(self, shell, *arguments):
        self.out, self.port, self.log = shell.folder / "out", free_ports(1), []
        arguments += ("--forever", "--keep=50", "--out=out", f"--metrics={self.port}")
        self.process = shell.start("run", CHAIN3, *arguments)
        threading.Thread(target=self.log.extend, args=(self.process.stderr,), daemon=True).start()

    def status(self, condition=lambda status: True):
        def look():
            assert self.process.poll() is None, self.log
            try:
                return status if condition(status := read_status(self.out)) else None
            except InputError:
                return None

        return wait_for(look, "the status")

    def wait_for_steps(self, count):
        goal = self.status()["processes"]["plant"]["step"] + count
        self.status(lambda status: status["processes"]["plant"]["step"] >= goal)

    def wait_for_log(self, words):
        wait_for(lambda: words in "".join(self.log), repr(words))

    def metrics(self):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{self.port}/metrics") as response:
            return response.read().decode().splitlines()

    def stop(self):
        self.process.terminate()
        self.process.wait(120)
        return json.loads((self.out / "summary.json").read_text())


def test_a_knock_and_a_hung_agent_show_while_the_fleet_runs(shell, certificate_file, command):
    (shell.folder / "rig.py").write_text(RIG + "\ndef idle(seen): return [0.0]")
    arguments = ("--certificate", certificate_file, "--plant=rig:Rig", "--learner=rig:idle")
    fleet = Operator(shell, *arguments)
    fleet.status(lambda status: status["guaranteed"])
    assert {"safemesh_violations_total 0", "safemesh_guaranteed 1"} <= set(fleet.metrics())

    (shell.folder / "knock").touch()
    fleet.wait_for_log("LIMIT BROKEN at step")
    fleet.status(lambda status: status["violations"] and status["guaranteed_now"])
    status, out, _ = command("status", "out", "--check", "--json")
    assert (status, json.loads(out)["violations"], json.loads(out)["guaranteed"]) == (1, 1, False)
    status, out, _ = command("status", "out")
    assert status == 0 and "LIMITS BROKEN 1 time(s)" in out and "m1: the state breaks" in out
    assert {"safemesh_violations_total 1", "safemesh_guaranteed 0"} <= set(fleet.metrics())
    wait_for(lambda: load_run(fleet.out).summary["violations"], "the folder")

    os.kill(pid := shell.fleet()["m2"], signal.SIGSTOP)
    fleet.status(lambda status: any("m2 is silent" in trouble for trouble in status["troubles"]))
    fleet.wait_for_log("m2 is silent")
    own = [line for line in fleet.metrics() if '_up{process="m2"' in line]
    assert len(own) == 5 and all(line.endswith(" 0") for line in own)
    os.kill(pid, signal.SIGCONT)
    fleet.wait_for_steps(3)

    summary = fleet.stop()
    before, after = summary["guaranteed_spans"]
    assert summary["complete"] and after["first_step"] == before["last_step"] + 3


def test_a_learner_and_keys_change_with_no_restart(shell, certificate_file, command):
    fleet = Operator(shell, "--certificate", certificate_file, "--plant=nominal")
    bundles = Path(fleet.status(lambda status: status["guaranteed"])["bundles"])
    processes = shell.fleet()
    (shell.folder / "broken.py").write_text("import missing_package\ndef act(seen): ...")
    (shell.folder / "gentle.py").write_text("def act(seen): return [0.015625]")
    assert command("change", "out", "m2", "--learner=broken:act")[0] == 0
    fleet.wait_for_log("the new learner was refused")
    assert command("change", "out", "m2", "--learner=gentle:act")[0] == 0
    fleet.wait_for_log("m2: the learner is now ./gentle.py:act")

    def secrets():
        return {json.loads(path.read_text())["secret"] for path in bundles.glob("*/keys.json")}

    for process in ("m1", "plant"):
        before = secrets()
        assert command("change", "out", process, "--new-key")[0] == 0
        assert len(secrets() - before) == 1
    fleet.wait_for_log("plant took up its new key")
    fleet.wait_for_steps(100)
    assert shell.fleet() == processes and fleet.stop()["guaranteed"]
    last = read_lines(fleet.out / "trace.jsonl")[-3:]
    assert [line["proposed"] == [0.015625] for line in last] == [False, True, False]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--keep=5"], "--keep needs --forever"),
        (["--forever", "--steps=5"], "not both"),
        (["--forever", "--keep=0"], "at least 1"),
    ],
)
def test_flags_that_contradict_each_other_are_refused(command, arguments, words):
    status, _, err = command("run", examples.EXAMPLES / "chain3.toml", "--out=out", *arguments)
    assert status == 2 and words in err

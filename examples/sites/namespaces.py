"""power4 with each site in a network namespace of its own, through four kinds of trouble.

    sudo .venv/bin/python examples/sites/namespaces.py FOLDER

It needs root and iproute2. Sites reach each other over one bridge, and each reaches its device over
a link of its own. No namespace has a way out. FOLDER gets the deployment, logs and verdict.json.
"""

import json
import os
import re
import secrets
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

HERE = Path(__file__).absolute().parent
AREAS = ("area1", "area2", "area3", "area4")
HOSTS = {name: f"192.0.2.{k}" for k, name in enumerate((*AREAS, "desk"), 1)}
PASSED = ("accepted", "clipped", "blended")
STEPS_OF_TROUBLE = 8
PATIENCE_S = 240

# Namespaces share the kernel's clock of the day, so area4's Python reads it through this.
SETTABLE_CLOCK = """
import os, pathlib, time
offset, true_time = pathlib.Path(os.environ["CLOCK_OFFSET"]), time.time
time.time = lambda: true_time() + float(offset.read_text())
"""


class Rig:
    """The namespaces, the devices and the deployed hosts. `cleanup` ends them all."""

    def __init__(self, folder: Path, cleanup: ExitStack) -> None:
        self.folder, self._cleanup = folder, cleanup
        self._switch = f"safemesh-{secrets.token_hex(4)}"
        self._wire()
        self._deploy()
        devices = [sys.executable, HERE / "devices.py", folder / "equipment.toml"]
        self._start("devices", self._switch, devices)
        (folder / "sitecustomize.py").write_text(SETTABLE_CLOCK)
        self.set_clock(0)
        clock = {"PYTHONPATH": str(folder), "CLOCK_OFFSET": str(folder / "offset")}
        self.runners = {
            host: self._start(
                host,
                f"{self._switch}-{host}",
                ["sh", folder / "fleet" / host / "start.sh"],
                clock if host == "area4" else {},
            )
            for host in HOSTS
        }

    def ip(self, command: str) -> None:
        subprocess.run(["ip", "-n", self._switch, *command.split()], check=True)

    def set_clock(self, offset_s: float) -> None:
        (self.folder / "offset.new").write_text(str(offset_s))
        (self.folder / "offset.new").replace(self.folder / "offset")

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def process_id(self, host: str, service: str) -> int:
        return int(re.findall(rf"{service} is process (\d+)", self.log(host))[-1])

    def steps(self, area: str) -> list[dict]:
        """From the site's own journal, which needs no coordinator."""
        state = self.folder / "fleet" / area / "state" / f"site-{area}"
        texts = [path.read_text() for path in sorted(state.glob("job-*/journal/*.jsonl"))]
        records = [json.loads(line) for text in texts for line in text.split("\n")[:-1]]
        return [data for kind, data in records if kind == "site"]

    def troubles(self) -> list[str]:
        return json.loads((self.folder / "fleet/desk/results/status.json").read_text())["troubles"]

    def _wire(self) -> None:
        for name in (self._switch, *(f"{self._switch}-{host}" for host in HOSTS)):
            subprocess.run(["ip", "netns", "add", name], check=True)
            self._cleanup.callback(subprocess.run, ["ip", "netns", "delete", name])
        self.ip("link add lan up type bridge")
        for k, (host, address) in enumerate(HOSTS.items()):
            inside = f"{self._switch}-{host}"
            self.ip(f"link add {host} up master lan type veth peer name lan netns {inside}")
            self.ip(f"link add device{k} up type veth peer name field netns {inside}")
            self.ip(f"address add 198.51.100.{4 * k + 1}/30 dev device{k}")
            commands = [f"address add {address}/24 dev lan"]
            commands += [f"address add 198.51.100.{4 * k + 2}/30 dev field"]
            for command in commands + [f"link set {link} up" for link in ("lo", "lan", "field")]:
                subprocess.run(["ip", "-n", inside, *command.split()], check=True)

    def _deploy(self) -> None:
        equipment, folder = (HERE / "equipment.toml").read_text(), self.folder
        for k in range(len(AREAS)):
            equipment = equipment.replace("127.0.0.1", f"198.51.100.{4 * k + 1}", 1)
        (folder / "equipment.toml").write_text(equipment)
        hosts = [{"name": area, "address": HOSTS[area], "agents": [area]} for area in AREAS]
        hosts += [{"name": "desk", "address": HOSTS["desk"], "coordinator": True}]
        (folder / "inventory.json").write_text(json.dumps({"hosts": hosts}))
        command = [sys.executable, "-m", "safemesh", "deploy", HERE / "power4.toml", "--forever"]
        command += ["--certificate", HERE / "certificate.json", "--learner", "push"]
        command += ["--equipment", folder / "equipment.toml", "--target", "hosts"]
        command += ["--inventory", folder / "inventory.json", "--out", folder / "fleet"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    def _start(self, name: str, namespace: str, command: list, more=None) -> subprocess.Popen:
        with (self.folder / f"{name}.log").open("w") as log:
            process = subprocess.Popen(
                ["ip", "netns", "exec", namespace, *command],
                env={**os.environ, "PYTHON": sys.executable, **(more or {})},
                stdout=log,
                stderr=log,
            )
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.terminate)
        return process


@contextmanager
def no_trouble(rig: Rig):
    yield


@contextmanager
def agent_killed(rig: Rig):
    rig.runners["area4"].send_signal(signal.SIGSTOP)  # or it would start the agent again at once
    try:
        os.kill(rig.process_id("area4", "agent-area4"), signal.SIGKILL)
        yield
    finally:
        rig.runners["area4"].send_signal(signal.SIGCONT)


@contextmanager
def site_cut_off(rig: Rig):
    rig.ip("link set area4 down")
    yield
    rig.ip("link set area4 up")


@contextmanager
def clock_off_by_half_a_period(rig: Rig):
    rig.set_clock(0.5)
    yield
    rig.set_clock(0)


@contextmanager
def coordinator_killed_for_good(rig: Rig):
    rig.runners["desk"].kill()
    os.kill(rig.process_id("desk", "coordinator"), signal.SIGKILL)
    yield


def wait_until(condition, what: str) -> None:
    give_up_at_s = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > give_up_at_s:
            sys.exit(f"waited in vain for {what}; see the logs")
        time.sleep(0.25)


def go_through(rig: Rig, trouble) -> dict:
    """What each site applied while the trouble lasted, and what the status said."""

    def reasons(area: str) -> Counter:
        return Counter(row["reason"] for row in rig.steps(area) if row["step"] >= first)

    def passed(area: str) -> int:
        return sum(reasons(area)[reason] for reason in PASSED)

    first = max([row["step"] + 1 for row in rig.steps("area1")], default=0)
    wait_until(lambda: all(map(passed, AREAS)), "every learner's input to pass")
    said = set()
    with trouble(rig):
        first = rig.steps("area1")[-1]["step"] + 3  # a step or two may be under way

        def has_lasted() -> bool:
            said.update(rig.troubles())
            return reasons("area4").total() >= STEPS_OF_TROUBLE and passed("area1") >= 3

        wait_until(has_lasted, "area1's learner to go on")
        return {"reasons": {area: reasons(area) for area in AREAS}, "status": sorted(said)}


def main(folder: Path) -> int:
    folder.mkdir(parents=True)
    troubles = [no_trouble, agent_killed, site_cut_off, clock_off_by_half_a_period]
    verdict = {}
    with ExitStack() as cleanup:
        rig = Rig(folder, cleanup)
        wait_until(lambda: (folder / "fleet/desk/results/status.json").exists(), "the coordinator")
        for trouble in (*troubles, coordinator_killed_for_good):
            verdict[trouble.__name__] = found = go_through(rig, trouble)
            print(f"{trouble.__name__.replace('_', ' ')}: inputs that passed")
            for area, reasons in found["reasons"].items():
                print(
                    f"  {area}: {sum(reasons[r] for r in PASSED)} of {reasons.total()}", flush=True
                )
        verdict["plant"] = plant = json.loads(rig.log("devices").split("\n")[-2])
        for runner in rig.runners.values():
            runner.terminate()
    (folder / "verdict.json").write_text(json.dumps(verdict, indent=2))
    print(f"The simulation's own state went {plant['states']:.0%} of the way to a limit.")
    return int(max(plant["states"], plant["inputs"]) > 1)


if __name__ == "__main__":
    if len(sys.argv) != 2 or Path(sys.argv[1]).exists():
        sys.exit(f"Name a new folder.\n\n{__doc__}")
    with suppress(KeyboardInterrupt):
        sys.exit(main(Path(sys.argv[1]).absolute()))

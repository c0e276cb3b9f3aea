"""`--target hosts`, on loopback and in network namespaces."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from support import images
from support.deployments import (
    CHAIN3,
    ENDLESS,
    LOOKAHEAD,
    OWN,
    Watcher,
    check_rejoined,
    check_safe_run,
    deploy,
    free_ports,
)
from support.fleets import SLOWEST_S, wait_for

HOSTS = {"rig": "192.0.2.11", "cabinet": "192.0.2.12", "desk": "192.0.2.13"}


@contextmanager
def started(folder, *prefix):
    """Runs a host's one command, with its output in FOLDER/log."""
    with (folder / "log").open("a") as log:
        runner = subprocess.Popen(
            [*prefix, "sh", folder / "start.sh"],
            env={**os.environ, "PYTHON": sys.executable},
            stdout=log,
            stderr=log,
        )
    try:
        yield runner
    finally:
        runner.terminate()
        runner.wait(SLOWEST_S)
        print((folder / "log").read_text())


def process_ids(folder, service):
    return [
        int(n) for n in re.findall(rf"{service} is process (\d+)", (folder / "log").read_text())
    ]


def test_one_command_runs_a_host_and_restarts_what_dies(lossy_certificate, tmp_path):
    host = {"name": "localhost", "agents": ["m1", "m2", "m3"], "port": free_ports(5)}
    (tmp_path / "hosts.json").write_text(json.dumps({"hosts": host}))
    out = tmp_path / "it's $HOME, 100%"
    options = ["--inventory", tmp_path / "hosts.json", "--certificate", lossy_certificate]
    options += ["--learner", f"{OWN / 'learner.py'}:Tracker", "--plant", f"{OWN / 'plant.py'}:Rig"]
    deploy(CHAIN3, "--target=hosts", "--out", out, "--steps=30", *options)
    folder = out / "localhost"
    with started(folder) as runner:
        [first] = wait_for(lambda: process_ids(folder, "agent-m2"), "the agent")
        os.kill(first, signal.SIGKILL)
        wait_for(lambda: "m1 is listening" in (folder / "log").read_text(), "another agent")
        os.kill(process_ids(folder, "agent-m1")[0], signal.SIGTERM)
        with started(folder) as second_runner:
            assert second_runner.wait(SLOWEST_S) == 2
        assert runner.wait(SLOWEST_S) == 0
    assert "are running already" in (folder / "log").read_text()
    assert len(process_ids(folder, "agent-m2")) == 2
    assert "agent-m1 ended with status 143; starting it again" in (folder / "log").read_text()
    summary, _ = check_safe_run(folder / "results")
    assert summary["complete"]
    assert (folder / "files" / "agent-m1" / "model.json").is_file()


@pytest.mark.system
def test_a_host_finds_a_lookahead_set_and_runs(tmp_path):
    host = {"name": "localhost", "agents": ["m1", "m2", "m3"], "port": free_ports(5)}
    (tmp_path / "hosts.json").write_text(json.dumps({"hosts": host}))
    options = ["--target=hosts", "--inventory", tmp_path / "hosts.json", *LOOKAHEAD]
    deploy(CHAIN3, "--out", tmp_path / "fleet", *options)
    with started(tmp_path / "fleet" / "localhost") as runner:
        assert runner.wait(SLOWEST_S) == 0
    summary, _ = check_safe_run(tmp_path / "fleet" / "localhost" / "results")
    assert summary["complete"] and summary["options"]["filter"] == "lookahead"


@pytest.fixture
def namespaces():
    """A namespace for each host, on a bridge in a fourth. None has a way out."""
    if os.getuid() != 0 or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("needs root, iproute2 and nftables")

    def ip(command):
        subprocess.run(["ip", *command.split()], check=True)

    switch = images.unique_name()
    names = {host: f"{switch}-{host}" for host in HOSTS}
    with ExitStack() as cleanup:
        for name in (switch, *names.values()):
            if not images.succeeds("ip", "netns", "add", name):
                pytest.skip("network namespaces cannot be made here")
            cleanup.callback(ip, f"netns delete {name}")
        ip(f"-n {switch} link add lan up type bridge")
        for host, name in names.items():
            ip(f"-n {switch} link add {host} up master lan type veth peer name eth0 netns {name}")
            ip(f"-n {name} address add {HOSTS[host]}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
            ip(f"-n {name} link set lo up")
        yield {host: ["ip", "netns", "exec", name] for host, name in names.items()}


def drop_packets(inside, percent):
    """In both directions, at one host. Returns how many the rules before these had dropped."""
    listing = subprocess.check_output([*inside, "nft", "list", "ruleset"], text=True)
    chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
    rules = f"""
        flush ruleset
        table inet faults {{
            chain arriving {{ type filter hook input priority 0; iif eth0 {chance} counter drop; }}
            chain leaving {{ type filter hook output priority 0; oif eth0 {chance} counter drop; }}
        }}"""
    subprocess.run([*inside, "nft", "-f", "-"], input=rules, text=True, check=True)
    return sum(map(int, re.findall(r"packets (\d+)", listing)))


@pytest.mark.system
def test_three_hosts_stay_safe_under_loss_a_partition_and_a_kill(namespaces, tmp_path):
    options = ["--inventory", OWN / "inventory.toml", "--sets=1", *ENDLESS]
    deploy(CHAIN3, "--target=hosts", "--out", tmp_path, *options)
    watcher = Watcher((tmp_path / "desk" / "results" / "status.json").read_text)
    with ExitStack() as hosts:
        runners = []
        for host in ("cabinet", "rig", "desk"):  # each finds the later ones absent
            runners.append(hosts.enter_context(started(tmp_path / host, *namespaces[host])))
            wait_for(lambda host=host: "listening" in (tmp_path / host / "log").read_text(), host)
        watcher.wait_until_inputs_pass()

        drop_packets(namespaces["cabinet"], 5)
        watcher.wait_for_steps(30)
        assert drop_packets(namespaces["cabinet"], 100) > 0
        watcher.wait_for_steps(20)
        assert drop_packets(namespaces["cabinet"], 2) > 0
        watcher.wait_until_inputs_pass()

        os.kill(process_ids(tmp_path / "desk", "agent-m3")[0], signal.SIGKILL)
        watcher.wait_for_steps(8)
        watcher.wait_until_inputs_pass()
    assert [runner.returncode for runner in runners] == [0, 0, 0]

    results = tmp_path / "desk" / "results"
    _, trace = check_safe_run(results)
    check_rejoined(trace, "m2")
    assert len(process_ids(tmp_path / "desk", "agent-m3")) == 2
    assert json.loads((results / "certificate.json").read_text())["synthesis"]["method"] == "admm"

"""Fleets in containers, on a real engine."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import urllib.request
from ipaddress import ip_address

import numpy as np
import pytest

from safemesh.launch.cli import app
from support import examples, images
from support.deployments import (
    AWKWARD_NAMES,
    CHAIN3,
    ENDLESS,
    LOOKAHEAD,
    OWN,
    SAMPLE,
    Watcher,
    check_rejoined,
    check_safe_run,
    deploy,
    free_ports,
    save_renamed_chain3,
)
from support.fleets import wait_for
from support.images import Compose, docker

pytestmark = pytest.mark.system

SERVICES = ["agent-m1", "agent-m2", "agent-m3", "plant", "coordinator"]
IS_ROOT = os.getuid() == 0
ORDINARY_USER = {"user": 54321, "group": 54321, "extra_groups": []} if IS_ROOT else {}


def give_to_ordinary_user(folder, bundles="bundles"):
    """As if a user with a umask of 077 had made the bundles."""
    for path in (folder, folder / bundles, *(folder / bundles).rglob("*")):
        path.chmod(0o700)
        if IS_ROOT:
            os.chown(path, ORDINARY_USER["user"], ORDINARY_USER["group"])


def volume_files(container):
    archive = subprocess.check_output(["docker", "cp", f"{container['Id']}:/state", "-"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        return {each.name: files.extractfile(each).read() for each in files if each.isfile()}


def test_the_root_compose_file_does_the_whole_job_twice(image, tmp_path):
    clone, name = images.fresh_clone(tmp_path), images.unique_name()
    give_to_ordinary_user(clone, "examples/deployment/bundles")
    results, log = clone / "results", ""
    try:
        with Compose(clone, name) as compose:
            log = compose("up", "--no-color")
            assert compose.exit_statuses() == dict.fromkeys(["first-start", *SERVICES], 0)
            summary, trace = check_safe_run(results)
            first = {file: (results / file).read_bytes() for file in ("trace.jsonl", "report.html")}
            certificate = json.loads((results / "certificate.json").read_text())
            containers = compose.containers()
            volumes = {service: volume_files(containers[service]) for service in SERVICES}
            second_log = compose("up", "--no-color")
            assert set(compose.exit_statuses().values()) == {0}
            later_volume = volume_files(compose.containers()["agent-m2"])
    finally:
        images.remove_built(name, log)

    assert (certificate["synthesis"]["method"], len(certificate["sets"])) == ("admm", 10)
    assert summary["complete"] and summary["steps"] == 200
    assert min(summary["reasons"]["accepted"], summary["reasons"]["backup"]) > 0.1 * len(trace)
    for service in SERVICES:
        container, volume = containers[service], volumes[service]
        assert (container["Config"]["User"], container["RestartCount"]) == ("10001:10001", 0)
        mounts = {mount["Destination"] for mount in container["Mounts"]}
        assert mounts == ({"/state", "/results"} if service == "coordinator" else {"/state"})
        secret = json.loads(volume["state/bundle/keys.secret"])["secret"]
        others = [b"".join(volumes[other].values()) for other in SERVICES if other != service]
        assert secret not in log and not any(secret.encode() in other for other in others)

    assert "synthesis" in log.partition("Attaching to")[2]
    checkpoints = {file: data for file, data in volumes["agent-m2"].items() if "checkpoint" in file}
    assert checkpoints and checkpoints.items() <= later_volume.items()
    assert "kept the keys" in second_log and "moved the earlier run" in second_log
    assert {file: (results / "earlier" / "1" / file).read_bytes() for file in first} == first
    assert (results / "trace.jsonl").read_bytes() == first["trace.jsonl"]
    subprocess.run(["rm", "-rf", "results"], cwd=clone, check=True, **ORDINARY_USER)


def test_containers_find_a_lookahead_set_and_run(image, tmp_path):
    deploy(CHAIN3, "--out", tmp_path / "fleet", *LOOKAHEAD)
    with Compose(tmp_path / "fleet", image) as compose:
        compose("up", "--no-color")
    summary, _ = check_safe_run(tmp_path / "fleet" / "results")
    assert summary["complete"] and summary["options"]["filter"] == "lookahead"


def test_the_image_has_what_numpy_needs_and_a_health_check_that_needs_only_python(image):
    [_, *check] = json.loads(docker("inspect", image))[0]["Config"]["Healthcheck"]["Test"]
    run = ["run", "--rm", "--network=none", image, "sh", "-c"]
    docker(*run, "ls /opt/safemesh/lib/*/site-packages/numpy/_core/tests")
    script = 'touch -d "$0" /state/health; PATH=/opt/safemesh/bin; "$@"; echo $?'
    assert [docker(*run, script, age, *check) for age in ("now", "40 seconds ago")] == ["0", "1"]


def test_a_killed_container_and_a_disconnected_one_rejoin(image, lossy_certificate, tmp_path):
    out, port = tmp_path / "fleet", free_ports(1)
    deploy(CHAIN3, "--out", out, "--certificate", lossy_certificate, "--metrics", port, *ENDLESS)
    watcher = Watcher((out / "results" / "status.json").read_text)
    with Compose(out, image) as compose:
        compose("up", "--detach")
        watcher.wait_until_inputs_pass()
        containers = compose.containers()
        m1, m3 = containers["agent-m1"]["Id"], containers["agent-m3"]["Id"]
        [(network, before)] = containers["agent-m3"]["NetworkSettings"]["Networks"].items()

        docker("kill", m1)
        docker("network", "disconnect", network, m3)
        watcher.wait_for_steps(12)
        # They take each other's addresses, since the engine hands out the lowest that is free.
        returns = [("start", m1), ("network", "connect", "--alias=agent-m3", network, m3)]
        m1_address = containers["agent-m1"]["NetworkSettings"]["Networks"][network]["IPAddress"]
        is_m1_lower = ip_address(m1_address) < ip_address(before["IPAddress"])
        for command in reversed(returns) if is_m1_lower else returns:
            docker(*command)
        watcher.wait_for_steps(4)
        watcher.wait_until_inputs_pass()
        after = compose.containers()["agent-m3"]["NetworkSettings"]["Networks"][network]
        assert after["IPAddress"] != before["IPAddress"]

        if IS_ROOT:  # `docker kill` turns the restart policy off, and a crash does not
            os.kill(containers["coordinator"]["State"]["Pid"], signal.SIGKILL)
            wait_for(lambda: compose.containers()["coordinator"]["RestartCount"], "the restart")
            watcher.wait_for_steps(4)

        for change in (["m2", "--learner=random"], ["m3", "--new-key"]):
            app(["change", str(out), *change], standalone_mode=False)
        assert "made 1 secret key" in compose("run", "--rm", "-T", "first-start")
        for words in ("the learner is now random", "m3 took up its new key"):
            wait_for(lambda words=words: words in compose("logs", "agent-m2", "agent-m3"), words)
        watcher.wait_until_inputs_pass()
        assert (
            compose.containers()["agent-m2"]["State"]["Pid"]
            == containers["agent-m2"]["State"]["Pid"]
        )

        def health():
            states = (compose.containers()[service]["State"] for service in SERVICES)
            return {state["Health"]["Status"] for state in states}

        wait_for(lambda: health() == {"healthy"}, "the health checks")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/metrics", timeout=60) as answer:
            assert b'"m2"' in answer.read()
        compose("stop")
        # None needed the SIGKILL, and after a reboot `on-failure` would start each again.
        assert compose.exit_statuses() == {"first-start": 0} | dict.fromkeys(SERVICES, 143)

    _, trace = check_safe_run(out / "results")
    check_rejoined(trace, "m1")
    check_rejoined(trace, "m3")


def test_a_wheels_user_deploys_their_own_learner_and_plant(image, lossy_certificate, tmp_path):
    for file in (CHAIN3, OWN / "learner.py", OWN / "plant.py"):
        shutil.copy(file, tmp_path)
    # The image has safemesh from a wheel, and no checkout.
    run = ["run", "--rm", "--network=none", f"--user={os.getuid()}", f"-v{tmp_path}:/w", "-w/w"]
    options = ["--learner=learner:Tracker", "--plant=plant:Rig", "--certificate=lossy.json"]
    docker(
        *run,
        image,
        "sh",
        "-c",
        'umask 022; safemesh deploy chain3.toml -o fleet "$@"',
        "sh",
        *options,
    )
    out = tmp_path / "fleet"
    shutil.copytree(images.wheels(), out / "image" / "wheels")
    with images.built_image(out / "image") as own_image, Compose(out, own_image) as compose:
        compose("up")
        assert set(compose.exit_statuses().values()) == {0}
    summary, _ = check_safe_run(out / "results")
    assert summary["final_state"][::2] == pytest.approx([0.1] * 3, abs=0.01)
    learned = json.loads((out / "files" / "agent-m2" / "model.json").read_text())
    assert np.allclose(learned["B"], examples.network("chain3").agents["m2"].B[0], atol=0.005)


def test_a_learner_on_the_host_reaches_agents_with_awkward_names(image, tmp_path):
    python = shutil.which("python3", path=os.defpath) if IS_ROOT else sys.executable
    if python is None:
        pytest.skip("needs a python3 that an ordinary user may run")
    out, network = tmp_path / "fleet", save_renamed_chain3(tmp_path / "n.json", AWKWARD_NAMES)
    deploy(network, "--out", out, "--learner=socket://files", "--sets=1", "--steps=50")
    give_to_ordinary_user(out)
    with Compose(out, image) as compose:
        compose("up", "--detach")
        with (OWN / "external_learner.py").open() as script:
            learner = subprocess.run(
                [python, "-", "files"],
                stdin=script,
                cwd=out,
                capture_output=True,
                timeout=600,
                **ORDINARY_USER,
            )
        wait_for(lambda: set(compose.exit_statuses().values()) == {0}, "the fleet to end")
    assert learner.stdout.decode().count("after 50 lessons") == 3, learner.stderr
    summary, trace = check_safe_run(out / "results")
    assert [line["agent"] for line in trace[:3]] == AWKWARD_NAMES
    assert "invalid" not in summary["reasons"]


def test_a_deployment_of_format_1_runs_on_this_image(image, tmp_path):
    out = shutil.copytree(SAMPLE, tmp_path / "fleet")
    (out / "image").mkdir()  # the sample leaves out its copy of the source
    with Compose(out, image) as compose:
        compose("up", "--no-build")
    summary, _ = check_safe_run(out / "results")
    assert summary["complete"]

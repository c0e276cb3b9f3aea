"""The stack on a swarm of one node."""

import json
import os
import subprocess
import time
from contextlib import contextmanager

import pytest

from support import images
from support.deployments import CHAIN3, check_safe_run, deploy
from support.fleets import wait_for
from support.images import docker, succeeds

pytestmark = pytest.mark.system


@pytest.fixture
def node(image):
    """The host name of a swarm's only node. A swarm that was there before is left alone."""
    if docker("info", "--format={{.Swarm.LocalNodeState}}") != "inactive":
        pytest.skip("the engine is part of a swarm that this test did not make")
    had_bridge = succeeds("docker", "network", "inspect", "docker_gwbridge")
    docker("swarm", "init", "--advertise-addr=127.0.0.1", "--listen-addr=127.0.0.1")
    try:
        yield docker("node", "inspect", "self", "--format={{.Description.Hostname}}")
    finally:
        docker("swarm", "leave", "--force")
        if not had_bridge:
            succeeds("docker", "network", "rm", "docker_gwbridge")


@contextmanager
def deployed(folder, image):
    stack = images.unique_name()
    own = f"--filter=label=com.docker.stack.namespace={stack}"
    try:
        command = ["docker", "stack", "deploy", "--resolve-image=never", "-c", "stack.yml", stack]
        variables = {**os.environ, "SAFEMESH_IMAGE": image}
        subprocess.run(command, cwd=folder, env=variables, check=True, timeout=300)
        yield stack
    finally:
        for container in docker("ps", "-aq", own).split():
            subprocess.run(["docker", "logs", "--tail=20", container])
        succeeds("docker", "stack", "rm", stack)
        wait_for(lambda: time.sleep(0.5) or not docker("ps", "-aq", own), "the containers to go")
        succeeds("docker", "volume", "rm", *docker("volume", "ls", "-q", own).split())


@pytest.mark.parametrize("kind", ["--sets=1", "--filter=lookahead"])
def test_the_stack_synthesises_and_runs(kind, image, node, tmp_path):
    inventory = tmp_path / "inventory.json"
    inventory.write_text(json.dumps({"hosts": [{"name": node, "agents": ["m1", "m2", "m3"]}]}))
    out = tmp_path / "fleet"
    options = [kind, "--learner=push", "--plant=worst", "--inventory", inventory]
    deploy(CHAIN3, "--target=swarm", "--out", out, *options)

    with deployed(out, image) as stack:

        def states():
            time.sleep(1)
            tasks = docker("stack", "ps", stack, "--format={{.CurrentState}}").splitlines()
            return [task.split()[0] for task in tasks]

        wait_for(lambda: (now := states()) == ["Complete"] * 5 or "Failed" in now, "the tasks")
        assert states() == ["Complete"] * 5
        task = json.loads(docker("service", "inspect", f"{stack}_agent-m1"))[0]["Spec"]
        coordinator = docker("ps", "-aq", f"--filter=name={stack}_coordinator")
        docker("cp", f"{coordinator}:/results", tmp_path)

    assert task["TaskTemplate"]["Placement"]["Constraints"] == [f"node.hostname == {node}"]
    [secret] = task["TaskTemplate"]["ContainerSpec"]["Secrets"]
    assert secret["SecretName"].startswith(f"{stack}_agent-m1.")
    summary, _ = check_safe_run(tmp_path / "results")
    assert summary["complete"] and summary["reasons"]["accepted"] > 0

"""What `safemesh deploy` writes, with no engine."""

import json
import os
import re
import shutil
import stat
import subprocess
import tomllib
from ipaddress import ip_network
from pathlib import Path

import pytest

from safemesh.agent.labels import label
from safemesh.errors import InputError
from safemesh.launch.deploy import containers, first_start
from safemesh.launch.deploy.changes import Fleet
from safemesh.launch.jobs.bundle import Bundle
from safemesh.launch.node.roles import whole_problem
from safemesh.model import AgentModel
from safemesh.protocol.transport.keys import KeyRing
from support import examples, images
from support.deployments import (
    AWKWARD_NAMES,
    CHAIN3,
    OWN,
    SAMPLE,
    deploy,
    save_renamed_chain3,
    tree,
)

INVENTORY = OWN / "inventory.toml"


def rings(folder):
    return {path.parent.name: KeyRing.load(path) for path in folder.rglob("keys.secret")}


def test_the_root_compose_file_is_the_output_of_deploy(tmp_path):
    shutil.copy(examples.ROOT / "pyproject.toml", tmp_path)
    deploy(CHAIN3, "--learner", "push", "--plant", "worst", "--out", tmp_path)
    written = tree(tmp_path)
    assert {"docker-compose.yml", "Dockerfile", "examples/deployment/.deployment.json"} <= set(
        written
    )
    assert not (tmp_path / "bundles").exists()
    stale = [name for name in written if (examples.ROOT / name).read_bytes() != written[name]]
    assert not stale, "run: make deployment"


def test_a_host_gets_no_other_agents_model_or_secret(lossy_certificate, tmp_path):
    out = tmp_path / "fleet"
    options = ["--inventory", INVENTORY, "--certificate", lossy_certificate]
    deploy(CHAIN3, "--target=hosts", "--out", out, *options)
    keys, cabinet = rings(out), tree(out / "cabinet")
    assert [name for name in cabinet if name.endswith(".json")] == ["bundles/agent-m2/bundle.json"]
    assert Bundle.load(out / "cabinet/bundles/agent-m2").contents["model"]["name"] == "m2"
    assert set(keys["agent-m1"].peers) == {"m2", "plant", "coordinator"}
    assert keys["agent-m1"].peers["m2"] == keys["agent-m2"].public
    m1 = (out / "rig/bundles/agent-m1/bundle.json").read_text()
    assert "m3" not in m1 and "k2_3" not in m1
    for service, ring in keys.items():
        [holder] = [name for name, data in tree(out).items() if ring.secret.encode() in data]
        assert holder.endswith(f"{service}/keys.secret")
        assert stat.S_IMODE((out / holder).stat().st_mode) == 0o600


@pytest.mark.parametrize("target", ["compose", "swarm", "hosts"])
def test_no_secret_reaches_git_the_image_or_the_terminal(target, tmp_path):
    printed = deploy(CHAIN3, "--target", target, "--out", tmp_path)
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    listing = ["git", "-C", tmp_path, "ls-files", "--others", "--exclude-standard"]
    public = [tmp_path / name for name in subprocess.check_output(listing, text=True).splitlines()]
    seen = printed.encode() + b"".join(path.read_bytes() for path in public)
    assert len(rings(tmp_path)) == (0 if target == "compose" else 5)
    assert b'"fingerprint"' in seen and not list(tmp_path.glob("image/**/*.secret"))
    assert not any(ring.secret.encode() in seen for ring in rings(tmp_path).values())


def test_labels_are_distinct_host_names():
    names = ["m1", "M1", "m 1", "m-1", "m_1", "é", "e", "日本", "中国", "..", "-", "1", "x" * 99]
    names += ["x" * 100, label("M1"), *AWKWARD_NAMES]
    assert len({label(name) for name in names}) == len(names)
    assert all(re.fullmatch(r"[a-z]([a-z0-9-]{0,27}[a-z0-9])?", label(name)) for name in names)


@pytest.mark.parametrize("target", ["compose", "swarm"])
def test_compose_reads_the_file_whatever_the_agents_are_called(target, tmp_path):
    network = save_renamed_chain3(tmp_path / "$x.json", AWKWARD_NAMES)
    options = ["--learner", f"{OWN / 'learner.py'}:Tracker", "--metrics=0.0.0.0:9100"]
    deploy(network, "--target", target, "--out", tmp_path / "fleet", *options)
    file = tmp_path / "fleet" / ("stack.yml" if target == "swarm" else "docker-compose.yml")
    command = [*images.compose_command(), "--file", file, "config", "--services"]
    services = set(subprocess.check_output(command, text=True).split()) - {"first-start"}
    names = {Bundle.load(file.parent / "bundles" / service).name for service in services}
    assert names == {*AWKWARD_NAMES, "plant", "coordinator"}
    peers = Bundle.load(file.parent / "bundles" / "plant").peers
    assert {address.partition(":")[0] for address in peers.values()} == services - {"plant"}


def test_compose_builds_the_image_only_if_it_is_missing(tmp_path):
    deploy(CHAIN3, "--out", tmp_path)
    text = (tmp_path / "docker-compose.yml").read_text()
    assert "build:" in text and set(re.findall(r"pull_policy: (\w+)", text)) == {"never"}


def test_a_swarm_ties_each_task_to_one_node_and_has_addresses_for_all(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "_MOST_IN_DEFAULT_SUBNET", 4)
    monkeypatch.setenv("SAFEMESH_NODE", "second")
    deploy(CHAIN3, "--target=swarm", "--metrics=0.0.0.0:9100", "--out", tmp_path)
    command = [*images.compose_command(), "--file", tmp_path / "stack.yml", "config"]
    text = subprocess.check_output(command, text=True)
    assert re.findall(r"node\.\w+ == \S+", text) == ["node.hostname == second"] * 5
    fleet, outside = map(ip_network, re.findall(r"subnet: (\S+)", text))
    assert fleet.num_addresses > 2 * 4098 and not fleet.overlaps(outside)


def test_paths_in_the_inventory_stay_text(tmp_path):
    odd = tmp_path / """a "b" 'c' $HOME %h \\n"""
    odd.mkdir()
    (odd / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$0"\n')
    (odd / "python").chmod(0o755)
    host = {
        "name": "a",
        "agents": ["m1", "m2", "m3"],
        "folder": str(odd),
        "python": f"{odd}/python",
    }
    (tmp_path / "i.json").write_text(json.dumps({"hosts": [host]}))
    deploy(CHAIN3, "--target=hosts", "--inventory", tmp_path / "i.json", "--out", tmp_path / "out")
    started = subprocess.check_output([tmp_path / "out/a/start.sh"], env={"PATH": os.defpath})
    assert started.decode() == f"{odd}/python\n"
    unit = tmp_path / "out/a/safemesh-chain3.service"
    assert f"""{tmp_path}/a \\"b\\" 'c' $$HOME %%h \\\\n/start.sh"\n""" in unit.read_text()
    if shutil.which("systemd-analyze"):
        verdict = subprocess.run(
            ["systemd-analyze", "verify", unit], capture_output=True, text=True
        )
        assert unit.name not in verdict.stdout + verdict.stderr


def test_deploying_again_keeps_keys_results_and_edits(tmp_path):
    out = tmp_path / "fleet"
    deploy(CHAIN3, "--target=hosts", "--inventory", INVENTORY, "--out", out)
    keys = rings(out)
    (out / "desk/results").mkdir()
    (out / "desk/results/trace.jsonl").write_text("mine")
    (out / "desk/start.sh").write_text("my own way")
    hosts = [{"name": "desk", "agents": ["m1", "m2", "m3"]}]
    (tmp_path / "i.json").write_text(json.dumps({"hosts": hosts}))

    printed = deploy(CHAIN3, "--target=hosts", "--inventory", tmp_path / "i.json", "--out", out)

    assert rings(out / "desk") == keys
    assert sorted(path.name for path in out.iterdir()) == [".deployment.json", "desk"]
    assert (out / "desk/results/trace.jsonl").read_text() == "mine"
    assert (out / "desk/start.edited-1.sh").read_text() == "my own way"
    assert "start.edited-1.sh" in printed


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "did not write it"),
        (["--inventory", INVENTORY], "one machine"),
        (["--learner=nowhere.py:f"], "no file"),
        (["--learner=no_such_module:f"], "no module no_such_module"),
        ([f"--learner={OWN / 'learner.py'}:Trakcer"], "defines no Trakcer"),
        (["--include=nowhere"], "no such file"),
        (["--requirements=nowhere"], "no such file"),
        (["--metrics=example:9100"], "IP address"),
        (["--target=swarm", "--metrics=9100"], "every interface"),
    ],
)
def test_bad_input_changes_nothing(options, cause, tmp_path):
    (tmp_path / "docker-compose.yml").write_text("mine")
    with pytest.raises(InputError, match=cause):
        deploy(CHAIN3, "--out", tmp_path, *options)
    assert tree(tmp_path) == {"docker-compose.yml": b"mine"}


def test_the_users_files_arrive_and_are_not_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "brain/__init__.py": "",
        "brain/policy.py": "import helper, torch\ndef act(observation): ...",
        "brain/.env": "PASSWORD=1",
        "helper.py": "raise SystemExit",
        "lab/rig.py": "from wiring import Rig",
        "lab/wiring.py": "class Rig: ...",
        "data/weights.npz": "1",
        "unrelated.py": "",
    }
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    Path("needs.txt").write_text("torch\r\n", encoding="utf-16")
    options = ["--learner=brain.policy:act", "--plant=lab/rig.py:Rig", "--include=data/weights.npz"]

    def image_name():
        deploy(CHAIN3, "--out=fleet", "--requirements=needs.txt", *options)
        return re.search(r"safemesh:\w+", Path("fleet/docker-compose.yml").read_text())[0]

    first = image_name()
    carried = {"brain/__init__.py", "brain/policy.py", "helper.py", "data/weights.npz"}
    assert set(tree(Path("fleet/image/modules"))) == carried | {"rig.py", "wiring.py"}
    assert Path("fleet/image/requirements.txt").read_bytes() == b"torch\n"
    assert Bundle.load(Path("fleet/bundles/plant")).run.plant == "./rig.py:Rig"
    assert image_name() == first
    Path("helper.py").write_text("")
    assert image_name() != first


def test_the_image_is_built_from_all_of_the_installed_package(tmp_path):
    deploy(CHAIN3, "--out", tmp_path)
    copy, original = (
        tomllib.loads((folder / "pyproject.toml").read_text())
        for folder in (tmp_path / "image", examples.ROOT)
    )
    assert set(copy["project"]["dependencies"]) == set(original["project"]["dependencies"])
    packages = (project["tool"]["setuptools"]["packages"] for project in (copy, original))
    assert set(next(packages)) == set(next(packages))


def test_a_bundle_too_large_for_a_swarm_comes_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "_CONFIG_BYTES", 100)
    deploy(CHAIN3, "--target=swarm", "--out", tmp_path)
    parts = sorted((tmp_path / "bundles" / "plant").glob("bundle.json*"))
    assert len(parts) > 10 and all(part.stat().st_size <= 100 for part in parts)
    assert json.loads(b"".join(part.read_bytes() for part in parts))["name"] == "plant"
    assert all(f"target: /bundle/{p.name}" in (tmp_path / "stack.yml").read_text() for p in parts)


def test_a_deployment_of_format_1_still_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "chown", lambda *_, **__: None)  # which only root may
    for bundle in (SAMPLE / "bundles").iterdir():
        (tmp_path / bundle.name).mkdir()
    assert first_start.hand_out_bundles(SAMPLE, tmp_path) == 5
    assert first_start.hand_out_bundles(SAMPLE, tmp_path) == 0
    network, certificate = whole_problem(Bundle.load(tmp_path / "plant" / "bundle"))
    agent = Bundle.load(tmp_path / "agent-m2" / "bundle")
    assert agent.fingerprint == network.fingerprint
    assert agent.contents["share"] == certificate.share("m2").to_plain()
    assert AgentModel.from_plain(agent.contents["model"]).neighbours == ("m1", "m3")


def test_a_new_key_for_one_process_changes_the_files_of_its_peers_alone(tmp_path):
    deploy(CHAIN3, "--target=hosts", "--inventory", INVENTORY, "--out", tmp_path)
    before = rings(tmp_path)
    Fleet(tmp_path).rotate_key("m1")
    after = rings(tmp_path)
    assert [name for name in after if after[name].secret != before[name].secret] == ["agent-m1"]
    assert after["agent-m3"] == before["agent-m3"]
    assert after["agent-m2"].peers["m1"] == after["agent-m1"].public
    again = deploy(CHAIN3, "--target=hosts", "--inventory", INVENTORY, "--out", tmp_path)
    assert "edited" not in again and rings(tmp_path) == after


def test_compose_hands_a_change_to_one_volume_and_a_new_deployment_undoes_it(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "chown", lambda *_, **__: None)  # which only root may
    out, volumes = tmp_path / "fleet", tmp_path / "volumes"
    deploy(CHAIN3, "--out", out)
    run_id = Bundle.load(out / "bundles" / "plant").run_id
    for bundle in (out / "bundles").iterdir():
        (volumes / bundle.name).mkdir(parents=True)
    assert first_start.hand_out_bundles(out, volumes) == 5
    Fleet(out).replace_learner("m2", b"{}")
    Fleet(out).rotate_key("m3")
    assert [first_start.hand_out_bundles(out, volumes) for _ in range(2)] == [1, 0]
    assert [path.parts[-3] for path in volumes.rglob("learner.json")] == ["agent-m2"]
    deploy(CHAIN3, "--out", out, "--learner=push")
    assert first_start.hand_out_bundles(out, volumes) == 0
    assert not list(volumes.rglob("learner.json"))
    assert Bundle.load(out / "bundles" / "plant").run_id == run_id  # so agents may change in turn


def test_a_folder_of_format_1_is_renewed_and_a_later_one_refused(tmp_path):
    out = shutil.copytree(SAMPLE, tmp_path / "fleet")
    with pytest.raises(InputError, match="holds a deployment for compose"):
        deploy(CHAIN3, "--out", out, "--target=swarm")
    assert "edited" not in deploy(CHAIN3, "--out", out)
    assert Bundle.load(out / "bundles" / "plant").contents["certificate"] is None
    (out / ".deployment.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="upgrade safemesh"):
        deploy(CHAIN3, "--out", out)

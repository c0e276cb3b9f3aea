"""Sites as processes: under `run`, in each deployment's files, and in network namespaces."""

import json
import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from safemesh import InputError
from safemesh.launch.equipment.file import EquipmentFile, load_equipment_file
from safemesh.launch.jobs.bundle import Bundle
from support import examples, images, manual
from support.deployments import CHAIN3, deploy
from support.fleets import SLOWEST_S, read_lines
from support.sites import EXAMPLE, PASSED

pytestmark = pytest.mark.filterwarnings("ignore::safemesh.InputWarning")


@pytest.fixture
def rig(tmp_path, monkeypatch):
    """chain3 on the manual's driver, with a lossy certificate."""
    monkeypatch.chdir(tmp_path)
    [code] = manual.blocks("equipment.md", "python")
    (tmp_path / "rig.py").write_text(code)
    examples.certificate("chain3", 1, "product", "lossy").save(tmp_path / "chain3.json")
    own = {"driver": "rig:Rig", "states": {"position": 0, "velocity": 1}, "inputs": {"force": 2}}
    return {"m1": own, "m2": own, "m3": own}


def options(agents, folder):
    (folder / "e.json").write_text(json.dumps({"skew": 0.02, "agents": agents}))
    return ["--equipment", "e.json", "--certificate", "chain3.json"]


@pytest.mark.parametrize("target", ["compose", "swarm", "hosts"])
def test_each_target_has_a_site_for_each_agent_and_no_secret(target, rig, tmp_path, monkeypatch):
    monkeypatch.setenv("RIG_PASSWORD", "hunter2")
    [text] = manual.blocks("equipment.md", "toml")
    agents = rig | tomllib.loads(text)["agents"]
    agents["m2"] |= {"username": "site", "password_env": "RIG_PASSWORD"}
    deploy(CHAIN3, "--target", target, "--out", "fleet", *options(agents, tmp_path))
    files = [path for path in (tmp_path / "fleet").rglob("*") if path.is_file()]
    bundles = {p.parent.name: Bundle.load(p.parent) for p in files if p.name == "bundle.json"}
    assert len(bundles) == 7 and "plant" not in bundles
    assert set(bundles["site-m1"].peers) == {"m1", "site:m2", "coordinator"}
    own = EquipmentFile.from_plain(
        bundles["site-m3"].contents["equipment"], examples.network("chain3")
    )
    assert {name: wiring.driver for name, wiring in own.agents.items()} == {"m3": "./rig.py:Rig"}
    [needs] = [path.read_text() for path in files if path.name == "requirements.txt"]
    assert "pymodbus" in needs and "asyncua" in needs and "rig.py" in [p.name for p in files]
    assert not [path for path in files if b"hunter2" in path.read_bytes()]
    if target != "hosts":
        [text] = [
            path.read_text()
            for path in files
            if path.parent.name == "fleet" and path.suffix == ".yml"
        ]
        assert text.count('environment: ["RIG_PASSWORD"]') == 1
        agents["m1"]["address"] = "localhost:502"
        with pytest.raises(InputError, match="loopback is the container itself"):
            deploy(CHAIN3, "--target", target, "--out", "other", *options(agents, tmp_path))


def test_a_file_of_format_1_opens():
    equipment = load_equipment_file(examples.ROOT / "tests/samples/format1/equipment.toml", None)
    assert equipment.agents["area3"].inputs["ref_power"].span == pytest.approx((-3.2768, 3.2767))


@pytest.mark.system
def test_run_joins_the_sites_steps_after_a_killed_coordinator(rig, tmp_path):
    faults = [{"kind": "kill", "process": "coordinator", "from_step": 10}]
    (tmp_path / "faults.json").write_text(json.dumps({"faults": faults}))
    command = [sys.executable, "-m", "safemesh", "run", CHAIN3, "-o", "out", "--steps=60"]
    command += ["--faults=faults.json", "--patience=120", *options(rig, tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * SLOWEST_S)
    assert "will not be guaranteed" in done.stderr and "NOT GUARANTEED" in done.stdout, done.stderr
    trace = read_lines(tmp_path / "out/trace.jsonl")
    assert trace[-1]["step"] >= 50 and PASSED & {line["reason"] for line in trace}


@pytest.mark.system
def test_the_example_keeps_every_limit_through_each_trouble(tmp_path):
    name = images.unique_name()
    if os.getuid() or not shutil.which("ip") or not images.succeeds("ip", "netns", "add", name):
        pytest.skip("needs root, iproute2 and network namespaces")
    subprocess.run(["ip", "netns", "delete", name], check=True)
    subprocess.run([sys.executable, EXAMPLE / "namespaces.py", tmp_path / "rig"], check=True)
    verdict = json.loads((tmp_path / "rig/verdict.json").read_text())
    plant = verdict.pop("plant")
    assert 0.2 < plant["states"] <= 1 and 0.99 < plant["inputs"] <= 1
    for trouble, said in (
        ("agent_killed", "area4 is silent"),
        ("site_cut_off", "site:area4 is silent"),
        ("clock_off_by_half_a_period", "past the skew of 10 ms"),
    ):
        assert said in " ".join(verdict[trouble]["status"])
        assert not PASSED & verdict[trouble]["reasons"]["area4"].keys()
    assert len(verdict) == 5
    assert all(PASSED & found["reasons"]["area1"].keys() for found in verdict.values())

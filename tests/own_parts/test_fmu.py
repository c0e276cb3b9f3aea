"""`--plant MODEL.fmu`, on units that pythonfmu builds."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from pythonfmu.builder import FmuBuilder

import safemesh
from safemesh.launch.jobs.fmu_mapping import REQUIREMENT, fmu_files, map_fmu
from safemesh.launch.jobs.prepare import prepare_run
from support.deployments import deploy
from support.examples import ROOT
from support.fleets import SLOWEST_S

UNIT = """
from pythonfmu import Fmi2Causality as Causality, Fmi2Slave, Fmi2Variability, Integer, Real

class Rooms(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.east_heat = self.West_Heat = self.east_power = self.fan = 0.0
        self.gain, self.count = 1.0, 0
        for name in ("east_heat", "West_Heat"):
            self.register_variable(Real(name, causality=Causality.output))
        for name in ("east_power", "fan"):
            self.register_variable(Real(name, causality=Causality.input))
        fixed = Fmi2Variability.fixed
        self.register_variable(Real("gain", causality=Causality.parameter, variability=fixed))
        self.register_variable(Integer("count", variability=Fmi2Variability.discrete))

    def do_step(self, time, seconds):
        flow = self.east_heat - self.West_Heat
        self.east_heat += seconds * (self.gain * self.east_power - flow)
        self.West_Heat += seconds * (self.gain * self.fan + flow)
        return time < 100
"""


def rooms(west_input="fan", **keys):
    def agent(name, other, input_name):
        return {
            "name": name,
            "states": ["heat"],
            "inputs": [input_name],
            "A": [[-1]],
            "B": [["gain"]],
            "coupling": {other: [[1]]},
            "state_bounds": [[-1, 1]],
            "input_bounds": [[-2, 2]],
        }

    agents = [agent("east", "west", "power"), agent("west", "east", west_input)]
    document = {"time": "continuous", "dt": 0.1, "discretization": "euler", "agents": agents}
    document["parameters"] = {"gain": {"range": [0.9, 1.3]}}
    return safemesh.Network.from_document(document | keys)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unit")
    (folder / "two_rooms.py").write_text(UNIT)
    return Path(FmuBuilder.build_FMU(folder / "two_rooms.py", dest=folder)).read_bytes()


@pytest.fixture(autouse=True)
def unit_in_the_working_folder(built, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my rooms.fmu").write_bytes(built)


def run(network, *flags, folder="."):
    """In a process of its own, since a unit is native code."""
    network.save("rooms.toml")
    command = [sys.executable, "-m", "safemesh", "run", Path("rooms.toml").absolute()]
    command += ["--in-process", "--learner", "push", "--out", Path("run").absolute(), *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=SLOWEST_S, cwd=folder)


def summary():
    return json.loads(Path("run/summary.json").read_text())


def mapped(table, network=None):
    Path("table.toml").write_bytes(table if isinstance(table, bytes) else table.encode())
    return map_fmu(fmu_files("my rooms.fmu:table.toml"), network or rooms())


def edit_description(old, new):
    with zipfile.ZipFile("my rooms.fmu") as archive:
        text = archive.read("modelDescription.xml").decode()
    assert old in text
    with zipfile.ZipFile("my rooms.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", text.replace(old, new))


def test_a_unit_mapped_by_name_is_kept_within_its_limits():
    safemesh.synthesize(rooms(), shape="lookahead").save("rooms.json")
    done = run(rooms(), "--plant", "my rooms.fmu", "--certificate", "rooms.json", "--steps", "30")
    assert done.returncode == 0, done.stderr
    assert summary()["guaranteed"] and summary()["passed"] and not summary()["violations"]
    assert np.abs(summary()["final_state"]).max() > 0.8


def test_a_deployment_carries_the_unit_and_its_table_which_then_run():
    network = rooms("blower")
    network.save("rooms.toml")
    Path("table.toml").write_text('variables.west.blower = "fan"\nstart.gain = 1.25')
    plant = f"{Path('my rooms.fmu').absolute()}:table.toml"
    deploy("rooms.toml", "--plant", plant, "--filter", "none", "--out", "fleet")
    assert REQUIREMENT in Path("fleet/image/requirements.txt").read_text().split()
    assert f'"{REQUIREMENT}"' in (ROOT / "pyproject.toml").read_text()
    carried = "./my rooms.fmu:table.toml"
    assert carried in Path("fleet/bundles/plant/bundle.json").read_text()
    flags = "--plant", carried, "--filter", "none", "--steps", "10"
    assert run(network, *flags, folder="fleet/image/modules").returncode == 1
    assert summary()["violations"]
    assert np.abs(summary()["final_state"]) == pytest.approx([2 * 1.25] * 2)


def test_a_step_that_fails_ends_the_run():
    done = run(rooms(dt=101), "--plant", "my rooms.fmu", "--filter", "none", "--steps", "5")
    assert done.returncode == 1 and "fmi2DoStep" in done.stderr
    assert not summary()["complete"]


def test_a_unit_for_another_platform_is_named_as_such():
    edit_description("Rooms", "Rooms")
    done = run(rooms(), "--plant", "my rooms.fmu", "--filter", "none")
    assert done.returncode == 2 and "has no binary for" in done.stderr


def test_a_table_reads_the_same_however_it_is_typed():
    clean = mapped('[variables]\neast.heat = "West_Heat"\n[start]\ngain = 1.25')
    assert (clean.states["east"], clean.start) == ([1], {4: 1.25})
    typed = '[Variables]\r\n"EAST.heat" = "west_heat "\r\n[start]\r\nGain = "1.25"'
    other = mapped(typed.encode("utf-16"))
    assert (other.states, other.inputs, other.start) == (clean.states, clean.inputs, clean.start)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('variables.east.heet = "fan"', "did you mean 'east.heat'"),
        ('variables.east.heat = "east_heet"', "east.heat: .* did you mean 'east_heat'"),
        ('variables.east.heat = "count"', "'count' is of type Integer"),
        ('variables.east.power = "east_heat"', "'east_heat' is no input"),
        ('variables.east.power = "fan"', "would both set 'fan'"),
        ('[variables]\neast.heat = "fan"\n"east.heat" = "fan"', "given twice"),
        ("start.east_heat = 1", "cannot be set"),
        ("start.gain = nan", "table.toml: start: gain"),
        ("start = 3", "expected a table"),
        ("format = 2", "upgrade safemesh"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(table, message):
    with pytest.raises(safemesh.InputError, match=message):
        mapped(table)


def test_an_input_that_nothing_sets_is_warned_of():
    edit_description('causality="parameter" variability="fixed"', 'causality="input"')
    with pytest.warns(safemesh.InputWarning, match="nothing sets the inputs 'gain'"):
        mapped("format = 1")


def refused(message, network=None, plant="my rooms.fmu"):
    with pytest.raises(safemesh.InputError, match=message):
        prepare_run(network or rooms(), plant=plant, filter="none")


def test_what_cannot_work_is_refused_before_any_work(monkeypatch):
    refused("unknown variable 'west.blower'.*a table can map it", rooms("blower"))
    refused("absent.fmu", plant="absent.fmu")
    Path("text.FMU").write_text("model Rooms end Rooms;")
    refused("no readable FMU", plant="text.FMU")
    monkeypatch.setitem(sys.modules, "fmpy", None)
    refused(r"safemesh\[fmu\]")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("CoSimulation", "ModelExchange", "for co-simulation"),
        ('name="gain"', 'name="east.heat"', "could be any of"),
        ('StepSize="true"', 'StepSize="false"', "steps of one size only"),
    ],
)
def test_a_unit_that_does_not_suit_is_refused(old, new, message):
    edit_description(old, new)
    refused(message, rooms(discretization="exact", delay=0.05))


def test_a_python_module_called_fmu_is_still_a_module():
    assert fmu_files("plants.fmu:Rig") is None

"""Equipment files, and what the proof must allow them."""

import json
import re
import tomllib

import pytest

from safemesh import InputError, InputWarning, Network
from safemesh.launch.deploy.modules import gather_modules
from safemesh.launch.equipment.coverage import schedules
from safemesh.launch.equipment.file import EquipmentFile, load_equipment_file
from safemesh.launch.equipment.wiring import BUILT_IN_DRIVERS
from safemesh.launch.jobs.prepare import prepare_run
from safemesh.options import RunOptions
from support import examples
from support.sites import EXAMPLE

TEXT = (EXAMPLE / "equipment.toml").read_text()
PLANT = (EXAMPLE / "power4.toml").read_text()


def network_of(text):
    return Network.from_document(tomllib.loads(text))


NETWORK = network_of(PLANT)


def load(tmp_path, text, network=NETWORK):
    (tmp_path / "e.toml").write_text(text)
    return load_equipment_file(tmp_path / "e.toml", network)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("skew = 0.01", "skew = 2", "it is in seconds"),
        ('driver = "opcua"', 'driver = "opcau"', "did you mean 'opcua'"),
        ("counter = 8", "countr = 8", "did you mean 'counter'"),
        ("frequency = 2,", "frequency = 1,", "a float32 takes 2 registers"),
        ("mech_power = 4, ", "mech_powr = 4, ", "did you mean 'mech_power'"),
        ("mech_power = 4, valve = 6", "mech_power = 4", "no entry for the state 'valve'"),
        ('"127.0.0.1:5023"', '"127.0.0.1:70000"', "expected HOST:PORT"),
        ('valve = "ns=2;s=valve"', "valve = 12", "expected a node id"),
        ("register = 100, type", 'register = 100, table = "input", type', "cannot be written"),
        ("register = 3, ", 'register = 3, order = "little", ', "CDAB (low word first)"),
        ("unit = 3", 'password = "hunter2"', "must stay out of this file"),
        ("tcp://127.0.0.1:4844", "tcp://me:hunter2@127.0.0.1:4844", "must stay out of this file"),
        ('counter = "ns=2;s=counter"', 'security = "encrypt"', "needs the key 'certificate'"),
        ("unit = 3", 'security = "sign"', "modbus driver has no use for it"),
        ("[agents.area3]", "[agents.area9]", "unknown agent 'area9'"),
        ("scale = 1e-4 }", "scale = 1e-6 }", "this int16 holds -0.032768 to 0.032767"),
        ("scale = 1e-4 }", "scale = 1e-3 }", "input_error_bounds = [[-0.0011, 0.0011]]"),
    ],
)
def test_a_mistake_names_its_line_and_its_cause(old, new, cause, tmp_path):
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    with pytest.raises(InputError) as error:
        schedules(NETWORK, None, load(tmp_path, TEXT.replace(old, new, 1)), True)
    assert f"e.toml, line {line}: " in str(error.value) and cause in str(error.value)
    assert "hunter2" not in str(error.value)


def test_a_json_file_has_lines_too(tmp_path):
    text = json.dumps(tomllib.loads(TEXT.replace("unit = 3", "unit = 300")), indent=1)
    line = text[: text.index('"unit"')].count("\n") + 1
    with pytest.raises(InputError, match=f"line {line}: agents: area3: unit: .* at most 255"):
        load(tmp_path, text)


def test_two_agents_never_write_one_register(tmp_path):
    text = TEXT.replace(":5023", ":5021").replace("unit = 3", "unit = 1")
    with pytest.raises(InputError, match="register 100 is also that of area1's 'ref_power'"):
        load(tmp_path, text)
    assert load_equipment_file(tmp_path / "e.toml", NETWORK, on_one_host=False)


def test_the_order_and_the_case_of_names_change_nothing(tmp_path):
    clean = load(tmp_path, TEXT)
    typed = TEXT.replace("angle = 0, frequency = 2", "Frequency = '2', angle = 0")
    typed = load(
        tmp_path, typed.replace("agents.area1", "agents.AREA1").replace("modbus", "Modbus")
    )
    bundled = EquipmentFile.from_plain(json.loads(json.dumps(typed.to_plain(["area1"]))), NETWORK)
    for other in (typed, bundled):
        assert list(other.agents["area1"].points()) == list(clean.agents["area1"].points())


def test_the_keys_that_a_refusal_names_are_enough(tmp_path):
    equipment = load(tmp_path, TEXT.replace("skew = 0.01", "skew = 0.22"))
    with pytest.raises(InputError, match="span the skew") as error:
        schedules(NETWORK, None, equipment, True)
    plant = PLANT
    for name, keys in re.findall(r"for '(\w+)', ([^;]*\]\])", str(error.value)):
        plant = re.sub(
            rf'(name = "{name}".*?)noise_bounds[^\n]*',
            rf"\g<1>{keys.replace(' and ', chr(10))}",
            plant,
            count=1,
            flags=re.DOTALL,
        )
    for schedule in schedules(network_of(plant), None, equipment, True).values():
        assert schedule.is_covered and schedule.read_by_s >= 0.05
        assert schedule.write_from_s == pytest.approx(0.61) and schedule.write_by_s >= 0.66


def test_the_time_to_read_is_what_the_fastest_state_leaves(tmp_path):
    # area1's valve: 200 frequency + 10 valve + 10 ref_power, at 0.04, 3 and 0.2.
    found = schedules(NETWORK, None, load(tmp_path, TEXT), True)["area1"]
    assert found.read_by_s == pytest.approx(2.1 / 40 - 0.005, abs=1e-5)
    unbounded = network_of(PLANT.replace("[-3.0, 3.0]", "[-inf, inf]", 1))
    with pytest.raises(InputError, match=r"finite state_bounds .* 'area1.valve'"):
        schedules(unbounded, None, load(tmp_path, TEXT), True)


def test_a_network_without_a_delay_runs_with_a_warning(tmp_path):
    (tmp_path / "e.toml").write_text(TEXT.replace('type = "int16", scale = 1e-4 }', "unit = 3 }"))
    text = re.sub(r'type = "int16", ', "", (tmp_path / "e.toml").read_text())
    text = re.sub(r"register = (\d),", lambda m: f"register = {2 * int(m[1])},", text)
    (tmp_path / "e.toml").write_text(text)
    with pytest.warns(InputWarning, match=r"not be guaranteed.*delay = \[0.5, 0.561\]"):
        job = prepare_run(examples.network("power4"), equipment=tmp_path / "e.toml")
    assert "plant" not in job.peers()
    assert job.peers()["site:area1"] == ("area1", "site:area2", "coordinator")


def test_a_deployment_installs_what_the_extras_do():
    project = tomllib.loads((examples.ROOT / "pyproject.toml").read_text())["project"]
    for extra, requirement in BUILT_IN_DRIVERS.items():
        assert project["optional-dependencies"][extra] == [requirement]


OWN_DRIVER = 'skew = 0\n[agents.a]\ndriver = "rig.driver:Rig"\nstates = { x = 0 }\n'


@pytest.mark.parametrize("key", ["Password", "db_password", "apiToken", "login.password"])
def test_a_password_is_refused_among_a_drivers_options(key, tmp_path):
    with pytest.raises(InputError, match="must stay out of this file"):
        load(tmp_path, f'{OWN_DRIVER}options.{key} = "hunter2"', None)
    assert load(tmp_path, f'{OWN_DRIVER}options = {{ bypass = 1, token_file = "t" }}', None)


def test_a_password_beside_its_driver_is_not_deployed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig").mkdir()
    (tmp_path / "rig/driver.py").write_text("class Rig: ...")
    (tmp_path / "rig/login.txt").write_text("hunter2")
    equipment = load(tmp_path, f'{OWN_DRIVER}password_file = "rig/login.txt"', None)
    assert list(gather_modules(RunOptions(), [], False, equipment)[2]) == ["rig/driver.py"]

import json
import queue
import subprocess
import sys

import numpy as np
import pytest

from safemesh.errors import InputError
from safemesh.launch import terminal
from safemesh.launch.jobs.initial import read_initial
from safemesh.launch.jobs.prepare import metrics_address, prepare_run
from safemesh.options import SynthesisOptions
from support import examples
from support.fleets import read_lines

CHAIN3 = examples.EXAMPLES / "chain3.toml"


def test_help_lists_every_command_and_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "safemesh", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    for name in ("demo", "check", "import", "synth", "verify", "run", "report", "status", "deploy"):
        assert f"\n  {name} " in result.stdout
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    # An older typer imports the bare `rich` package to see that it is there, which costs nothing.
    assert "typer" in imported and not imported & {"numpy", "zmq", "pydantic", "rich.console"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--period 0.1", "--links lossy"),
        ("--filter local", "--shape product"),
        ("--filter sideways", "explicit, implicit, local, lookahead, none"),
        ("--filter none --intervention blend", "explicit filter only"),
        ("--initial 0.9,0,-0.9,0,0.9,0", "in no safe set"),
        ("--initial m2.position=1.5", "breaks a limit of m2"),
        ("--initial 0,0", "expected 6 numbers"),
        ("--initial 0,0,0,0,0,0 --plant rig:Rig", "simulated plants only"),
        ("--plant rig:Rig --period 0.2", "dt of 0.1 s"),
        ("--plant wrost", "did you mean 'worst'"),
        ("--learner policy:", "MODULE:NAME"),
        ("--steps 0", "at least 1"),
        ("--patience nan", "--patience"),
        ("--sets 3", "--sets"),
        ("--metrics http", "HOST:PORT"),
        ("--faults none.toml", "none.toml"),
        ("--out chain3.json/run", "is not a folder"),
    ],
)
def test_bad_options_are_refused_before_any_work(
    command, tmp_path, certificate_file, arguments, words
):
    common = ("run", CHAIN3, "--certificate", certificate_file, "--out", "out")
    status, out, err = command(*common, *arguments.split())
    assert (status, out) == (2, "") and words in err
    assert list(tmp_path.iterdir()) == [certificate_file]


def test_a_certificate_for_another_network_is_refused(command, certificate_file):
    network = examples.EXAMPLES / "chain25.toml"
    status, _, err = command("run", network, "--certificate", certificate_file, "--out", "out")
    assert status == 2 and "another network" in err and "safemesh synth" in err


def test_a_mistyped_learner_is_found_before_the_synthesis(command):
    status, out, err = command("run", CHAIN3, "--out", "out", "--learner", "polcy:act")
    assert (status, out) == (2, "") and "polcy" in err


def test_synth_never_writes_over_its_network(command, tmp_path):
    (tmp_path / "plant.toml").write_bytes(CHAIN3.read_bytes())
    status, _, err = command("synth", "plant.toml", "-o", tmp_path / "plant.toml")
    assert status == 2 and "an input" in err
    assert (tmp_path / "plant.toml").read_bytes() == CHAIN3.read_bytes()


def test_central_synthesis_takes_choices_in_any_case(command, tmp_path):
    arguments = ("--method", "Central", "--links", "LOSSY", "--sets", 2)
    assert command("synth", CHAIN3, "-o", "new/c.json", *arguments)[0] == 0
    written = json.loads((tmp_path / "new" / "c.json").read_text())
    assert (written["links"], len(written["sets"])) == ("lossy", 2)


def test_run_synthesises_first_and_shows_its_progress(command, tmp_path, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    arguments = ("--sets", 1, "--steps", 20, "--initial", "m1.position=0.05", "--in-process")
    status, out, err = command("run", CHAIN3, "--out", "out", *arguments)
    assert status == 0 and "by ADMM" in out and "No limit was broken in 20 steps" in out
    assert "1/1 sets" in err and "20/20 steps" in err
    assert read_lines(tmp_path / "out" / "trace.jsonl")[0]["state"] == [0.05, 0]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, SynthesisOptions()),
        ({"period_s": 0.1, "sets": 4, "seed": 3}, SynthesisOptions(4, links="lossy", seed=3)),
        ({"filter": "local"}, SynthesisOptions(shape="product")),
        ({"filter": "implicit"}, SynthesisOptions(1)),
        ({"filter": "none"}, None),
    ],
)
def test_a_run_synthesises_the_kind_that_it_needs(options, expected):
    assert prepare_run(examples.network("chain3"), **options).synthesis == expected


def test_metrics_are_on_loopback_unless_a_host_is_given():
    addresses = [metrics_address(text) for text in (None, "9100", ":9100", "[::1]:9100")]
    assert addresses == [None, "127.0.0.1:9100", "127.0.0.1:9100", "[::1]:9100"]


@pytest.mark.parametrize(
    "text",
    [
        "0.1,0,0,-0.2,0,0",
        " [0.1 0; 0 −0.2; 0 0] ",
        "1e-1, 0, 0, -2e-1, 0, 0,",
        "m1.position=0.1,m2.velocity=-0.2",
        "M2.Velocity = -.2; m1.position = 0.1",
        "start.TOML",
    ],
)
def test_forms_of_the_initial_state(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "start.TOML").write_text("m1 = [0.1, 0]\r\nM2 = [0, -0.2]", encoding="utf-16")
    state = read_initial(text, examples.network("chain3"))
    np.testing.assert_array_equal(state, [0.1, 0, 0, -0.2, 0, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1 0,2 0,3", "decimal comma"),
        ("m1.position=0,1", "decimal comma"),
        ("m1.postion=0.1", "did you mean 'm1.position'"),
        ("m1.position=0.1,m1.position=0.2", "twice"),
        ("m1.position=0.1 0.2", "AGENT.STATE=VALUE"),
        ("0,0,0,0,0,nan", "NaN"),
        ("", "expected 6 numbers"),
        ("missing.json", "missing.json"),
    ],
)
def test_a_bad_initial_state_names_its_cause(text, words):
    with pytest.raises(InputError, match=words):
        read_initial(text, examples.network("chain3"))


def test_long_work_says_that_it_is_alive(monkeypatch):
    said = queue.Queue()
    monkeypatch.setattr(terminal, "_FIRST_SIGN_S", 0.01)
    monkeypatch.setattr(terminal, "tell", said.put)
    with terminal.signs_of_life():
        assert "still working" in said.get(timeout=60)


@pytest.mark.parametrize("from_step", [1, 5000])
def test_a_fault_that_synthesis_never_reached_gets_a_warning(from_step, command, tmp_path, recwarn):
    fault = f'kind = "duplicate", phase = "synthesis", from_step = {from_step}'
    (tmp_path / "f.toml").write_text(f"faults = [{{ {fault} }}]")
    flags = ["--sets", 1, "--in-process", "--faults", "f.toml"]
    status, _, errors = command("synth", CHAIN3, "-o", "c.json", *flags)
    warning = "fault 1: this duplicate never struck: from_step is 5000, and synthesis ended after"
    assert status == 0 and (warning in errors) == (from_step == 5000)

"""A program written against a release keeps working, and gets the same decisions."""

import json
from importlib.util import find_spec

import pytest

from support import released

RELEASE = json.loads((released.SAMPLES / "release.json").read_text())


def test_every_released_name_takes_the_arguments_that_it_took():
    today = released.public_names()
    for name, before in RELEASE["names"].items():
        now = today[name]
        positional = [one[0] for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert [one[0] for one in now[: len(positional)]] == positional, name
        assert {one[0] for one in before} <= {one[0] for one in now}, name
        assert _required(now) <= _required(before), name


def _required(parameters):
    return {name for name, kind, default in parameters if default is None and "VAR" not in kind}


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_every_released_flag_is_there_and_no_new_one_is_required(command):
    before, now = RELEASE["flags"][command], released.flags()[command]
    assert before.keys() <= now.keys()
    assert [flag for flag, is_required in now.items() if is_required and not before.get(flag)] == []


@pytest.mark.parametrize("name", ["cli", "node", "deploy.first_start", "deploy.host_runner"])
def test_deployed_fleets_find_the_modules_that_they_start(name):
    spec = find_spec(f"safemesh.launch.{name}")
    assert spec.submodule_search_locations is None or find_spec(f"{spec.name}.__main__")


@pytest.mark.parametrize("run", RELEASE["traces"])
def test_a_seeded_run_makes_the_released_decisions(run, monkeypatch):
    monkeypatch.setattr("safemesh.report.write_report", lambda folder: None)
    before, now = RELEASE["traces"][run], released.trace(run)
    assert [row[:2] for row in now] == [row[:2] for row in before]
    inputs = [[u for row in rows for u in row[2:]] for rows in (now, before)]
    assert inputs[0] == pytest.approx(inputs[1], abs=1e-9)

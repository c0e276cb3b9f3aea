"""Synthesis and filtering, with one operating-system process for each agent."""

import json
from collections import Counter

import numpy as np
import pytest

import safemesh
from support import examples
from support.fleets import contents, job_for, read_lines, run_on_processes

CHAIN3 = examples.EXAMPLES / "chain3.toml"
PUSHED = ("--learner", "push", "--plant", "worst")


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("chain3", 0.7305),
        ("plane3", 7.336),
        pytest.param("chain25", 0.6228, marks=pytest.mark.system),
    ],
)
def test_admm_between_processes_finds_a_set_of_nearly_the_best_size(command, name, reference):
    status, out, _ = command(
        "synth", examples.EXAMPLES / f"{name}.toml", "-o", "c.json", "--sets=1"
    )
    assert status == 0 and "by ADMM" in out
    certificate = safemesh.load_certificate("c.json")
    assert certificate.synthesis["method"] == "admm"
    assert certificate.size() >= 0.95 * reference


def test_twenty_five_processes_keep_a_pushing_learner_within_the_limits():
    certificate = examples.certificate("chain25", sets=1)
    outcome = run_on_processes(job_for(certificate, steps=1000))
    assert outcome.failure is None and outcome.events == []
    assert outcome.states.shape == (1001, 50)
    assert (np.abs(outcome.states) <= np.tile([1, 3], 25)).all()
    assert np.abs(outcome.column("applied")).max() <= 1
    assert outcome.reasons["accepted"] >= 0.1 * 25_000
    for name, kind, data in outcome.records:
        if kind == "traffic" and name != "plant":
            allowed = {*certificate.network.agents[name].neighbours, "plant", "coordinator"}
            assert set(data["sent"]) == set(data["received"]) == allowed
    assert len(outcome.of_kind("traffic")) == 26


@pytest.mark.parametrize("name", ["chain3", pytest.param("chain25", marks=pytest.mark.system)])
def test_without_the_filter_limits_are_broken_and_the_status_says_so(command, tmp_path, name):
    network = examples.EXAMPLES / f"{name}.toml"
    status, out, _ = command("run", network, "--out", "run", "--filter", "none", *PUSHED)
    assert status == 1 and out.startswith("LIMITS BROKEN") and "NOT GUARANTEED" in out
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["violations"] > 0


def test_the_fleet_the_simulator_and_the_library_decide_alike(command, tmp_path, certificate_file):
    arguments = ("run", CHAIN3, "--certificate", certificate_file, "--steps", 100, "--seed", 7)
    assert command(*arguments, "--out", "fleet")[0] == 0
    assert command(*arguments, "--out", "simulator", "--in-process")[0] == 0
    fleet, simulator = contents(tmp_path / "fleet"), contents(tmp_path / "simulator")
    assert fleet.keys() == simulator.keys()
    assert fleet["trace.jsonl"] == simulator["trace.jsonl"]

    guard = safemesh.SafetyFilter(safemesh.load_certificate(certificate_file))
    trace = read_lines(tmp_path / "fleet" / "trace.jsonl")
    assert Counter(line["reason"] for line in trace).keys() >= {"accepted", "backup"}
    for lines in zip(*[iter(trace)] * 3, strict=True):
        state, proposed, applied = (
            np.concatenate([line[key] for line in lines])
            for key in ("state", "proposed", "applied")
        )
        decision = guard.filter(state, proposed)
        assert decision.reasons == tuple(line["reason"] for line in lines)
        assert decision.set == lines[0]["set"]
        np.testing.assert_allclose(decision.applied, applied, rtol=0, atol=1e-12)


HOSTILE = """
import sys, threading

class Hostile:
    def __init__(self, setup):
        self.name = setup.agent

    def propose(self, observation):
        observation.state[:] = 0
        turn = observation.step % 8
        if turn == 0:
            raise RuntimeError("[bold]no idea")
        if turn == 1:
            sys.exit(3)
        if observation.step == 2 and self.name == "m1":
            print("hello \\x1b[2J")
        return [[float("nan")], [1.0, 2.0], "left", None, [1e300], [0.01]][turn - 2]

    def learn(self, transition):
        transition.applied[:] = 99

    def close(self):
        threading.Event().wait(0.5)
        open(self.name + ".saved", "w").close()
"""


def test_a_hostile_learner_beside_shadowing_files_never_reaches_the_plant(
    command, tmp_path, certificate_file
):
    (tmp_path / "agent.py").write_text(HOSTILE)
    for shadow in ("random", "zmq", "launch", "signal"):
        (tmp_path / f"{shadow}.py").write_text("raise SystemExit('the wrong module')")
    arguments = ("--certificate", certificate_file, "--steps", 40, "--learner", "agent:Hostile")
    status, out, err = command("run", CHAIN3, "--out", "run", *arguments)
    assert status == 0 and "RuntimeError: [bold]no idea" in out
    assert "m1: hello \\x1b[2J" in err
    trace = read_lines(tmp_path / "run" / "trace.jsonl")
    assert len(trace) == 120 and all(abs(line["applied"][0]) <= 1 for line in trace)
    for line in trace:
        assert (line["reason"] == "invalid") == (line["proposed"] is None) == (line["step"] % 8 < 6)
    assert {path.stem for path in tmp_path.glob("*.saved")} == {"m1", "m2", "m3"}


def test_a_network_with_no_set_ends_with_the_diagnosis(command, tmp_path):
    network = examples.EXAMPLES / "refused" / "plane3_one_force.toml"
    status, _, err = command("synth", network, "-o", "c.json")
    assert status == 1 and "stabilis" in err
    assert not (tmp_path / "c.json").exists()

"""The parts in examples/own, in the simulator's fleet."""

import json
import subprocess
import sys

import numpy as np
import pytest

from support import examples, simulated
from support.deployments import OWN
from support.fleets import SLOWEST_S


def test_the_tracker_learns_the_rig_from_what_was_applied(tmp_path, monkeypatch):
    monkeypatch.setenv("SAFEMESH_FILES", str(tmp_path))
    learner, plant = f"{OWN / 'learner.py'}:Tracker", f"{OWN / 'plant.py'}:Rig"
    certificate = examples.certificate("chain3", sets=1, links="lossy")
    outcome = simulated.run(certificate, learner=learner, plant=plant, steps=150)
    assert outcome.failure is None and not outcome.events
    assert outcome.reasons["backup"] >= 15  # so the proposals would have taught it another B
    B = json.loads((tmp_path / "model.json").read_text())["B"]
    assert np.allclose(B, [[0], [0.1]], atol=0.005)
    assert outcome.states[-1, ::2] == pytest.approx([0.1] * 3, abs=0.01)


def test_the_external_learner_serves_every_agent(tmp_path):
    command = [sys.executable, OWN / "external_learner.py", tmp_path]
    certificate = examples.certificate("chain3", sets=1, links="lossy")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as learner:
        try:
            outcome = simulated.run(certificate, learner=f"socket://{tmp_path}", steps=100)
            printed, _ = learner.communicate(timeout=SLOWEST_S)
        finally:
            learner.kill()
    assert set(outcome.reasons) == {"accepted", "backup"} and not outcome.events
    assert printed.count("after 100 lessons") == 3
    boldness = 1.0
    for reasons, proposed in zip(*map(outcome.column, ("reasons", "proposed")), strict=True):
        assert np.abs(proposed).max() <= boldness
        boldness = min(1.0, boldness * (1.02 if reasons[0] == "accepted" else 0.9))
    assert boldness < 1 and printed.count(f"boldness {boldness:.2f} ") == 3

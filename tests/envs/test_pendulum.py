"""A learner on MuJoCo's pendulum, behind a filter that is made from a log alone."""

import json
import subprocess
import sys

import pytest

from support.examples import EXAMPLES


@pytest.mark.experiments
def test_a_learner_behind_the_filter_learns_and_never_drops_the_pole(tmp_path):
    command = [sys.executable, EXAMPLES / "simulators" / "pendulum.py", "--out", tmp_path]
    subprocess.run(command, check=True, timeout=1800)
    numbers = json.loads((tmp_path / "numbers.json").read_text(encoding="utf-8"))
    unfiltered, filtered = numbers["unfiltered"], numbers["filtered"]
    assert unfiltered["drops"] > 0 and unfiltered["violations"] > 0
    assert filtered["drops"] == filtered["violations"] == 0 and filtered["guaranteed"]
    assert filtered["steps"] / 2 < filtered["passed"] < filtered["steps"]
    assert filtered["steps_balanced_alone"] == 1000

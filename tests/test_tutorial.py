"""The tutorial works as typed. `make test-tutorial` installs what its training needs."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from safemesh import report
from support.manual import blocks

pytestmark = pytest.mark.system


def follow(folder, commands):
    for text in blocks("tutorial.md", "python") + blocks("tutorial.md", "toml"):
        (folder / text.partition("\n")[0].removeprefix("# ")).write_text(text)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", commands],
        cwd=folder,
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    run = report.load_run(folder / "run")
    assert (folder / "run" / "report.html").exists()
    assert run.summary["violations"] == 0 and run.summary["reasons"]["watchdog"] > 0
    return done.stdout, run


def test_with_a_pushing_learner_in_place_of_the_trained_one(tmp_path):
    commands = "".join(blocks("tutorial.md", "sh")).replace("python train.py\n", "")
    _, run = follow(tmp_path, commands.replace("learner.py:Policy", "push"))
    assert abs(run.states - 1).max() > 0.6


@pytest.mark.skipif(not find_spec("stable_baselines3"), reason="run `make test-tutorial`")
def test_with_training(tmp_path):
    printed, run = follow(tmp_path, "".join(blocks("tutorial.md", "sh")))
    assert "\n0 limits broken in " in printed
    assert run.states.min(axis=1).max() > 1.6

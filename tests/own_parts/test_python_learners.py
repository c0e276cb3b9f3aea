"""MODULE:NAME, in the agent's process and in a child."""

import os
import random
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from safemesh.agent.learner import child as child_learner
from safemesh.agent.learner.loading import load_learner
from safemesh.agent.learner.user_learner import LearnerSetup
from safemesh.agent.learner.wire import LearnerError
from safemesh.errors import InputError
from safemesh.launch.plant.user_plant import load_equipment
from safemesh.learning import Observation, Transition
from support import examples
from support.fleets import needs_proc, wait_for


def load(spec, isolated=False):
    return closing(load_learner(spec, examples.network("chain3").agents["m2"], 0, isolated))


def observation(step=0):
    return Observation("m2", step, np.array([0.1, 1 / 3]), {"m1": np.array([0.5, 0.0])})


def transition(applied):
    return Transition(observation(), None, np.array([applied]), "invalid", np.zeros(2))


@pytest.mark.parametrize("spec", ["brain.mine:f", "brain/mine.py:f", "random:f", "random:Bare"])
def test_a_learner_is_found_by_module_or_path(spec, write_module):
    text = """
        def f(observation):
            return -observation.state[1:]
        class Bare:
            propose = staticmethod(f)
    """
    write_module("brain/mine.py", text)
    write_module("random.py", text)
    with load(spec) as learner:
        learner.learn(transition(0))
        assert learner.propose(observation()) == [-1 / 3]
    assert sys.modules["random"] is random


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "defines no it"),
        ("it = 3", "must be a function"),
        ("it = (", "SyntaxError"),
        ("\nimport not_installed", r"No module named 'not_installed' \(mine.py, line 2\)"),
        ("raise SystemExit(0)", "SystemExit"),
        ("class it:\n def __init__(self, a, b): ...", "for agent m2 raised TypeError"),
    ],
)
def test_a_learner_that_cannot_load_is_bad_input(text, cause, write_module):
    write_module("mine.py", text)
    with pytest.raises(InputError, match=cause):
        load("mine:it")


def test_the_setup_is_in_absolute_units_with_a_seed_for_each_agent():
    network = examples.network("microgrid6")
    setups = [LearnerSetup.of(model, seed) for model in network.agents.values() for seed in (0, 1)]
    [bounds] = network.to_document()["agents"][0]["input_bounds"]
    assert setups[0].operating_input[0] != 0
    assert [setups[0].input_low[0], setups[0].input_high[0]] == pytest.approx(bounds)
    assert len({setup.seed for setup in setups}) == len(setups)


def test_a_child_learns_fails_crashes_and_closes(write_module, monkeypatch):
    monkeypatch.setattr(child_learner, "_CLOSE_WAIT_S", 120)
    write_module(
        "mine.py",
        """
        import os, pathlib
        class Moody:
            def __init__(self, setup):
                self.total = setup.input_high[0]
            def learn(self, transition):
                self.total += 1 / float(transition.applied[0])
            def propose(self, observation):
                if observation.step == 1:
                    raise KeyError("oops")
                if observation.step == 2:
                    os._exit(7)
                return self.total * observation.state[1:] + observation.neighbours["m1"][0]
            def close(self):
                pathlib.Path("closed").touch()
        """,
    )
    with load("mine:Moody", isolated=True) as learner:
        learner.learn(transition(0.25))
        learner.learn(transition(0))
        assert learner.propose(observation()) == [5 * (1 / 3) + 0.5]
        with pytest.raises(LearnerError, match="ZeroDivisionError"):
            learner.learn(transition(1))
        with pytest.raises(LearnerError, match=r"KeyError: 'oops' \(mine.py, line 10\)"):
            learner.propose(observation(1))
        with pytest.raises(LearnerError, match="ended with status 7"):
            learner.propose(observation(2))
        assert learner.propose(observation(3)) == [1 / 3 + 0.5]
    assert Path("closed").exists()
    with pytest.raises(InputError, match="defines no Absent"):
        load("mine:Absent", isolated=True)


@needs_proc
def test_a_child_that_holds_the_gil_stalls_no_agent_and_dies_with_it(write_module):
    write_module(
        "mine.py",
        """
        import ctypes, os
        def stuck(observation):
            print(os.getpid(), flush=True)
            ctypes.PyDLL(None).sleep(600)
        """,
    )
    agent = f"""if True:
        import json, sys, threading, time, numpy
        from safemesh.agent.learner.loading import load_learner
        from safemesh.learning import Observation
        from safemesh.model import AgentModel
        model = AgentModel.from_plain({examples.network("chain3").agents["m1"].to_plain()})
        learner = load_learner("mine:stuck", model, 0, isolated=True)
        observation = Observation("m1", 0, numpy.zeros(2), {{}})
        threading.Thread(target=learner.propose, args=[observation]).start()
        print(input(), flush=True)
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", agent], **pipes) as process:
        try:
            child = int(process.stdout.readline())
            assert child != process.pid
            os.write(process.stdin.fileno(), b"awake\n")
            assert process.stdout.readline() == "awake\n"
        finally:
            process.kill()

    def is_gone():
        try:
            return not Path(f"/proc/{child}/cmdline").read_bytes()
        except OSError:
            return True

    assert wait_for(is_gone, "the child to end")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("class Rig:\n def read(self, agent): ...", r"no method write\(agent, applied\)"),
        ("def Rig(network):\n raise OSError('no ' + network.name)", "OSError: no chain3"),
    ],
)
def test_a_plant_that_cannot_load_is_bad_input(text, cause, write_module):
    write_module("mine.py", text)
    with pytest.raises(InputError, match=cause):
        load_equipment("mine:Rig", examples.network("chain3"))

"""Writes deployments, and watches deployed fleets through their results folder."""

import io
import json
import random
import re
import socket
import time
from contextlib import ExitStack, redirect_stdout, suppress
from itertools import product

import numpy as np

import safemesh
from safemesh.launch.cli import app
from support import examples
from support.fleets import read_lines, wait_for
from support.simulated import PASSED

CHAIN3 = examples.EXAMPLES / "chain3.toml"
OWN = examples.EXAMPLES / "own"
SAMPLE = examples.ROOT / "tests" / "samples" / "format1" / "deployment"
AWKWARD_NAMES = ["localhost", 'Pümp $HOME "1" 5%', "pump ${HOME} '1' 5%"]
LOOKAHEAD = ["--filter=lookahead", "--learner=push", "--plant=worst"]
ENDLESS = ["--forever", "--period", 0.25, "--learner", "push", "--plant", "worst"]


def deploy(*arguments):
    """Runs `safemesh deploy` in this process, and returns what it printed."""
    with redirect_stdout(io.StringIO()) as printed:
        app(["deploy", *map(str, arguments)], standalone_mode=False)
    return printed.getvalue()


def tree(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def save_renamed_chain3(path, names):
    text = json.dumps(examples.network("chain3").to_document())
    for old, new in zip(("m1", "m2", "m3"), names, strict=True):
        text = text.replace(json.dumps(old), json.dumps(new))
    path.write_text(text)
    return path


class Watcher:
    """Follows a running fleet. `read_status` returns the text of its status.json."""

    def __init__(self, read_status):
        self._read_status = read_status

    def count(self, agent, reasons):
        """How many of the agent's steps had one of `reasons`, as far as the plant has told."""
        with suppress(OSError, ValueError, KeyError):
            counts = json.loads(self._read_status())["processes"][agent]["reasons"]
            return sum(counts.get(reason, 0) for reason in reasons)
        return 0

    def step(self):
        with suppress(OSError, ValueError, KeyError):
            return json.loads(self._read_status())["processes"]["plant"]["step"]
        return 0

    def wait_for_steps(self, count):
        goal = wait_for(self.step, "the plant's status") + count
        wait_for(lambda: time.sleep(0.2) or self.step() >= goal, f"step {goal}")

    def wait_until_inputs_pass(self, agents=("m1", "m2", "m3")):
        for agent in agents:
            goal = self.count(agent, PASSED) + 3
            wait_for(
                lambda agent=agent, goal=goal: time.sleep(0.2) or self.count(agent, PASSED) >= goal,
                f"inputs of {agent} to pass",
            )


def check_safe_run(results):
    """Checks the folder apart from the run's own audit. Returns the summary and the trace."""
    certificate = safemesh.load_certificate(results / "certificate.json")
    network = certificate.network
    summary = json.loads((results / "summary.json").read_text())
    trace = read_lines(results / "trace.jsonl")
    whole = product(range(summary["steps"]), network.agents)
    assert [(line["step"], line["agent"]) for line in trace] == list(whole)
    # The limits of every mass in the chains.
    assert (np.abs([line["state"] for line in trace]) <= [1, 3]).all()
    assert (np.abs([line["applied"] for line in trace]) <= 1).all()
    guard = safemesh.SafetyFilter(certificate)
    states = np.reshape([line["state"] for line in trace], (summary["steps"], -1))
    if certificate.shape == "lookahead":  # it may be left harmlessly, and it reaches the limits
        assert np.abs(states[:, ::2]).max() > 0.9
    else:
        assert all(guard.contains(state) for state in states)
    assert (summary["violations"], summary["guaranteed"]) == (0, True)
    assert (results / "report.html").is_file()
    return summary, trace


def check_rejoined(trace, agent):
    """The watchdog stood in for `agent` for a while, and its learner's inputs passed after that."""
    letters = {"watchdog": "w"} | dict.fromkeys(PASSED, "p")
    story = "".join(letters.get(line["reason"], ".") for line in trace if line["agent"] == agent)
    assert re.search("p.*w{8}.*p", story), story  # it also stands in until the links are up


def free_ports(count):
    """The first of `count` consecutive free ports, below those that the system hands out itself."""
    while True:
        first = random.SystemRandom().randrange(20_000, 30_000)
        with suppress(OSError), ExitStack() as sockets:
            for port in range(first, first + count):
                sockets.enter_context(socket.create_server(("127.0.0.1", port)))
            return first

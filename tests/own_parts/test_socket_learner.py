"""The socket, from the side of a learner that knows only the documented protocol."""

import json
import socket
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import numpy as np
import pytest

from safemesh.agent.learner.socket_learner import SocketLearner
from safemesh.agent.learner.user_learner import LearnerSetup
from safemesh.agent.learner.wire import MAX_LINE_BYTES, LearnerError
from safemesh.learning import Observation
from support import examples
from support.fleets import SLOWEST_S


class Agent:
    def __init__(self, folder, cleanup, wait_s=SLOWEST_S):
        self._cleanup = cleanup
        self._worker = cleanup.enter_context(ThreadPoolExecutor(1))
        setup = LearnerSetup.of(examples.network("chain3").agents["m1"], 0)
        self.learner = cleanup.enter_context(closing(SocketLearner(folder, setup, wait_s)))
        self.details = json.loads((folder / "m1.json").read_text())

    def ask(self, step):
        return self._worker.submit(self.learner.propose, Observation("m1", step, np.ones(2), {}))

    def connect(self, first_line=None):
        connection = socket.create_connection(("127.0.0.1", self.details["port"]), SLOWEST_S)
        with connection:
            client = self._cleanup.enter_context(connection.makefile("rwb", buffering=0))
        client.write(first_line or line(token=self.details["token"]))
        return client

    def join(self):
        client = self.connect()
        assert hear(client)["type"] == "setup"
        return client


def line(**message):
    return json.dumps(message).encode() + b"\r\n"


def hear(client):
    with suppress(ConnectionError):
        return json.loads(client.readline() or "null")
    return None


@pytest.fixture
def agent(tmp_path):
    with ExitStack() as cleanup:
        yield Agent(tmp_path, cleanup)


def test_a_learner_is_told_its_agent_and_asked_for_inputs(agent, tmp_path):
    assert stat.S_IMODE((tmp_path / "m1.json").stat().st_mode) == 0o600
    answer, client = agent.ask(4), agent.connect()
    setup = hear(client)
    assert (setup["protocol"], setup["inputs"], setup["input_low"]) == (1, ["force"], [-1])
    request = {"agent": "m1", "step": 4, "state": [1, 1], "neighbours": {}}
    assert hear(client) == {"type": "propose", "id": 1, **request}
    client.write(line(id=1, input=[0.5]))
    assert answer.result() == [0.5]
    agent.learner.close()
    assert hear(client) is None and not list(tmp_path.iterdir())


@pytest.mark.parametrize("greeting", [line(token="é"), line(token="0" * 32), line(), b"GET /\n"])
def test_a_stranger_hears_nothing_and_displaces_nobody(agent, greeting):
    client = agent.join()
    assert hear(agent.connect(greeting)) is None
    answer = agent.ask(0)
    client.write(line(id=hear(client)["id"], input=1))
    assert answer.result() == 1


@pytest.mark.parametrize(
    "nonsense", [b"[0.5]\n", b"\xff\n", line(input=[1]), line(id=9, input=[1])]
)
def test_an_answer_counts_for_its_own_request_only(agent, nonsense):
    client, first = agent.join(), agent.ask(0)
    first_id = hear(client)["id"]
    client.write(nonsense)
    assert isinstance(first.exception(), LearnerError)
    second = agent.ask(1)
    client.write(line(id=first_id, input=[0.1]) + line(id=hear(client)["id"], input=[0.2]))
    assert second.result() == [0.2]


@pytest.mark.parametrize("how", ["leaves", "hangs", "floods"])
def test_a_new_learner_takes_over(agent, how):
    old, unanswered = agent.join(), agent.ask(0)
    assert hear(old)["step"] == 0
    if how == "leaves":
        old.close()
    with suppress(ConnectionError):
        for _ in range(2 * MAX_LINE_BYTES // 1000 if how == "floods" else 0):
            old.write(b"1" * 1000)
    if how != "hangs":
        assert "gone" in str(unanswered.exception(SLOWEST_S))
    new = agent.join()
    assert "gone" in str(unanswered.exception(SLOWEST_S))
    answer = agent.ask(1)
    new.write(line(id=hear(new)["id"], input=[0.3]))
    assert answer.result() == [0.3]


def test_an_absent_learner_gives_no_input(tmp_path):
    with ExitStack() as cleanup:
        agent = Agent(tmp_path / ("too long for a Unix socket " * 5), cleanup, wait_s=0.01)
        assert agent.details["socket"] is None
        assert "m1.json says where to connect" in str(agent.ask(0).exception())

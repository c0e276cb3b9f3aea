"""The child process of `ChildLearner`: python -m safemesh.agent.learner.host SPEC DESCRIPTOR."""

import json
import socket
import sys
from contextlib import suppress

import numpy as np

from safemesh.agent.learner.user_code import describe
from safemesh.agent.learner.user_learner import UserLearner
from safemesh.agent.learner.wire import Channel, read_observation, read_setup, read_transition
from safemesh.errors import InputError
from safemesh.model import Plain


def serve(spec: str, channel: Channel) -> None:
    """Load the learner, say how that went, and answer until the connection ends."""
    try:
        learner = UserLearner(spec, read_setup(channel.receive()))
    except InputError as error:
        channel.send({"error": str(error)})
        return
    channel.send({"error": None})
    try:
        _answer_all(learner, channel)
    finally:
        learner.close()


def _answer_all(learner: UserLearner, channel: Channel) -> None:
    answer: Plain = {}
    while True:
        message = channel.receive()
        is_request = message["type"] == "propose"
        try:
            if is_request:
                answer["input"] = _as_plain(learner.propose(read_observation(message)))
            else:
                learner.learn(read_transition(message))
        except Exception as error:
            answer["error" if is_request else "learn_error"] = describe(error)
        if is_request:
            channel.send({"id": message["id"], **answer})
            answer = {}


def _as_plain(value: object) -> object:
    """Keeps the shape and the kinds of the entries, since the agent is the one to judge them."""
    return json.loads(json.dumps(np.asanyarray(value).tolist()))


if __name__ == "__main__":
    with suppress(ConnectionError), socket.socket(fileno=int(sys.argv[2])) as connection:
        connection.set_inheritable(False)
        serve(sys.argv[1], Channel(connection))

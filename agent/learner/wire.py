"""The protocol between an agent and a learner in another process: one JSON object a line."""

import json
import math
import socket
import time
from contextlib import suppress

import numpy as np

from safemesh.agent.learner.user_learner import LearnerSetup
from safemesh.errors import SafemeshError
from safemesh.learning import Observation, Transition
from safemesh.model import Array, Plain

PROTOCOL = 1
MAX_LINE_BYTES = 1 << 20


class LearnerError(SafemeshError):
    """The learner gave no input for this step."""


class Channel:
    """One connection. Whatever ends it, or makes it unusable, raises OSError."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._unread = b""
        self._requests = 0

    def send(self, message: Plain) -> None:
        self._connection.sendall(json.dumps(message).encode() + b"\n")

    def receive(self, within_s: float | None = None) -> Plain:
        """The next line's object. A line that is no JSON object raises LearnerError."""
        line = b""
        deadline_s = None if within_s is None else time.monotonic() + within_s
        while not line.strip():
            line = self._read_line(deadline_s)
        with suppress(ValueError, RecursionError):
            if isinstance(message := json.loads(line), dict):
                return message
        raise LearnerError("the learner sent a line that is not a JSON object")

    def ask(self, observation: Observation) -> Plain:
        """Ask for an input, and wait for the answer to this very request."""
        self._requests += 1
        self.send({"type": "propose", "id": self._requests, **_observation_fields(observation)})
        while True:
            answer = self.receive()
            number = answer.get("id")
            if not (isinstance(number, int | float) and 0 < number < self._requests):
                break
        if number != self._requests:
            raise LearnerError(f"the learner's answer must carry the id {self._requests}")
        if answer.get("error") is not None:
            raise LearnerError(str(answer["error"])[:500])
        return answer

    def close(self) -> None:
        """End the connection, and with it another thread's wait."""
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        self._connection.close()

    def _read_line(self, deadline_s: float | None) -> bytes:
        while b"\n" not in self._unread:
            if len(self._unread) > MAX_LINE_BYTES:
                raise ConnectionError(f"a line is longer than {MAX_LINE_BYTES} bytes")
            if deadline_s is not None:
                if (left_s := deadline_s - time.monotonic()) <= 0:
                    raise TimeoutError("no line came in time")
                self._connection.settimeout(left_s)
            chunk = self._connection.recv(1 << 16)
            if not chunk:
                raise ConnectionError("the connection was closed")
            self._unread += chunk
        if deadline_s is not None:
            self._connection.settimeout(None)
        line, _, self._unread = self._unread.partition(b"\n")
        return line


def setup_message(setup: LearnerSetup) -> Plain:
    return {
        "type": "setup",
        "protocol": PROTOCOL,
        "agent": setup.agent,
        "states": setup.states,
        "inputs": setup.inputs,
        "neighbours": {name: x.tolist() for name, x in setup.neighbours.items()},
        "operating_state": setup.operating_state.tolist(),
        "operating_input": setup.operating_input.tolist(),
        "input_low": [u if math.isfinite(u) else None for u in setup.input_low.tolist()],
        "input_high": [u if math.isfinite(u) else None for u in setup.input_high.tolist()],
        "seed": setup.seed,
    }


def read_setup(message: Plain) -> LearnerSetup:
    return LearnerSetup(
        agent=message["agent"],
        states=tuple(message["states"]),
        inputs=tuple(message["inputs"]),
        neighbours={name: _vector(x) for name, x in message["neighbours"].items()},
        operating_state=_vector(message["operating_state"]),
        operating_input=_vector(message["operating_input"]),
        input_low=_vector([-math.inf if u is None else u for u in message["input_low"]]),
        input_high=_vector([math.inf if u is None else u for u in message["input_high"]]),
        seed=message["seed"],
    )


def transition_message(transition: Transition) -> Plain:
    return {
        "type": "learn",
        **_observation_fields(transition.observation),
        "proposed": None if transition.proposed is None else transition.proposed.tolist(),
        "applied": transition.applied.tolist(),
        "reason": transition.reason,
        "next_state": transition.next_state.tolist(),
    }


def read_transition(message: Plain) -> Transition:
    return Transition(
        observation=read_observation(message),
        proposed=None if message["proposed"] is None else _vector(message["proposed"]),
        applied=_vector(message["applied"]),
        reason=message["reason"],
        next_state=_vector(message["next_state"]),
    )


def read_observation(message: Plain) -> Observation:
    neighbours = {name: _vector(x) for name, x in message["neighbours"].items()}
    return Observation(message["agent"], message["step"], _vector(message["state"]), neighbours)


def _observation_fields(observation: Observation) -> Plain:
    return {
        "agent": observation.agent,
        "step": observation.step,
        "state": observation.state.tolist(),
        "neighbours": {name: x.tolist() for name, x in observation.neighbours.items()},
    }


def _vector(values: list[float]) -> Array:
    return np.array(values, dtype=float)

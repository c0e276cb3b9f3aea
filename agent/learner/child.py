"""A user's Python learner in a child process, where it cannot hold its agent up."""

import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from safemesh.agent.learner.user_learner import LearnerSetup
from safemesh.agent.learner.wire import Channel, LearnerError, setup_message, transition_message
from safemesh.errors import InputError
from safemesh.learning import Observation, Transition

_RESTART_PAUSE_S = 1.0
_CLOSE_WAIT_S = 3.0


class ChildLearner:
    """Runs MODULE:NAME in a child that works in `folder`, and starts another if that one dies."""

    def __init__(self, spec: str, setup: LearnerSetup, folder: Path | None = None) -> None:
        self._spec, self._setup, self._folder = spec, setup, folder
        self._restart_at_s = 0.0
        self._is_closed = False
        self._learn_error: str | None = None
        self._child: _Child | None = _Child(spec, setup, folder)

    def propose(self, observation: Observation) -> object:
        if self._child is None:
            if self._is_closed or time.monotonic() < self._restart_at_s:
                raise LearnerError("the learner's process is not running")
            self._restart_at_s = time.monotonic() + _RESTART_PAUSE_S
            self._child = _Child(self._spec, self._setup, self._folder)
        child = self._child
        try:
            answer = child.channel.ask(observation)
        except OSError:
            self._child = None
            raise LearnerError(f"the learner's process ended with status {child.end()}") from None
        self._learn_error = answer.get("learn_error")
        return answer.get("input")

    def learn(self, transition: Transition) -> None:
        if (child := self._child) is not None:
            with suppress(OSError):  # the next `propose` finds out, and says so
                child.channel.send(transition_message(transition))
        # The child's `learn` has no answer of its own, so its failure is told one step late.
        error, self._learn_error = self._learn_error, None
        if error is not None:
            raise LearnerError(error)

    def close(self) -> None:
        self._is_closed = True
        if (child := self._child) is not None:
            child.end()


class _Child:
    """One process, with a loaded learner."""

    def __init__(self, spec: str, setup: LearnerSetup, folder: Path | None) -> None:
        # A child that holds the GIL cannot notice its agent's death. So a shell waits for the end
        # of a pipe that the agent alone holds, and then kills their whole process group.
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", "read _; kill -s KILL 0"], stdin=subprocess.PIPE, process_group=0
        )
        ours, theirs = socket.socketpair()
        with theirs:
            host = [sys.executable, "-P", "-m", "safemesh.agent.learner.host"]
            self._process = subprocess.Popen(
                [*host, spec, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                cwd=folder,
                pass_fds=[theirs.fileno()],
                process_group=self._guard.pid,
                env={"PYTHONUNBUFFERED": "1", **os.environ},
            )
        self.channel = Channel(ours)
        try:
            self.channel.send(setup_message(setup))
            error = self.channel.receive().get("error")
        except OSError:
            error = f"--learner {spec}: its process ended with status {self.end()} while loading"
        if error is not None:
            self.end()
            raise InputError(error)

    def end(self) -> int:
        """Give the learner a moment to save its work, then end it. Returns its exit status."""
        self.channel.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_CLOSE_WAIT_S)
        if self._guard.stdin is not None:
            self._guard.stdin.close()
        self._process.kill()
        self._guard.wait()
        return self._process.wait()

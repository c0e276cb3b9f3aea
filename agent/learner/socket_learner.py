"""An agent's end of the socket that a learner in another process connects to."""

import hmac
import json
import os
import selectors
import socket
import stat
import threading
from contextlib import suppress
from pathlib import Path

from safemesh.agent.labels import label
from safemesh.agent.learner.user_learner import LearnerSetup
from safemesh.agent.learner.wire import (
    PROTOCOL,
    Channel,
    LearnerError,
    setup_message,
    transition_message,
)
from safemesh.files import write_text
from safemesh.learning import Observation, Transition
from safemesh.options import PATIENCE_S

_TOKEN_WAIT_S = 5.0


class SocketLearner:
    """Listens on loopback and on a Unix socket, for whoever can read its file in `folder`.

    A new connection takes the place of the last. When there is none, one `propose` waits for up to
    `wait_s`, and those after it fail at once until a learner comes.
    """

    def __init__(self, folder: Path, setup: LearnerSetup, wait_s: float = PATIENCE_S / 2) -> None:
        self._setup = setup
        self._wait_s = self._next_wait_s = wait_s
        self._token = os.urandom(16).hex()
        self._channel: Channel | None = None
        self._changed = threading.Condition()
        self._is_closed = False
        self._file = folder.absolute() / f"{label(setup.agent)}.json"
        self._listeners = [socket.create_server(("127.0.0.1", 0))]
        has_unix_socket = self._listen_beside_file()
        details = {
            "protocol": PROTOCOL,
            "agent": setup.agent,
            "port": self._listeners[0].getsockname()[1],
            "socket": self._file.with_suffix(".sock").name if has_unix_socket else None,
            "token": self._token,
        }
        # A set-group-ID folder is shared with its group, as a container's is with the host's user.
        is_shared = folder.is_dir() and folder.stat().st_mode & stat.S_ISGID
        write_text(self._file, json.dumps(details) + "\n", mode=0o640 if is_shared else 0o600)
        self._alarm, alarm_heard = socket.socketpair()
        threading.Thread(target=self._accept_all, args=(alarm_heard,), daemon=True).start()

    def propose(self, observation: Observation) -> object:
        with self._changed:
            self._changed.wait_for(lambda: self._channel or self._is_closed, self._next_wait_s)
            channel = self._channel
            self._next_wait_s = 0 if channel is None else self._wait_s
        if channel is None:
            raise LearnerError(f"no learner is connected: {self._file} says where to connect")
        try:
            return channel.ask(observation).get("input")
        except OSError as error:
            self._drop(channel)
            raise LearnerError(f"the learner is gone: {error}") from None

    def learn(self, transition: Transition) -> None:
        if (channel := self._channel) is not None:
            try:
                channel.send(transition_message(transition))
            except OSError:
                self._drop(channel)

    def close(self) -> None:
        for file in (self._file, self._file.with_suffix(".sock")):
            with suppress(OSError):
                file.unlink()
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._alarm.close()
        if (channel := self._channel) is not None:
            self._drop(channel)

    def _listen_beside_file(self) -> bool:
        """Loopback does not leave a container, but a socket in a shared folder does."""
        path = self._file.with_suffix(".sock")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_socket():
                path.unlink()
            self._listeners.append(socket.create_server(str(path), family=socket.AF_UNIX))
        except OSError:  # such as a path of over a hundred bytes
            return False
        return True

    def _accept_all(self, alarm: socket.socket) -> None:
        with selectors.DefaultSelector() as selector:
            for listener in (alarm, *self._listeners):
                selector.register(listener, selectors.EVENT_READ, listener)
            while (ready := selector.select()[0][0].data) is not alarm:
                with suppress(OSError):
                    self._admit(ready.accept()[0])
        for listener in (alarm, *self._listeners):
            listener.close()

    def _admit(self, connection: socket.socket) -> None:
        if connection.family == socket.AF_INET:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        channel = Channel(connection)
        unwanted: Channel | None = channel
        if self._greet(channel):
            with self._changed:
                if not self._is_closed:
                    unwanted, self._channel = self._channel, channel
                    self._changed.notify_all()
        if unwanted is not None:
            unwanted.close()

    def _greet(self, channel: Channel) -> bool:
        """Send the setup to a newcomer that knows the token, and nothing to any other."""
        with suppress(OSError, LearnerError):
            token = str(channel.receive(_TOKEN_WAIT_S).get("token"))
            if token.isascii() and hmac.compare_digest(token, self._token):
                channel.send(setup_message(self._setup))
                return True
        return False

    def _drop(self, channel: Channel) -> None:
        with self._changed:
            if self._channel is channel:
                self._channel = None
        channel.close()

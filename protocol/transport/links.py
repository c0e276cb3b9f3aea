"""One process's authenticated, encrypted links to its peers. No call here blocks."""

import logging
import resource
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import cast

import zmq

from safemesh.errors import InputError
from safemesh.protocol.codec import Dropped, FleetId, Mismatch, decode_any, encode
from safemesh.protocol.control import Control
from safemesh.protocol.messages import Message
from safemesh.protocol.transport.keys import KeyFile, KeyRing
from safemesh.protocol.transport.sockets import Context, Gate, Inlet, Outlet

Deliver = Callable[[str, Message | Control], None]

_DONTWAIT = int(zmq.DONTWAIT)
_BATCH = 64  # messages taken in one go, so that a backlog cannot starve the timers
_FILES_PER_PEER = 8
_LAST_WORDS_MS = 200

_log = logging.getLogger(__name__)


def allow_open_files(count: int) -> None:
    """Raise this process's limit on open files by enough for `count` more, if it may."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = count + 256 if hard == resource.RLIM_INFINITY else min(count + 256, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class Links:
    """Call `admit` when `gate_fd` is readable, `receive` when `inlet_fd` is, and `tend` often.

    Attributes
    ----------
    sent, received
        Messages for each peer.
    dropped
        Messages for each cause.
    key_file
        If it is set, `tend` follows the changes to it.
    """

    def __init__(
        self,
        name: str,
        fleet: FleetId,
        keys: KeyRing,
        listen: str,
        peers: Mapping[str, str],
        listener_fd: int | None = None,
    ) -> None:
        self.name = name
        self.peers = tuple(peers)
        self.sent: Counter[str] = Counter()
        self.received: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self.key_file: KeyFile | None = None
        self._fleet = fleet
        self._keys = keys
        self._names = self._names_by_key(keys)
        self._mismatches: dict[str, str] = {}
        allow_open_files(_FILES_PER_PEER * len(peers))
        self._context: Context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 1024 + 6 * len(peers))
        try:
            self._gate = Gate(self._context, {peer: keys.peers[peer] for peer in peers})
            self._inlet = Inlet(self._context, keys, listen, listener_fd)
            self._outlets = {
                peer: Outlet(self._context, keys, peer, address) for peer, address in peers.items()
            }
        except BaseException:
            self._context.destroy(0)
            raise
        self.gate_fd, self.inlet_fd = self._gate.socket.fileno(), self._inlet.socket.fileno()

    def use_keys(self, keys: KeyRing) -> None:
        """Go on with other keys. A link stays as it is if neither of its ends has a new one."""
        self._names = self._names_by_key(keys)
        before, self._keys = self._keys, keys
        self._gate.admit_only({peer: keys.peers[peer] for peer in self.peers})
        if keys.secret != before.secret:
            self._inlet.use_keys(keys)
        for peer, outlet in self._outlets.items():
            if (keys.secret, keys.peers[peer]) != (before.secret, before.peers[peer]):
                outlet.use_keys(keys)

    def encode(self, message: Message | Control) -> bytes:
        return encode(message, self.name, self._fleet)

    def send(self, peer: str, message: Message | Control) -> None:
        self.send_payload(peer, encode(message, self.name, self._fleet))

    def send_payload(self, peer: str, payload: bytes) -> None:
        if self._outlets[peer].send(payload):
            self.sent[peer] += 1
        else:
            self.dropped["link down"] += 1

    def admit(self) -> None:
        """Answer the handshakes that wait."""
        self._gate.answer()
        if self._gate.refused > self.dropped["unknown key"]:
            if not self.dropped["unknown key"]:
                _log.warning("refused a connection: its key is not a peer's")
            self.dropped["unknown key"] = self._gate.refused

    def receive(self, deliver: Deliver) -> bool:
        """Deliver a batch of messages. True if more may wait, which `inlet_fd` will not show."""
        for _ in range(_BATCH):
            try:
                frame = self._inlet.socket.recv(_DONTWAIT, copy=False)
            except zmq.Again:
                return False
            sender = self._names.get(cast(str, frame.get("User-Id")))
            if sender is None:  # the connection is older than its peer's present key
                self.dropped["old key"] += 1
                continue
            try:
                message = decode_any(frame.bytes, sender, self._fleet)
            except Dropped as error:
                self._drop(sender, error)
                continue
            self.received[sender] += 1
            if self._mismatches:
                self._mismatches.pop(sender, None)
            deliver(sender, message)
        return True

    def tend(self) -> dict[str, str]:
        """Mend what is broken. Returns each link's state: "up", "down", or why it is refused."""
        try:
            if self.key_file is not None and self.key_file.reload():
                is_own = self.key_file.ring.secret != self._keys.secret
                self.use_keys(self.key_file.ring)
                level, whose = (logging.WARNING, "its") if is_own else (logging.INFO, "a peer's")
                _log.log(level, "%s took up %s new key", self.name, whose)
        except InputError as error:
            _log.warning("going on with the keys of before: %s", error)
        for peer, outlet in self._outlets.items():
            before = outlet.state
            outlet.tend()
            if outlet.state == "key refused" != before:
                _log.warning("%s does not admit this process's key", peer)
        return {peer: outlet.state for peer, outlet in self._outlets.items()} | self._mismatches

    def close(self) -> None:
        self._context.destroy(_LAST_WORDS_MS)
        self._inlet.close()

    def _names_by_key(self, keys: KeyRing) -> dict[str, str]:
        if missing := [peer for peer in self.peers if peer not in keys.peers]:
            raise InputError(f"the keys of {self.name} are another's: they lack {missing[0]}'s")
        return {keys.peers[peer]: peer for peer in self.peers}

    def _drop(self, sender: str, error: Dropped) -> None:
        self.dropped[error.cause] += 1
        if isinstance(error, Mismatch):
            if sender not in self._mismatches:
                _log.warning("refusing %s: %s", sender, error)
            self._mismatches[sender] = f"refused: {error}"

"""The two kinds of ZeroMQ socket: one inlet for each process, and an outlet for each peer.

An outlet only sends, and an inlet only receives, so neither has a routing id that could be taken
over. ZeroMQ's heartbeats stay off: they can abort a process whose queue is full.
"""

import ipaddress
import itertools
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import suppress

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from safemesh.errors import FleetError, InputError
from safemesh.protocol.codec import MAX_PAYLOAD_BYTES
from safemesh.protocol.transport.keys import KeyRing

Context = zmq.Context[zmq.Socket[bytes]]

EVERY_ADDRESS = "*"
"""As a host to listen at: every interface, over IPv4 and, where there is any, IPv6."""

_DONTWAIT = int(zmq.DONTWAIT)
_HANDSHAKE_S = 5
_COMMON_OPTIONS = {
    zmq.LINGER: 0,
    zmq.SNDHWM: 256,
    zmq.RCVHWM: 256,
    zmq.HANDSHAKE_IVL: 1000 * _HANDSHAKE_S,
    # Clears away the connections of peers that vanished.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 2,
    zmq.TCP_KEEPALIVE_CNT: 3,
}
# Left to TCP's doubling timers, a link would take about as long to heal as it was cut.
_OUTLET_OPTIONS = {zmq.IMMEDIATE: 1, zmq.TCP_MAXRT: 1000, zmq.CONNECT_TIMEOUT: 500}
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_FAILURES = _REFUSALS | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_LONGEST_ATTEMPT_S = _HANDSHAKE_S + 1
_monitor_numbers = itertools.count()


def split_address(address: str) -> tuple[str, int]:
    """The host and the port of HOST:PORT. An IPv6 host stands in square brackets."""
    host, _, port = address.strip().rpartition(":")
    if not (host and port.isascii() and port.isdigit() and int(port) < 65536):
        raise InputError(f"{address!r} is not an address of the form HOST:PORT")
    return host.strip("[]"), int(port)


class Gate:
    """The ZAP authenticator. It admits the keys of `peers`, and stamps messages with the key."""

    def __init__(self, context: Context, peers: Mapping[str, str]) -> None:
        self.refused = 0
        self.admit_only(peers)
        self.socket = context.socket(zmq.REP)
        self.socket.bind("inproc://zeromq.zap.01")

    def admit_only(self, peers: Mapping[str, str]) -> None:
        self._keys = {z85.decode(key): key.encode() for key in peers.values()}

    def answer(self) -> None:
        """Answer every handshake that waits."""
        while self.socket.poll(0):
            version, request, _, _, _, mechanism, *credentials = self.socket.recv_multipart()
            key = self._keys.get(credentials[0]) if mechanism == b"CURVE" else None
            self.refused += key is None
            verdict = [b"400", b"unknown key", b""] if key is None else [b"200", b"OK", key]
            self.socket.send_multipart([version, request, *verdict, b""])


class Inlet:
    """Listens at `address`, or takes over a socket that listens there already."""

    def __init__(
        self, context: Context, keys: KeyRing, address: str, listener_fd: int | None = None
    ) -> None:
        self._listener = (
            _listen(address) if listener_fd is None else socket.socket(fileno=listener_fd)
        )
        self._listener.setblocking(False)
        self.socket = _new_socket(context, zmq.PULL)
        self.socket.set(zmq.MAXMSGSIZE, MAX_PAYLOAD_BYTES)
        self.socket.set(zmq.CURVE_SERVER, 1)
        self.socket.set(zmq.ZAP_DOMAIN, b"safemesh")
        self.socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)  # else, without a gate, any key would get in
        self._bind(keys)

    def use_keys(self, keys: KeyRing) -> None:
        """End every connection, and go on under another secret key. The port is never free."""
        self.socket.unbind(self.socket.getsockopt_string(zmq.LAST_ENDPOINT))
        self._bind(keys)

    def close(self) -> None:
        self._listener.close()

    def _bind(self, keys: KeyRing) -> None:
        self.socket.set(zmq.CURVE_SECRETKEY, keys.secret.encode())
        self.socket.set(zmq.USE_FD, self._listener.dup().detach())
        self.socket.bind(_endpoint(self.socket, *self._listener.getsockname()[:2]))


class Outlet:
    """The way to one peer. While it is down, messages are dropped and not queued.

    After a refusal, or a reply that is not ZeroMQ's, a socket never connects again. So each attempt
    that fails or lasts too long is followed by a new socket, at the host's next address.

    Attributes
    ----------
    state
        "up", "down", or "key refused" from a refusal until the link is up again.
    """

    def __init__(self, context: Context, keys: KeyRing, peer: str, address: str) -> None:
        self.state = "down"
        self._context = context
        self._peer = peer
        self._host, self._port = split_address(address)
        self._ips = [self._host] if is_ip(self._host) else []
        self._attempts = 0
        self._give_up_at_s = 0.0
        self._lookup: threading.Thread | None = None
        self._socket: zmq.Socket[bytes] | None = None
        self._monitor: zmq.Socket[bytes] | None = None
        self.use_keys(keys)

    def use_keys(self, keys: KeyRing) -> None:
        """Connect anew, with these keys."""
        self._keys = {
            zmq.CURVE_SERVERKEY: keys.peers[self._peer],
            zmq.CURVE_PUBLICKEY: keys.public,
            zmq.CURVE_SECRETKEY: keys.secret,
        }
        self._disconnect()
        self.tend()

    def send(self, payload: bytes) -> bool:
        if self._socket is None:
            return False
        try:
            self._socket.send(payload, _DONTWAIT)
        except zmq.Again:
            return False
        return True

    def tend(self) -> None:
        """Update `state`. If the link is down, look the peer up, and try again when it is time."""
        now_s, failures = time.monotonic(), self._new_failures()
        if self._socket is not None and self._socket.get(zmq.EVENTS):
            self.state, self._give_up_at_s = "up", now_s + _LONGEST_ATTEMPT_S
            return
        if failures & _REFUSALS or self.state == "up":
            self.state = "key refused" if failures & _REFUSALS else "down"
        if (ips := self._ips) and (failures or self._socket is None or now_s > self._give_up_at_s):
            self._connect(ips[self._attempts % len(ips)])
            self._attempts += 1
            self._give_up_at_s = now_s + _LONGEST_ATTEMPT_S
        if not is_ip(self._host) and not (self._lookup and self._lookup.is_alive()):
            # ZeroMQ would look the name up on the thread that carries every other link.
            self._lookup = threading.Thread(target=self._find_peer, daemon=True)
            self._lookup.start()

    def _new_failures(self) -> int:
        events = 0
        while self._monitor is not None and self._monitor.poll(0):
            events |= recv_monitor_message(self._monitor)["event"]
        return events

    def _find_peer(self) -> None:
        with suppress(OSError, UnicodeError):
            self._ips = _look_up(self._host)

    def _disconnect(self) -> None:
        if self._socket is not None and self._monitor is not None:
            self._socket.disable_monitor()
            self._socket.close()
            self._monitor.close(0)
        self._socket = self._monitor = None

    def _connect(self, ip: str) -> None:
        self._disconnect()
        self._socket = _new_socket(self._context, zmq.PUSH)
        for option, value in _OUTLET_OPTIONS.items():
            self._socket.set(option, value)
        for option, key in self._keys.items():
            self._socket.set(option, key.encode())
        monitor_address = f"inproc://monitor-{next(_monitor_numbers)}"
        self._monitor = self._socket.get_monitor_socket(_FAILURES, monitor_address)
        self._socket.connect(_endpoint(self._socket, ip, self._port))


def _listen(address: str) -> socket.socket:
    host, port = split_address(address)
    is_dual = host == EVERY_ADDRESS and socket.has_dualstack_ipv6()
    try:
        ip = ("::" if is_dual else "0.0.0.0") if host == EVERY_ADDRESS else _look_up(host)[0]
        return socket.create_server(
            socket.getaddrinfo(ip, port)[0][4],
            family=socket.AF_INET6 if ":" in ip else socket.AF_INET,
            backlog=socket.SOMAXCONN,
            dualstack_ipv6=ip == "::",
        )
    except OSError as error:
        cause = error.strerror and error.strerror.partition(" (while")[0]
        raise FleetError(f"cannot listen at {address}: {cause}") from None


def _new_socket(context: Context, kind: int) -> zmq.Socket[bytes]:
    new = context.socket(kind)
    for option, value in _COMMON_OPTIONS.items():
        new.set(option, value)
    return new


def _endpoint(user: zmq.Socket[bytes], ip: str, port: int) -> str:
    if ":" not in ip:
        return f"tcp://{ip}:{port}"
    user.set(zmq.IPV6, 1)
    return f"tcp://[{ip}]:{port}"


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _look_up(host: str) -> list[str]:
    """A host's addresses, IPv4 first. The order is fixed, though a name server may shuffle it."""
    if is_ip(host):
        return [host]
    found = {str(entry[4][0]) for entry in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)}
    return sorted(found, key=lambda ip: (":" in ip, ip))

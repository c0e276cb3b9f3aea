"""The two kinds of ZeroMQ socket: one inlet for each process, and an outlet for each peer.

An outlet only sends, and an inlet only receives, so neither has a routing id that could be taken
over. ZeroMQ's heartbeats stay off: they can abort a process whose queue is full.
"""

import ipaddress
import itertools
import socket
import threading
from collections.abc import Mapping
from contextlib import suppress

import zmq
from zmq.utils import z85

from safemesh.errors import FleetError, InputError
from safemesh.protocol.codec import MAX_PAYLOAD_BYTES
from safemesh.protocol.transport.keys import KeyRing

Context = zmq.Context[zmq.Socket[bytes]]

_DONTWAIT = int(zmq.DONTWAIT)
_COMMON_OPTIONS = {
    zmq.LINGER: 0,
    zmq.SNDHWM: 256,
    zmq.RCVHWM: 256,
    zmq.HANDSHAKE_IVL: 5000,
    # Clears away the connections of peers that vanished.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 2,
    zmq.TCP_KEEPALIVE_CNT: 3,
}
# Left to TCP's doubling timers, a link would take about as long to heal as it was cut.
_OUTLET_OPTIONS = {zmq.IMMEDIATE: 1, zmq.TCP_MAXRT: 1000, zmq.CONNECT_TIMEOUT: 500}
# After these, ZeroMQ never tries again.
_FINAL_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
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
        self._keys = {z85.decode(key): key.encode() for key in peers.values()}
        self.socket = context.socket(zmq.REP)
        self.socket.bind("inproc://zeromq.zap.01")

    def answer(self) -> None:
        """Answer every handshake that waits."""
        while self.socket.poll(0):
            version, request, _, _, _, mechanism, *credentials = self.socket.recv_multipart()
            key = self._keys.get(credentials[0]) if mechanism == b"CURVE" else None
            self.refused += key is None
            verdict = [b"400", b"unknown key", b""] if key is None else [b"200", b"OK", key]
            self.socket.send_multipart([version, request, *verdict, b""])


def open_inlet(
    context: Context, keys: KeyRing, address: str, listener_fd: int | None = None
) -> zmq.Socket[bytes]:
    """Listen at `address`, or take over a socket that listens there already."""
    host, port = split_address(address)
    inlet = _new_socket(context, zmq.PULL)
    inlet.set(zmq.MAXMSGSIZE, MAX_PAYLOAD_BYTES)
    inlet.set(zmq.BACKLOG, socket.SOMAXCONN)
    inlet.set(zmq.CURVE_SERVER, 1)
    inlet.set(zmq.CURVE_SECRETKEY, keys.secret.encode())
    inlet.set(zmq.ZAP_DOMAIN, b"safemesh")
    inlet.set(zmq.ZAP_ENFORCE_DOMAIN, 1)  # else, without a gate, every key would be admitted
    if listener_fd is not None:
        inlet.set(zmq.USE_FD, listener_fd)
    try:
        inlet.bind(_endpoint(inlet, _look_up(host), port))
    except (OSError, zmq.ZMQError) as error:
        inlet.close()
        raise FleetError(f"cannot listen at {address}: {error.strerror}") from None
    return inlet


class Outlet:
    """The way to one peer. While it is down, messages are dropped and not queued.

    Attributes
    ----------
    state
        "up", "down", or "key refused" from a refusal until the link is up again.
    """

    def __init__(self, context: Context, keys: KeyRing, peer: str, address: str) -> None:
        self.state = "down"
        self._context = context
        self._keys = {
            zmq.CURVE_SERVERKEY: keys.peers[peer],
            zmq.CURVE_PUBLICKEY: keys.public,
            zmq.CURVE_SECRETKEY: keys.secret,
        }
        self._host, self._port = split_address(address)
        self._found_ip = self._host if is_ip(self._host) else None
        self._ip: str | None = None
        self._lookup: threading.Thread | None = None
        self._socket: zmq.Socket[bytes] | None = None
        self._monitor: zmq.Socket[bytes] | None = None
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
        """Update `state`. If the link is down, look for the peer at a new address."""
        if self._socket is not None and self._socket.get(zmq.EVENTS):
            self.state = "up"
            return
        is_refused = self._monitor is not None and bool(self._monitor.poll(0))
        if is_refused or self.state == "up":
            self.state = "key refused" if is_refused else "down"
        if self._found_ip is not None and (is_refused or self._found_ip != self._ip):
            self._connect(self._found_ip)
        if self._found_ip != self._host and not (self._lookup and self._lookup.is_alive()):
            # ZeroMQ would look the name up on the thread that carries every other link.
            self._lookup = threading.Thread(target=self._find_peer, daemon=True)
            self._lookup.start()

    def _find_peer(self) -> None:
        with suppress(OSError, UnicodeError):
            self._found_ip = _look_up(self._host)

    def _connect(self, ip: str) -> None:
        if self._socket is not None and self._monitor is not None:
            self._socket.disable_monitor()
            self._socket.close()
            self._monitor.close(0)
        self._ip = ip
        self._socket = _new_socket(self._context, zmq.PUSH)
        for option, value in _OUTLET_OPTIONS.items():
            self._socket.set(option, value)
        for option, key in self._keys.items():
            self._socket.set(option, key.encode())
        monitor_address = f"inproc://monitor-{next(_monitor_numbers)}"
        self._monitor = self._socket.get_monitor_socket(_FINAL_REFUSALS, monitor_address)
        self._socket.connect(_endpoint(self._socket, ip, self._port))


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


def _look_up(host: str) -> str:
    """A host's address. IPv4 is preferred, so that both ends of a link choose alike."""
    if is_ip(host):
        return host
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])

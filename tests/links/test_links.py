"""Links between sockets that these tests open themselves, on loopback."""

import socket
import time
from contextlib import ExitStack, suppress

import pytest
import zmq

from safemesh.errors import FleetError, InputError
from safemesh.launch.deploy.keys import renew_key_rings
from safemesh.protocol.codec import FleetId, encode
from safemesh.protocol.messages import Alive, Need
from safemesh.protocol.transport import sockets
from safemesh.protocol.transport.keys import KeyRing, make_key_rings
from safemesh.protocol.transport.links import Links
from support.deployments import free_ports
from support.fleets import SLOWEST_S, wait_for

FLEET = FleetId("network", "run", "steps=1")
LINE = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}


class Bench:
    """The line a - b - c. A process exists once a test starts it."""

    def __init__(self, cleanup):
        self.keys = make_key_rings(LINE)
        self.listeners = {
            name: cleanup.enter_context(socket.create_server(("127.0.0.1", 0))) for name in LINE
        }
        self.running = {}
        self.heard = {name: [] for name in LINE}
        self.states = {}
        cleanup.callback(lambda: [links.close() for links in self.running.values()])

    def address(self, name):
        return "{}:{}".format(*self.listeners[name].getsockname())

    def start(self, name, keys=None, peers=None, fleet=FLEET):
        if name in self.running:
            self.running.pop(name).close()
        peers = peers or {peer: self.address(peer) for peer in LINE[name]}
        listener_fd = self.listeners[name].dup().detach()
        self.running[name] = Links(
            name, fleet, keys or self.keys[name], self.address(name), peers, listener_fd
        )
        return self.running[name]

    def until(self, condition):
        def turn():
            for name, links in self.running.items():
                links.admit()
                links.receive(lambda *heard, name=name: self.heard[name].append(heard))
                self.states[name] = links.tend()
            return condition()

        wait_for(turn, "the links")

    def deliver(self, sender, receiver, message):
        """Send until it is heard."""

        def is_heard():
            self.running[sender].send(receiver, message)
            return (sender, message) in self.heard[receiver]

        self.until(is_heard)


@pytest.fixture
def bench():
    with ExitStack() as cleanup:
        yield Bench(cleanup)


def assert_kept_out(bench, intruder_keys):
    """c knows a's address and public key, and tries them. Meanwhile b gets through."""
    a = bench.start("a")
    bench.start("b")
    c = bench.start("c", intruder_keys, {"a": bench.address("a")})

    def is_refused():
        c.send("a", Alive())
        return bench.states["c"]["a"] == "key refused"

    bench.until(is_refused)
    bench.deliver("b", "a", Need(1, 2))
    assert {sender for sender, _ in bench.heard["a"]} == {"b"}
    assert a.dropped["unknown key"] and not c.sent["a"]


def test_an_unknown_key_is_refused(bench):
    stranger = zmq.curve_keypair()[1].decode()
    assert_kept_out(bench, KeyRing(stranger, {"a": bench.keys["a"].public}))


def test_a_member_that_is_no_neighbour_is_refused(bench):
    assert_kept_out(bench, KeyRing(bench.keys["c"].secret, {"a": bench.keys["a"].public}))


def test_a_neighbour_that_writes_anothers_name_is_refused(bench, caplog):
    a, b = bench.start("a"), bench.start("b")
    bench.until(lambda: a.send_payload("b", encode(Alive(), "c", FLEET)) or b.dropped["impostor"])
    assert not bench.heard["b"]
    assert bench.states["b"]["a"] == "refused: it signs its messages as 'c'"
    assert "refusing a" in caplog.text


def test_without_the_authenticator_nobody_is_admitted(bench):
    with ExitStack() as cleanup:
        context = zmq.Context()
        cleanup.callback(context.destroy, 0)
        listener_fd = bench.listeners["a"].dup().detach()
        listening = sockets.Inlet(context, bench.keys["a"], bench.address("a"), listener_fd)
        cleanup.callback(listening.close)
        inlet = listening.socket
        closed = inlet.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        cleanup.callback(inlet.disable_monitor)
        b = bench.start("b")
        bench.until(lambda: b.send("a", Alive()) or closed.poll(0) or inlet.poll(0))
        assert not inlet.poll(0) and not b.sent["a"]
        # The same key gets in once there is a gate, so it was not the key.
        gate = sockets.Gate(context, bench.keys["a"].peers)
        bench.until(lambda: gate.answer() or b.send("a", Alive()) or inlet.poll(0))


def test_a_socket_without_encryption_is_refused(bench):
    a = bench.start("a")
    with zmq.Context() as context, context.socket(zmq.PUSH) as plain:
        plain.linger = 0
        with plain.get_monitor_socket(zmq.EVENT_DISCONNECTED) as closed:
            plain.connect(f"tcp://{bench.address('a')}")
            plain.send(encode(Alive(), "b", FLEET))
            bench.until(lambda: closed.poll(0) or bench.heard["a"])
            plain.disable_monitor()
    assert not bench.heard["a"] and not a.received


def test_a_peer_with_other_options_is_refused_until_it_is_put_right(bench, caplog):
    a, b = bench.start("a", fleet=FLEET._replace(options="steps=2")), bench.start("b")
    bench.until(lambda: a.send("b", Alive()) or b.dropped["options"] > 3)
    assert bench.states["b"]["a"] == "refused: its options have 'steps=2', not 'steps=1'"
    assert caplog.text.count("steps=2") == 1 and not bench.heard["b"]
    bench.start("a")
    bench.deliver("a", "b", Alive())
    bench.until(lambda: bench.states["b"]["a"] == "up")


def test_bad_payloads_are_counted_and_the_link_goes_on(bench):
    a, b = bench.start("a"), bench.start("b")
    bench.deliver("a", "b", Need(0, 0))
    for payload in (b"", b"noise", a.encode(Alive())[:-1]):
        a.send_payload("b", payload)
    bench.deliver("a", "b", Need(0, 1))
    assert b.dropped["corrupt"] == 3


def test_an_oversized_frame_is_lost_and_the_link_heals(bench, monkeypatch):
    monkeypatch.setattr(sockets, "MAX_PAYLOAD_BYTES", 10_000)
    a, b = bench.start("a"), bench.start("b")
    bench.deliver("a", "b", Need(0, 0))
    a.send_payload("b", bytes(20_000))
    bench.deliver("a", "b", Need(0, 1))
    assert not b.dropped["corrupt"]  # it was never read


def test_a_link_is_rebuilt_after_a_final_refusal(bench):
    wrong = KeyRing(bench.keys["a"].secret, {"b": bench.keys["c"].public})
    bench.start("a", wrong)
    bench.start("b")
    bench.until(lambda: bench.states["b"]["a"] == "key refused")
    bench.start("a")
    bench.deliver("b", "a", Alive())


def test_nothing_is_queued_for_a_peer_that_starts_later(bench):
    a = bench.start("a")
    a.send("b", Need(0, 0))
    bench.start("b")
    bench.deliver("a", "b", Need(1, 0))
    assert ("a", Need(0, 0)) not in bench.heard["b"] and a.dropped["link down"]


def test_a_peer_is_found_by_name_at_a_new_address_and_slow_names_hold_nothing_up(
    bench, monkeypatch
):
    port = bench.listeners["a"].getsockname()[1]
    try:
        elsewhere = socket.create_server(("127.0.0.2", port))
    except OSError:
        pytest.skip("this machine has one loopback address")
    hosts = {}

    def look_up(host):
        while host.endswith(".test") and host not in hosts:  # as a name server that is down
            time.sleep(0.01)
        return [hosts.get(host, host)]

    monkeypatch.setattr(sockets, "_look_up", look_up)
    bench.start("b", peers={"a": f"a.test:{port}", "c": bench.address("c")})
    bench.start("a")
    bench.start("c")
    bench.deliver("b", "c", Alive())
    hosts["a.test"] = "127.0.0.1"
    bench.deliver("b", "a", Need(0, 0))
    with elsewhere:
        bench.listeners["a"], hosts["a.test"] = elsewhere, "127.0.0.2"
        bench.start("a")
        bench.deliver("b", "a", Need(0, 1))


def test_a_link_outlasts_a_web_server_that_held_the_port(bench):
    bench.start("a")
    bench.listeners["b"].settimeout(SLOWEST_S)
    connection, _ = bench.listeners["b"].accept()
    with connection:
        connection.settimeout(SLOWEST_S)
        connection.sendall(b"HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\n\r\n")
        with suppress(ConnectionError):
            while connection.recv(100):
                pass
    bench.start("b")
    bench.deliver("a", "b", Alive())


def test_a_socket_that_stays_down_without_a_word_is_remade(bench, monkeypatch):
    monkeypatch.setattr(sockets, "_LONGEST_ATTEMPT_S", 0.01)
    monkeypatch.setattr(sockets.Outlet, "_new_failures", lambda self: 0)
    outlet = bench.start("a")._outlets["b"]
    first = outlet._socket
    bench.until(lambda: first.closed)
    assert not outlet._socket.closed


@pytest.mark.parametrize(
    ("listen", "addresses"), [("127.0.0.3", ["127.0.0.2", "127.0.0.3"]), ("*", ["::1"])]
)
def test_a_name_is_reached_at_any_of_its_addresses(bench, monkeypatch, listen, addresses):
    port, look_up = free_ports(1), socket.getaddrinfo
    try:
        socket.create_server((addresses[-1], port), family=look_up(addresses[-1], 0)[0][0]).close()
    except OSError:
        pytest.skip(f"this machine has no {addresses[-1]}")

    def name_server(host, *arguments, **options):
        ips = addresses if host == "b.test" else [host]
        return [entry for ip in ips for entry in look_up(ip, *arguments, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", name_server)
    peers = {"a": bench.address("a")}
    bench.running["b"] = Links("b", FLEET, bench.keys["b"], f"{listen}:{port}", peers)
    bench.start("a", peers={"b": f"b.test:{port}"})
    bench.deliver("a", "b", Alive())


def test_a_new_key_takes_the_place_of_the_old_one_on_open_links(bench):
    a, b, _ = map(bench.start, "abc")
    bench.deliver("a", "b", Need(0, 0))
    bench.deliver("b", "c", Need(0, 0))
    to_c, new = b._outlets["c"]._socket, renew_key_rings(LINE, {n: bench.keys[n] for n in "bc"})
    b.use_keys(new["b"])
    bench.until(lambda: a.send("b", Need(0, 1)) or b.dropped["old key"])
    assert ("a", Need(0, 1)) not in bench.heard["b"]
    a.use_keys(new["a"])
    bench.deliver("a", "b", Need(0, 2))
    bench.deliver("b", "a", Need(0, 2))
    assert not to_c.closed


def test_a_taken_port_is_named(bench):
    with pytest.raises(FleetError, match=f"cannot listen at {bench.address('a')}"):
        Links("a", FLEET, bench.keys["a"], bench.address("a"), {})


@pytest.mark.parametrize("text", ["", "[]", '{"format": 1, "secret": "SECRET", "peers": {}}'])
def test_a_bad_key_file_is_refused_without_quoting_it(tmp_path, text):
    (tmp_path / "keys.json").write_text(text)
    with pytest.raises(InputError, match="not a safemesh key file") as caught:
        KeyRing.load(tmp_path / "keys.json")
    assert "SECRET" not in str(caught.value)


def test_a_key_ring_does_not_show_its_secret():
    ring = make_key_rings(LINE)["a"]
    assert ring.secret not in repr(ring)

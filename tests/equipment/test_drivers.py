"""The drivers, against the libraries' own servers on loopback."""

import asyncio
import json
import socket
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from asyncua import Server, ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from typer.testing import CliRunner

from safemesh import InputError
from safemesh.launch.cli import app
from safemesh.launch.equipment.device import DeviceError, make_device
from safemesh.launch.equipment.modbus import decoded, encoded
from safemesh.launch.equipment.points import Point
from safemesh.launch.equipment.wiring import Wiring
from support import examples
from support.deployments import free_ports

MASS = examples.network("chain3").agents["m1"]  # its force is within ±1


@pytest.fixture(scope="module")
def call():
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    yield lambda work: asyncio.run_coroutine_threadsafe(work, loop).result(120)
    loop.call_soon_threadsafe(loop.stop)


def device(folder=None, **entry):
    return closing(make_device(Wiring.read(entry), folder, 30.0))


class Controller:
    def __init__(self):
        self.port, self.held, self.requests, self.wait_s = free_ports(1), [0] * 20, [], 0

    async def start(self):
        async def access(code, _start, address, count, registers, written):
            self.requests.append((code, address, count))
            if written:
                self.held[address : address + count] = written
            held, wait_s, self.wait_s = self.held.copy(), self.wait_s, 0
            await asyncio.sleep(wait_s)
            registers[:20] = held

        unit = SimDevice(7, SimData(0, count=20, datatype=DataType.REGISTERS), action=access)
        self.server = ModbusTcpServer(unit, address=("127.0.0.1", self.port))
        await self.server.serve_forever(background=True)


@pytest.fixture
def plc(call):
    controller = Controller()
    call(controller.start())
    controller.entry = {"driver": "modbus", "address": f"127.0.0.1:{controller.port}", "unit": 7}
    yield controller
    call(controller.server.shutdown())


@pytest.mark.parametrize(
    ("type", "order", "raw", "words"),
    [
        ("float32", "ABCD", 123456.0, [0x47F1, 0x2000]),
        ("float32", "CDAB", 123456.0, [0x2000, 0x47F1]),
        ("float32", "BADC", 123456.0, [0xF147, 0x0020]),
        ("float32", "DCBA", 123456.0, [0x0020, 0xF147]),
        ("float64", "CDAB", -2.0, [0, 0, 0, 0xC000]),
        ("int16", "ABCD", -2, [0xFFFE]),
        ("uint32", "CDAB", 0x80000001, [1, 0x8000]),
    ],
)
def test_numbers_as_registers(type, order, raw, words):
    point = Point("x", 0, type, order)
    assert encoded(point, raw) == words and decoded(point, words) == raw


def test_modbus_reads_in_blocks_and_rounds_toward_the_inside(plc):
    plc.held[:3], plc.held[9] = [0x3FC0, 0, 0xFFFE], 40
    states = {"a": 0, "b": {"register": 2, "type": "int16", "scale": 0.5, "offset": 10}}
    states["c"] = {"register": 9, "type": "uint16", "table": "input"}
    inputs = {"force": {"register": 12, "type": "int16", "scale": 0.35}}
    with device(**plc.entry, states=states, inputs=inputs, heartbeat=15) as one:
        assert one.read().tolist() == [1.5, 9.0, 40.0]
        assert plc.requests == [(3, 0, 3), (4, 9, 1)]
        for wanted, raw in ((0.6, 2), (1.0, 2), (-1.0, 0xFFFE)):  # 3 would be 1.05
            one.write(MASS, np.array([wanted]))
            assert plc.held[12] == raw
        one.beat()
        one.beat()
        assert plc.held[15] == 2


def test_modbus_names_each_fault_and_recovers(plc, call):
    with (
        device(**plc.entry, states={"a": 30}) as one,
        pytest.raises(DeviceError, match="no such reg"),
    ):
        one.read()
    with device(**plc.entry, states={"a": {"register": 0, "type": "int16"}}, timeout=1) as one:
        plc.held[0], plc.wait_s = 1, 1.5
        with pytest.raises(DeviceError, match="no answer within 1 s"):
            one.read()
        plc.held[0] = 2
        assert one.read().tolist() == [2]  # and not the late answer
        call(plc.server.shutdown())
        for cause in ("lost", "cannot connect"):
            with pytest.raises(DeviceError, match=cause):
                one.read()
        call(plc.start())
        assert one.read().tolist() == [2]


def test_check_reads_and_times_and_writes_nothing(plc, tmp_path):
    agents = {
        f"m{k + 1}": plc.entry
        | {"states": {"position": 4 * k, "velocity": 4 * k + 2}, "inputs": {"force": 12 + 2 * k}}
        for k in range(3)
    }
    (tmp_path / "e.json").write_text(json.dumps({"skew": 0.002, "agents": agents}))
    plc.held[4] = 0x4000
    command = ["check", "--equipment", str(tmp_path / "e.json")]
    alone = CliRunner().invoke(app, [*command, "--json", "--agent", "m2"])
    [site] = json.loads(alone.stdout)["sites"]
    assert alone.exit_code == 0 and site["states"] == {"position": 2, "velocity": 0}
    assert 0 < site["read_ms"]["median"] <= site["read_ms"]["longest"]
    whole = CliRunner().invoke(app, [*command, str(examples.ROOT / "examples/chain3.toml")])
    assert whole.exit_code == 1 and "m2: the state breaks the limit position <= 1" in whole.stdout
    assert {code for code, *_ in plc.requests} == {3}


class Users:
    def get_user(self, _server, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) == ("site", "hunter2") else None


@pytest.fixture(scope="module")
def opcua(call, tmp_path_factory):
    folder, url = tmp_path_factory.mktemp("keys"), f"opc.tcp://127.0.0.1:{free_ports(1)}"

    async def start():
        for name in ("server", "site", "stranger"):
            files, uses = (
                (folder / f"{name}.pem", folder / f"{name}.der"),
                [ExtendedKeyUsageOID.CLIENT_AUTH],
            )
            await setup_self_signed_certificate(*files, f"urn:{name}", "localhost", uses, {})
        server = Server(user_manager=Users())
        await server.init()
        server.set_endpoint(url)
        policies = ua.SecurityPolicyType
        server.set_security_policy(
            [policies.Basic256Sha256_SignAndEncrypt, policies.Basic256Sha256_Sign]
        )
        await server.load_certificate(folder / "server.der")
        await server.load_private_key(folder / "server.pem")
        space = await server.register_namespace("urn:rig")
        for name, kind in (("x", "Double"), ("u", "Float"), ("n", "Int16"), ("beat", "Boolean")):
            value = ua.Variant(False if name == "beat" else 0, ua.VariantType[kind])
            node = await server.nodes.objects.add_variable(ua.NodeId(name, space), name, value)
            await node.set_writable(name != "x")
        await server.start()
        return server

    server = call(start())
    (folder / "password").write_text("hunter2\r\n")
    entry = {"driver": "opcua", "address": url, "security": "encrypt", "username": "site"}
    entry |= {"certificate": "site.der", "private_key": "site.pem", "password_file": "password"}
    entry |= {"server_certificate": "server.der", "states": {"x": "nsu=urn:rig;s=x"}}
    yield server, folder, entry
    call(server.stop())


def test_opcua_uses_good_and_fresh_values_only(opcua, call):
    server, folder, entry = opcua

    def hold(status="Good", age_s=0):
        stamp = datetime.now(UTC) - timedelta(seconds=age_s)
        code = ua.StatusCode(getattr(ua.StatusCodes, status))
        value = ua.DataValue(ua.Variant(0.25), StatusCode=code, SourceTimestamp=stamp)
        call(server.write_attribute_value(ua.NodeId("x", 2), value))

    more = {"inputs": {"u": "ns=2;s=u"}, "heartbeat": "ns=2;s=beat", "max_age": 200}
    with device(folder, **entry, **more) as one:
        for status, age_s, cause in (
            ("BadSensorFailure", 0, "BadSensorFailure"),
            ("UncertainLastUsableValue", 0, "UncertainLastUsableValue"),
            ("Good", 300, "is stale"),
            ("Good", -300, "clock is ahead"),
        ):
            hold(status, age_s)
            with pytest.raises(DeviceError, match=cause):
                one.read()
        hold()
        assert one.read().tolist() == [0.25]
        one.write(MASS, np.array([-0.5]))
        one.beat()
    assert [call(server.get_node(f"ns=2;s={n}").read_value()) for n in ("u", "beat")] == [
        -0.5,
        True,
    ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"inputs": {"u": "ns=2;s=n"}}, 'give it type = "int16"'),
        ({"inputs": {"u": "ns=2;s=x"}}, "may not be written"),
        ({"states": {"x": "ns=2;s=y"}}, "BadNodeIdUnknown"),
        ({"username": "guest"}, "BadUserAccessDenied"),
        ({"server_certificate": "stranger.der"}, "opc.tcp"),
    ],
)
def test_opcua_refuses_before_any_write(opcua, change, cause):
    _, folder, entry = opcua
    with device(folder, **entry | change) as one, pytest.raises(DeviceError, match=cause):
        one.read()


def test_a_password_comes_from_a_variable_that_must_be_set(opcua, monkeypatch):
    _, folder, entry = opcua
    entry = entry | {"password_file": None, "password_env": "RIG_PASSWORD"}
    with pytest.raises(InputError, match="password_env: that variable is not set"):
        device(folder, **entry)
    monkeypatch.setenv("RIG_PASSWORD", "hunter2")
    with device(folder, **entry) as one:
        one.open()


def test_modbus_takes_back_a_write_that_timed_out():
    """After an orderly close, the kernel would go on sending it."""
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        entry = {"driver": "modbus", "address": f"127.0.0.1:{deaf.getsockname()[1]}"}
        with device(**entry, states={"a": 0}, inputs={"force": 2}, timeout=0.2) as one:
            with pytest.raises(DeviceError, match="no answer"):
                one.write(MASS, np.array([0.5]))
            with deaf.accept()[0] as connection, pytest.raises(ConnectionResetError):
                while connection.recv(100):
                    pass


def test_opcua_leaves_nothing_for_the_kernel_to_send(opcua):
    _, folder, entry = opcua
    with device(folder, **entry) as one:
        one.open()
        connection = one._driver._client.uaclient.protocol.transport.get_extra_info("socket")
        is_set, seconds = np.frombuffer(
            connection.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER, 8), np.intc
        )
    assert is_set and seconds == 0 and connection.fileno() == -1


@pytest.mark.parametrize("status", ["GoodClamped", "GoodCompletesAsynchronously"])
def test_opcua_fails_a_write_that_did_not_act_as_given(opcua, monkeypatch, status):
    server, folder, entry = opcua

    async def write(*_, **__):
        return [ua.StatusCode(getattr(ua.StatusCodes, status))]

    monkeypatch.setattr(server.iserver.attribute_service, "write", write)
    with (
        device(folder, **entry, inputs={"u": "ns=2;s=u"}) as one,
        pytest.raises(DeviceError, match=status),
    ):
        one.write(MASS, np.array([0.5]))


def test_max_age_counts_only_where_time_stamps_are_checked(plc, tmp_path):
    agents = {"m1": plc.entry | {"states": {"a": 0}, "max_age": 0.1}}
    (tmp_path / "e.json").write_text(json.dumps({"skew": 0.002, "agents": agents}))
    result = CliRunner().invoke(app, ["check", "--equipment", str(tmp_path / "e.json")])
    assert "nothing shows a stale reading of 'm1'" in result.stdout

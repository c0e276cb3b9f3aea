"""OPC UA, through asyncua."""

import asyncio
import logging
import threading
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies, uacrypto
from asyncua.ua.attribute_ids import AttributeIds
from cryptography import x509

from safemesh.launch.equipment.device import DeviceError, drop_unsent_on_close, password_of
from safemesh.launch.equipment.points import Point
from safemesh.launch.equipment.wiring import Wiring

T = TypeVar("T")

_CONNECT_S = 10.0  # a handshake with keys takes a small controller seconds
_SESSION_MS = 30_000  # a controller has few sessions, and a killed site's lasts this long
_MODES = {"sign": ua.MessageSecurityMode.Sign, "encrypt": ua.MessageSecurityMode.SignAndEncrypt}
_TYPES = {"Float": "float32", "Double": "float64"} | {
    name: name.lower() for name in ("Int16", "UInt16", "Int32", "UInt32")
}
_NOT_GOOD_ENOUGH = ("GoodLocalOverride", "GoodClamped", "GoodCompletesAsynchronously")
_SUBCODE = 0xFFFF0000  # the other bits are flags, and asyncua names no code that has one

logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # each fault is raised, and told once


class OpcUaDriver:
    """The client has a thread of its own, on which it renews its channel between calls."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._timeout_s = wiring.timeout or 1.0
        self._nodes: dict[Point, ua.NodeId] = {}
        self._types: dict[Point, ua.VariantType] = {}
        self._transport: asyncio.Transport | None = None
        address = str(wiring.address)
        url = address if "://" in address else f"opc.tcp://{address}"
        self._client = Client(url, timeout=max(_CONNECT_S, self._timeout_s), watchdog_intervall=10)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self._call(self._connect(), max(_CONNECT_S, self._timeout_s))
        except BaseException:
            self.close()
            raise

    def read(self, points: Sequence[Point]) -> list[float]:
        answers = self._call(self._read(points), self._timeout_s)
        for point, answer in zip(points, answers, strict=True):
            _require_good(point, answer.StatusCode)
            if point is not self._wiring.counter:
                self._require_fresh(point, answer)
        return [answer.Value and answer.Value.Value for answer in answers]  # type: ignore[misc]

    def write(self, points: Sequence[Point], numbers: Sequence[float]) -> None:
        # A value alone: many servers refuse a write that has a status or a time stamp.
        values = [
            ua.DataValue(_variant(number, self._types[point]), StatusCode=None)
            for point, number in zip(points, numbers, strict=True)
        ]
        nodes = [self._nodes[point] for point in points]
        codes = self._call(self._client.uaclient.write_attributes(nodes, values), self._timeout_s)
        for point, code in zip(points, codes, strict=True):
            _require_good(point, code)

    def close(self) -> None:
        with suppress(Exception):
            self._call(self._client.disconnect(), self._timeout_s)
        with suppress(Exception):
            self._call(self._drop(), _CONNECT_S)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _call(self, work: Coroutine[Any, Any, T], timeout_s: float) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result(timeout_s)
        except TimeoutError:
            future.cancel()
            raise DeviceError(f"no answer within {timeout_s:g} s") from None
        except Exception as error:  # a status code, a socket or a certificate
            raise DeviceError(str(error) or type(error).__name__) from None

    async def _drop(self) -> None:
        if self._transport is not None:  # the client's own close would first send what it holds
            self._transport.abort()
        self._client.disconnect_socket()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _connect(self) -> None:
        wiring, client = self._wiring, self._client
        client.name = client.description = "safemesh"
        client.session_timeout = _SESSION_MS
        if wiring.security != "none":
            await self._secure()
        if wiring.username is not None:
            client.set_user(wiring.username)
            client.set_password(password_of(wiring) or "")
        await client.connect()
        protocol = client.uaclient.protocol
        if protocol is None or protocol.transport is None:
            raise DeviceError("the connection was lost")
        self._transport = protocol.transport
        drop_unsent_on_close(self._transport.get_extra_info("socket"))
        # A namespace's index may change whenever the server restarts.
        namespaces = await client.get_namespace_array()
        self._nodes = {point: _node(point, namespaces) for _, point, _ in wiring.points()}
        for _, point, is_written in wiring.points():
            if is_written:
                await self._learn_type(point)

    async def _secure(self) -> None:
        """The server's certificate is given, so no other server can stand in for it."""
        wiring, client = self._wiring, self._client
        own = await uacrypto.load_certificate(str(wiring.certificate))
        names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        # Servers check that these two agree.
        uris = names.get_values_for_type(x509.UniformResourceIdentifier)
        client.application_uri = uris[0] if uris else client.application_uri
        await client.set_security(
            getattr(security_policies, f"SecurityPolicy{wiring.policy}"),
            str(wiring.certificate),
            str(wiring.private_key),
            server_certificate=wiring.server_certificate,
            mode=_MODES[wiring.security],
        )

    async def _learn_type(self, point: Point) -> None:
        """A write must have the node's own type, and the proof knows only the file's."""
        node = self._client.get_node(self._nodes[point])
        access = await node.read_attribute(AttributeIds.UserAccessLevel, None, False)
        _require_good(point, access.StatusCode)
        if not (access.Value and access.Value.Value & ua.AccessLevel.CurrentWrite.mask):
            raise DeviceError(f"{point.name} ({point.at}) may not be written")
        self._types[point] = found = await node.read_data_type_as_variant_type()
        if point is not self._wiring.heartbeat:
            _require_type(point, found)

    async def _read(self, points: Sequence[Point]) -> list[ua.DataValue]:
        # With a MaxAge of 0, a server must try for a new value and not use its cache.
        request = ua.ReadParameters(MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Both)
        request.NodesToRead = [
            ua.ReadValueId(NodeId=self._nodes[point], AttributeId=AttributeIds.Value)
            for point in points
        ]
        return await self._client.uaclient.read(request)

    def _require_fresh(self, point: Point, answer: ua.DataValue) -> None:
        if answer.Value is not None:
            _require_type(point, answer.Value.VariantType)
        if (most_s := self._wiring.max_age) is None:
            return
        if (stamp := answer.SourceTimestamp or answer.ServerTimestamp) is None:
            raise DeviceError(f"{point.name} has no time stamp to hold against max_age")
        if (age_s := (datetime.now(UTC) - stamp).total_seconds()) > most_s:
            raise DeviceError(
                f"{point.name} is stale: {age_s:.3g} s old, and max_age is {most_s:g}"
            )
        if -age_s > most_s:
            raise DeviceError(
                f"{point.name} cannot be held to max_age: its clock is ahead by {-age_s:.3g} s"
            )


def _node(point: Point, namespaces: list[str]) -> ua.NodeId:
    text = str(point.at)
    if text.startswith("nsu="):
        uri, _, rest = text.removeprefix("nsu=").partition(";")
        if uri not in namespaces:
            raise DeviceError(f"{point.name}: the server has no namespace {uri}")
        text = f"ns={namespaces.index(uri)};{rest}"
    return ua.NodeId.from_string(text)


def _require_good(point: Point, code: ua.StatusCode | None) -> None:
    """Nor uncertain, forced by hand, cut to the server's own range, or yet to be written."""
    code = code and ua.StatusCode(ua.UInt32(code.value & _SUBCODE))
    if code is not None and (not code.is_good() or code.name in _NOT_GOOD_ENOUGH):
        raise DeviceError(f"{point.name} ({point.at}) has the status {code.name}")


def _require_type(point: Point, found: ua.VariantType) -> None:
    held = _TYPES.get(found.name)
    if held != point.type and (held, point.type) != ("float64", "float32"):
        advice = (
            f'give it type = "{held}"' if held else "use a float, or an integer of 16 or 32 bits"
        )
        raise DeviceError(f"{point.name} ({point.at}) is of type {found.name}: {advice}")


def _variant(number: float, kind: ua.VariantType) -> ua.Variant:
    if kind == ua.VariantType.Boolean:
        return ua.Variant(bool(number % 2), kind)
    if kind in (ua.VariantType.Byte, ua.VariantType.SByte):  # a heartbeat
        return ua.Variant(int(number) % 128, kind)
    return ua.Variant(float(number) if kind.name in ("Float", "Double") else int(number), kind)

"""Modbus TCP, through pymodbus."""

import logging
import socket
from collections.abc import Callable, Sequence

import numpy as np
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusIOException
from pymodbus.pdu import ModbusPDU

from safemesh.launch.equipment.device import DeviceError, drop_unsent_on_close
from safemesh.launch.equipment.points import Point
from safemesh.launch.equipment.wiring import Wiring

_MOST_REGISTERS = 123  # in one write; a read may have two more
_EXCEPTIONS = {
    1: "the device does not have this function",
    2: "the device has no such register; they are counted from 0",
    3: "the device refuses the value",
    4: "the device failed",
    6: "the device is busy",
    10: "the gateway has no path to this unit",
    11: "this unit does not answer the gateway",
}

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # each fault is raised, and told once


class ModbusDriver:
    """Adjacent registers go in one request, so the device takes or gives them together."""

    def __init__(self, wiring: Wiring) -> None:
        host, port = wiring.endpoint
        self._timeout_s = wiring.timeout or 1.0
        # No retry: it would write an input after its time.
        self._client = ModbusTcpClient(host, port=port, timeout=self._timeout_s, retries=0)
        try:  # the client's own `connect` keeps the cause to itself
            self._client.socket = socket.create_connection((host, port), self._timeout_s)
        except OSError as error:
            raise DeviceError(f"cannot connect: {error.strerror or error}") from None
        drop_unsent_on_close(self._client.socket)

    def read(self, points: Sequence[Point]) -> list[float]:
        client, found = self._client, {}
        for block in _blocks(points):
            first, is_input = block[0].registers.start, block[0].table == "input"
            count = block[-1].registers.stop - first
            request = client.read_input_registers if is_input else client.read_holding_registers
            words = self._ask(block, request, count=count).registers
            if len(words) != count:
                raise DeviceError(f"it sent {len(words)} registers, and not {count}")
            for point in block:
                found[point] = decoded(point, [words[n - first] for n in point.registers])
        return [found[point] for point in points]

    def write(self, points: Sequence[Point], numbers: Sequence[float]) -> None:
        wanted = dict(zip(points, numbers, strict=True))
        for block in _blocks(points):
            if block[0].table == "coil":
                self._ask(block, self._client.write_coil, value=bool(wanted[block[0]] % 2))
            else:
                words = [word for point in block for word in encoded(point, wanted[point])]
                self._ask(block, self._client.write_registers, values=words)

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _ask(
        self, block: list[Point], request: Callable[..., ModbusPDU], **arguments: object
    ) -> ModbusPDU:
        first = block[0]
        where = f"{', '.join(p.name for p in block)} (unit {first.unit}, register {first.at})"
        try:
            answer = request(first.at, device_id=first.unit, **arguments)
        except ModbusIOException:
            raise DeviceError(f"{where}: no answer within {self._timeout_s:g} s") from None
        except (ConnectionException, OSError):
            raise DeviceError("the connection was lost") from None
        if answer.isError():
            code = answer.exception_code
            raise DeviceError(f"{where}: exception {code}, {_EXCEPTIONS.get(code, 'unknown')}")
        return answer


def encoded(point: Point, raw: float) -> list[int]:
    big_endian = np.array([raw], np.dtype(point.type).newbyteorder(">"))
    words: list[int] = _reordered(point, big_endian.view(">u2")).tolist()
    return words


def decoded(point: Point, words: Sequence[int]) -> float:
    big_endian = _reordered(point, np.array(words, ">u2")).tobytes()
    return float(np.frombuffer(big_endian, np.dtype(point.type).newbyteorder(">"))[0])


def _reordered(point: Point, words: np.ndarray) -> np.ndarray:
    """Each order is its own inverse."""
    words = words[::-1] if point.order in ("CDAB", "DCBA") else words
    return words.byteswap() if point.order in ("BADC", "DCBA") else words


def _blocks(points: Sequence[Point]) -> list[list[Point]]:
    """Never across a gap, where a device may have no register."""
    blocks: list[list[Point]] = []
    for point in sorted(points, key=lambda point: (point.unit, point.table, point.at)):
        last = blocks[-1][-1] if blocks else None
        if (
            last is None
            or (last.unit, last.table, last.registers.stop) != (point.unit, point.table, point.at)
            or point.registers.stop - blocks[-1][0].registers.start > _MOST_REGISTERS
        ):
            blocks.append([])
        blocks[-1].append(point)
    return blocks

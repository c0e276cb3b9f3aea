"""An agent's device behind any driver: quantities in and out, and reconnecting after a fault."""

import math
import os
import socket
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from itertools import islice, product
from numbers import Real
from pathlib import Path
from pkgutil import resolve_name
from typing import Protocol

import numpy as np

from safemesh.agent.learner.user_code import describe, load_object
from safemesh.errors import FleetError, InputError
from safemesh.filters.inputs import within_input_limits
from safemesh.launch.equipment.points import Point
from safemesh.launch.equipment.wiring import BUILT_IN_DRIVERS, FILES, Wiring
from safemesh.model import AgentModel, Array
from safemesh.reading.decoding import decode
from safemesh.reading.documents import read_bytes
from safemesh.reading.wording import at, shown

_DRIVERS = {"modbus": "modbus:ModbusDriver", "opcua": "opcua:OpcUaDriver"}
_BEATS = 2**15
_MOST_ROUNDINGS = 1024


class DeviceError(FleetError):
    """A device did not answer, or its answer must not be used."""


class Driver(Protocol):
    """Making one from a `Wiring` connects it. Numbers are raw: without scale and offset.

    Any method may raise. The driver is then closed, and another is made for the next call.
    """

    def read(self, points: Sequence[Point]) -> Sequence[float]: ...

    def write(self, points: Sequence[Point], numbers: Sequence[float]) -> None:
        """Return only once the device has taken them."""

    def close(self) -> None: ...


class Device:
    """Each method may wait for the device, and raises nothing but DeviceError."""

    def __init__(self, wiring: Wiring, connect: Callable[[], Driver]) -> None:
        self._wiring = wiring
        self._connect = connect
        self._driver: Driver | None = None
        self._count: float | None = None
        self._beats = 0
        self._lock = threading.RLock()
        self._is_retired = False

    def open(self) -> None:
        with self._connected():
            pass

    def sample(self) -> tuple[Array, float | None]:
        """The state, which is finite, and the device's counter if it has one."""
        states, counter = list(self._wiring.states.values()), self._wiring.counter
        points = states + [counter] * (counter is not None)
        with self._connected() as driver:
            numbers = list(driver.read(points))
        if len(numbers) != len(points):
            raise DeviceError(f"the driver gave {len(numbers)} numbers for {len(points)} points")
        quantities = [_quantity(*pair) for pair in zip(points, numbers, strict=True)]
        return np.array(quantities[: len(states)]), counter and quantities[-1]

    def read(self) -> Array:
        """The state, if the counter has moved since the last reading."""
        state, count = self.sample()
        before, self._count = self._count, count
        if count is not None and before in (None, count):
            raise DeviceError("the reading may be stale: the device's counter has not moved")
        return state

    def write(self, model: AgentModel, applied: Array) -> None:
        if points := list(self._wiring.inputs.values()):
            numbers = _rounded(model, points, applied)
            with self._connected() as driver:
                driver.write(points, numbers)

    def beat(self) -> None:
        """Tell the device's own watchdog that its input is under guard."""
        if self._wiring.heartbeat is not None:
            self._beats = (self._beats + 1) % _BEATS
            with self._connected() as driver:
                driver.write([self._wiring.heartbeat], [self._beats])

    def retire(self, model: AgentModel, applied: Array) -> None:
        """Try to write an input that no other will follow, from any thread."""
        with self._lock:
            with suppress(DeviceError):
                self.write(model, applied)
            self.close()
            self._is_retired = True

    def close(self) -> None:
        driver, self._driver = self._driver, None
        with suppress(Exception, SystemExit):  # it may have failed already, or have no `close`
            if driver is not None:
                driver.close()

    @contextmanager
    def _connected(self) -> Iterator[Driver]:
        with self._lock:
            if self._is_retired:
                raise DeviceError("the site has stopped")
            try:
                if self._driver is None:
                    self._driver = self._connect()
                yield self._driver
            except (Exception, SystemExit) as error:
                self.close()  # so that a late answer is never taken for the next one
                cause = str(error) if isinstance(error, DeviceError) else describe(error)
                where = self._wiring.address or self._wiring.driver
                raise DeviceError(f"{where}: {cause}") from None


def make_device(wiring: Wiring, folder: Path | None, timeout_s: float) -> Device:
    """Load the driver, and find its files in `folder`, without connecting. Raises InputError."""
    folder = folder or Path(os.environ.get("SAFEMESH_FILES", "."))
    named = {key: getattr(wiring, key) for key in FILES if getattr(wiring, key)}
    files = {key: str(folder / Path(name).expanduser()) for key, name in named.items()}
    for key, path in files.items():
        with at(f"{key}: {path}"):
            read_bytes(path)
    wiring = wiring.model_copy(update=files | {"timeout": wiring.timeout or timeout_s})
    password_of(wiring)
    with at("driver"):
        return Device(wiring, partial(_driver_class(wiring.driver), wiring))


def drop_unsent_on_close(connection: socket.socket) -> None:
    """Else the kernel delivers a write that timed out once the link is back, over a newer input."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def password_of(wiring: Wiring) -> str | None:
    if wiring.password_file is not None:
        return decode(read_bytes(wiring.password_file)).rstrip("\r\n")
    if wiring.password_env is not None and not os.environ.get(wiring.password_env):
        raise InputError("password_env: that variable is not set")  # its "name" may be the secret
    return wiring.password_env and os.environ[wiring.password_env]


def _driver_class(name: str) -> Callable[[Wiring], Driver]:
    library = BUILT_IN_DRIVERS.get(name, "").partition(">")[0]
    if library and find_spec(library) is None:
        raise InputError(f"it needs {library}: pip install 'safemesh[{name}]'")
    found: Callable[[Wiring], Driver] = (
        resolve_name(f"{__package__}.{_DRIVERS[name]}")
        if name in _DRIVERS
        else load_object(name, "the driver")
    )
    for method in ("read", "write") if isinstance(found, type) else ("__call__",):
        if not hasattr(found, method):
            raise InputError(f"{name} must be a class with the methods read and write")
    return found


def _quantity(point: Point, raw: object) -> float:
    with suppress(OverflowError):
        if isinstance(raw, Real) and math.isfinite(quantity := point.quantity(float(raw))):
            return quantity
    raise DeviceError(f"{point.name} reads {shown(raw)}, which is not a finite number")


def _rounded(model: AgentModel, points: Sequence[Point], applied: Array) -> Sequence[float]:
    """The nearest raw numbers, or their neighbours where those would break an input limit."""
    choices = [point.around(u) for point, u in zip(points, applied.tolist(), strict=True)]
    if not within_input_limits(model, applied):  # a run with no filter
        return [nearest for nearest, _ in choices]
    inward = [
        min(own, key=lambda raw: abs(point.quantity(raw) - centre))
        for point, own, centre in zip(points, choices, model.operating_input, strict=True)
    ]
    for numbers in (*islice(product(*choices), _MOST_ROUNDINGS), inward):
        quantities = [point.quantity(raw) for point, raw in zip(points, numbers, strict=True)]
        if within_input_limits(model, np.array(quantities)):
            return numbers
    raise DeviceError(f"it can hold no input near {applied.tolist()} that is within the limits")

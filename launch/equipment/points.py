"""One value in a device: where it is, and how its raw number stands for a quantity."""

import math
from dataclasses import dataclass

import numpy as np

TYPES = ("float32", "float64", "int16", "uint16", "int32", "uint32")
ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
TABLES = ("holding", "input", "coil")


@dataclass(frozen=True)
class Point:
    """quantity = raw · scale + offset.

    Attributes
    ----------
    name
        A state's or an input's, or "heartbeat" or "counter".
    at
        A register's number or a node's id, as the file has it.
    order
        Of a 32-bit number's bytes on the wire, where A is the most significant.
    accuracy
        By how much the sensor or the actuator itself may be off, in the quantity's units.
    """

    name: str
    at: int | str
    type: str = "float32"
    order: str = "ABCD"
    table: str = "holding"
    unit: int = 1
    scale: float = 1.0
    offset: float = 0.0
    accuracy: float = 0.0

    @property
    def is_whole(self) -> bool:
        return "int" in self.type

    @property
    def registers(self) -> range:
        return range(int(self.at), int(self.at) + np.dtype(self.type).itemsize // 2)

    @property
    def span(self) -> tuple[float, float]:
        """The least and the most quantity that it can hold."""
        info = np.iinfo(self.type) if self.is_whole else np.finfo(self.type)
        lo, hi = sorted(self.quantity(float(end)) for end in (info.min, info.max))
        return lo, hi

    def quantity(self, raw: float) -> float:
        return raw * self.scale + self.offset

    def resolution(self, largest: float) -> float:
        """The widest gap between two quantities that it can hold, up to this size."""
        if self.is_whole:
            return abs(self.scale)
        return float(np.finfo(self.type).eps) * (largest + abs(self.offset))

    def around(self, quantity: float) -> list[float]:
        """The raw numbers on either side of `quantity`, the nearer first."""
        lo, hi = self.span
        raw = (min(max(quantity, lo), hi) - self.offset) / self.scale
        if self.is_whole:
            return [round(raw), math.floor(raw) + math.ceil(raw) - round(raw)]
        nearest = np.dtype(self.type).type(raw)
        side = type(nearest)(math.inf if raw > float(nearest) else -math.inf)
        return [float(nearest), float(np.nextafter(nearest, side))]

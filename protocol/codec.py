"""Messages as bytes. Nothing that a peer sends is trusted.

::

    CRC-32 of the rest (4 bytes) | version (1) | length of the header (2) | header | body

The header is the msgpack array [network, run id, options, sender], and the body is [kind, fields
in the order of the message's class]. A vector is its little-endian float64 bytes.
"""

import threading
from collections.abc import Callable
from dataclasses import fields
from functools import lru_cache
from math import isfinite
from typing import Any, NamedTuple, get_args
from zlib import crc32

import msgpack
import numpy as np

from safemesh.errors import MessageError
from safemesh.protocol.control import Control
from safemesh.protocol.messages import MAX_NAMES, Message, Vector

VERSION = 2
MAX_PAYLOAD_BYTES = 32 << 20

_FLOAT = np.dtype("<f8")
_HEADER_AT = 7
_MAX_QUOTED = 80


class FleetId(NamedTuple):
    """What all processes of a fleet agree on. `options` is words of the form name=value."""

    network: str
    run_id: str
    options: str = ""


class Dropped(MessageError):
    """`cause` is the word under which the message is counted."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class Mismatch(Dropped):
    """The message is whole, but its sender belongs to another fleet, or names someone else."""


def encode(message: Message | Control, sender: str, fleet: FleetId) -> bytes:
    kind, names = _LAYOUTS[type(message)]
    body = [kind, *[getattr(message, name) for name in names]]
    rest: bytes = _header(sender, fleet) + _PACKER.pack(body)
    return crc32(rest).to_bytes(4) + rest


def decode(payload: bytes, sender: str, fleet: FleetId) -> Message:
    """A state machine's message from `sender`. Anything else raises `Dropped`."""
    message = decode_any(payload, sender, fleet)
    if isinstance(message, Control):
        raise Dropped("malformed", "it is not for a state machine")
    return message


def decode_any(payload: bytes, sender: str, fleet: FleetId) -> Message | Control:
    """Any message from `sender`, whom the link has authenticated. Else raises `Dropped`."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise Dropped("oversized", f"it has {len(payload)} bytes")
    if len(payload) < _HEADER_AT or crc32(payload[4:]) != int.from_bytes(payload[:4]):
        raise Dropped("corrupt", "its checksum is wrong")
    header = _header(sender, fleet)
    if not payload.startswith(header, 4):
        raise _difference(payload, sender, fleet)
    body = _unpack(payload[4 + len(header) :])
    layout = _READERS.get(body[0]) if type(body[0]) is str else None
    if layout is None or len(body) != 1 + len(layout[1]):
        raise Dropped("malformed", "it is of no known kind")
    values = [read(value) for read, value in zip(layout[1], body[1:], strict=True)]
    message: Message | Control = layout[0](*values)
    return message


@lru_cache(maxsize=8192)
def _header(sender: str, fleet: FleetId) -> bytes:
    header: bytes = msgpack.packb([*fleet, sender])
    return bytes([VERSION]) + len(header).to_bytes(2) + header


def _unpack(packed: bytes) -> list[Any]:
    try:
        items = msgpack.unpackb(packed, max_array_len=MAX_NAMES, max_map_len=0, max_ext_len=0)
    except Exception:  # msgpack does not promise which
        items = None
    if type(items) is not list or not items:
        raise Dropped("malformed", "it is not a short msgpack array")
    return items


def _difference(payload: bytes, sender: str, fleet: FleetId) -> Dropped:
    """Why a header is not the one expected."""
    if payload[4] != VERSION:
        return Mismatch("version", f"it speaks protocol version {payload[4]}, not {VERSION}")
    header = _unpack(payload[_HEADER_AT : _HEADER_AT + int.from_bytes(payload[5:_HEADER_AT])])
    if [type(item) for item in header] == [str] * 4:
        network, run_id, options, named = header
        if named != sender:
            return Mismatch("impostor", f"it signs its messages as {_quoted(named)}")
        if network != fleet.network:
            theirs, ours = _quoted(network[:12]), _quoted(fleet.network[:12])
            return Mismatch("network", f"its network has fingerprint {theirs}, not {ours}")
        if options != fleet.options:
            theirs, ours = _lacking(options, fleet.options), _lacking(fleet.options, options)
            return Mismatch("options", f"its options have {theirs}, not {ours}")
        if run_id != fleet.run_id:
            theirs, ours = _quoted(run_id), _quoted(fleet.run_id)
            return Mismatch("stale", f"it belongs to run {theirs}, not {ours}")
    return Dropped("malformed", "its header cannot be read")


def _lacking(options: str, others: str) -> str:
    return _quoted(" ".join(word for word in options.split() if word not in others.split()))


def _quoted(text: str) -> str:
    return repr(text[:_MAX_QUOTED])


def _exactly(kind: type) -> Callable[[object], object]:
    def read(value: object) -> object:
        if type(value) is not kind:
            raise Dropped("malformed", f"a field is not of type {kind.__name__}")
        return value

    return read


def _whole_number(value: object) -> int:
    if type(value) is not int or not -1 <= value < 1 << 63:  # -1 stands for none
        raise Dropped("malformed", "a field is not a whole number in range")
    return value


def _finite(value: object) -> float:
    if type(value) is not float or not isfinite(value):
        raise Dropped("malformed", "a field is not a finite number")
    return value


def _names(value: object) -> tuple[str, ...]:
    if type(value) is not list or not all(type(name) is str for name in value):
        raise Dropped("malformed", "a field is not a list of names")
    return tuple(value)


def _vector(value: object) -> Vector:
    if type(value) is not bytes or len(value) % _FLOAT.itemsize:
        raise Dropped("malformed", "a field is not a vector")
    vector: Vector = np.frombuffer(value, _FLOAT)
    # A finite sum has finite terms, and on a step's short vectors it is far quicker than numpy.
    if not (isfinite(sum(vector.tolist())) or np.isfinite(vector).all()):
        raise Dropped("non-finite", "a vector holds NaN or infinity")
    return vector


def _optional_vector(value: object) -> Vector | None:
    return None if value is None else _vector(value)


def _to_wire(value: object) -> object:
    """What msgpack packs in place of a numpy array or scalar."""
    if isinstance(value, np.ndarray):
        return value.astype(_FLOAT, copy=False).tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a message cannot hold a {type(value).__name__}")


class _Packer(threading.local):
    """One for each thread: a packer has one buffer, and may lose its turn within `_to_wire`."""

    def __init__(self) -> None:
        self.pack = msgpack.Packer(default=_to_wire).pack


_PACKER = _Packer()
_FIELD_READERS: dict[object, Callable[[object], object]] = {
    int: _whole_number,
    float: _finite,
    tuple[str, ...]: _names,
    bool: _exactly(bool),
    str: _exactly(str),
    bytes: _exactly(bytes),
    Vector: _vector,
    Vector | None: _optional_vector,
}
_CLASSES = get_args(Message | Control)
_LAYOUTS = {cls: (cls.__name__, tuple(field.name for field in fields(cls))) for cls in _CLASSES}
_READERS = {
    cls.__name__: (cls, tuple(_FIELD_READERS[field.type] for field in fields(cls)))
    for cls in _CLASSES
}

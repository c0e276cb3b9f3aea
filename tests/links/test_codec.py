from dataclasses import astuple, fields
from threading import Thread
from typing import get_args
from zlib import crc32

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safemesh.protocol import codec
from safemesh.protocol.codec import Dropped, FleetId, decode, decode_any, encode
from safemesh.protocol.control import Control, Status, Stop
from safemesh.protocol.messages import Alive, Data, Message, Vector
from safemesh.protocol.report import Report

FLEET = FleetId("f" * 64, "run", "steps=200 filter=explicit")
CLASSES = get_args(Message | Control)

vectors = st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=8).map(np.array)
FIELDS = {
    int: st.integers(-1, 2**63 - 1),
    float: st.floats(allow_nan=False, allow_infinity=False),
    tuple[str, ...]: st.lists(st.text(max_size=5), max_size=16).map(tuple),
    bool: st.booleans(),
    str: st.text(max_size=20),
    bytes: st.binary(max_size=20),
    Vector: vectors,
    Vector | None: st.none() | vectors,
}
messages = st.one_of([st.builds(c, *(FIELDS[f.type] for f in fields(c))) for c in CLASSES])
scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=17)
    | st.lists(st.floats(), max_size=3).map(lambda values: np.array(values).tobytes())
)
anything = scalars | st.lists(scalars, max_size=2) | st.dictionaries(st.text(max_size=2), scalars)


def sealed(rest):
    return crc32(rest).to_bytes(4) + rest


def with_body(body):
    """A payload whose checksum and header are right, so that its body gets read."""
    return sealed(encode(Alive(), "a", FLEET)[4 : -len(msgpack.packb(["Alive"]))] + body)


def refusal(payload, sender="a"):
    with pytest.raises(Dropped) as caught:
        decode(payload, sender, FLEET)
    return caught.value


def assert_well_formed_or_dropped(payload):
    try:
        message = decode_any(payload, "a", FLEET)
    except Dropped:
        return
    for field in fields(message):
        value = getattr(message, field.name)
        if field.type in (int, bool, str, bytes):
            assert type(value) is field.type
        elif field.type is float:
            assert type(value) is float and np.isfinite(value)
        elif field.type == tuple[str, ...]:
            assert all(type(name) is str for name in value)
        elif value is not None or field.type == Vector:
            assert value.dtype == np.float64 and value.ndim == 1 and np.isfinite(value).all()


@given(messages)
def test_every_message_comes_back_the_same(message):
    back = decode_any(encode(message, "Zürich", FLEET), "Zürich", FLEET)
    assert type(back) is type(message)
    np.testing.assert_equal(astuple(back), astuple(message))


@given(messages, st.data())
def test_a_changed_byte_or_a_cut_is_always_caught(message, data):
    payload = bytearray(encode(message, "a", FLEET))
    at = data.draw(st.integers(0, len(payload) - 1))
    assert refusal(bytes(payload[:at])).cause == "corrupt"
    payload[at] ^= data.draw(st.integers(1, 255))
    assert refusal(bytes(payload)).cause == "corrupt"


@settings(max_examples=300)
@given(st.binary(max_size=60))
def test_noise_never_crashes_the_decoder(noise):
    for payload in (noise, sealed(noise), sealed(b"\x01" + noise), with_body(noise)):
        assert_well_formed_or_dropped(payload)


@settings(max_examples=300)
@given(messages, st.data())
def test_a_field_of_any_other_type_never_gets_through(message, data):
    body = [type(message).__name__]
    body += [v.tobytes() if isinstance(v, np.ndarray) else v for v in astuple(message)]
    body[data.draw(st.integers(0, len(body) - 1))] = data.draw(anything)
    assert_well_formed_or_dropped(with_body(msgpack.packb(body)))


@pytest.mark.parametrize(
    "body",
    [
        b"\x91" * 5000,
        b"\xdd\xff\xff\xff\xff",
        b"\xdf\xff\xff\xff\xff",
        msgpack.packb(["Alive"]) + b"\x00",
        msgpack.packb(["Alive", 1]),
        msgpack.packb(["Need", True, 0, False]),
        msgpack.packb(["Data", 0, 0, b"1234567", False]),
        msgpack.packb(["Data", 0, 0, msgpack.ExtType(1, b"12345678"), False]),
        msgpack.packb(["Stop"]),
    ],
    ids=range(9),
)
def test_malformed_bodies_are_dropped(body):
    assert refusal(with_body(body)).cause == "malformed"


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_non_finite_vectors_are_dropped(value):
    assert refusal(encode(Data(0, 0, np.array([1, value])), "a", FLEET)).cause == "non-finite"


def test_oversized_payloads_are_dropped(monkeypatch):
    monkeypatch.setattr(codec, "MAX_PAYLOAD_BYTES", 1000)
    assert refusal(encode(Data(0, 0, np.zeros(200)), "a", FLEET)).cause == "oversized"


@pytest.mark.parametrize(
    ("sender", "theirs", "cause", "words"),
    [
        ("b", FLEET, "impostor", "as 'b'"),
        ("a", FLEET._replace(network="0" * 64), "network", "'000000000000', not 'ffffffffffff'"),
        ("a", FLEET._replace(run_id="old"), "stale", "'old', not 'run'"),
        (
            "a",
            FLEET._replace(options="steps=200 filter=none"),
            "options",
            "have 'filter=none', not 'filter=explicit'",
        ),
    ],
)
def test_another_fleet_or_name_is_refused_with_the_difference(sender, theirs, cause, words):
    error = refusal(encode(Alive(), sender, theirs))
    assert error.cause == cause and words in str(error)


def test_another_version_is_refused_with_both_numbers():
    error = refusal(sealed(b"\x01" + encode(Stop(), "a", FLEET)[5:]))
    assert error.cause == "version" and "version 1, not 2" in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[" * 100_000,
        '{"phase": 1}',
        '{"phase": "run", "step": "1"}',
        '{"phase": "run", "links": []}',
        '{"phase": "run", "reasons": {"backup": -1}}',
        '{"phase": "done", "finish": {}}',
    ],
    ids=range(7),
)
def test_a_malformed_status_is_no_report(text):
    assert Report.from_message(Status(text)) is None


def test_a_thread_that_encodes_in_the_middle_of_anothers_message_spoils_neither():
    payloads = []

    class Interrupted(np.ndarray):
        def astype(self, *arguments, **options):
            other = Data(7, 7, np.full(2, 7.0))
            thread = Thread(target=lambda: payloads.append(encode(other, "a", FLEET)))
            thread.start()
            thread.join()
            return np.asarray(self)

    payloads.append(encode(Data(1, 1, np.ones(2).view(Interrupted)), "a", FLEET))
    heard = [decode(payload, "a", FLEET) for payload in payloads]
    assert [(one.conversation, *one.values) for one in heard] == [(7, 7, 7), (1, 1, 1)]

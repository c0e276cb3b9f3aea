"""One agent's entry in an equipment file."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Self
from unicodedata import normalize
from urllib.parse import urlsplit

from pydantic import Field, PlainValidator, model_validator

from safemesh.agent.learner.user_code import split_spec
from safemesh.errors import InputError
from safemesh.launch.equipment.points import ORDERS, TABLES, TYPES, Point
from safemesh.reading import values
from safemesh.reading.tables import Finite, NotNegative, Positive, Table, Whole, by_name, choice
from safemesh.reading.wording import at, doubt, shown, unknown

BUILT_IN_DRIVERS = {"modbus": "pymodbus>=3.16,<4", "opcua": "asyncua>=2.1,<3"}
"""With what the extra of the same name installs."""

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
CERTIFICATES = ("certificate", "private_key", "server_certificate")
FILES = (*CERTIFICATES, "password_file")

_NODE_ID = re.compile(r"(?:ns=\d{1,5};|nsu=[^;]+;)?(?:i=\d{1,10}|s=.+|g=[\da-fA-F-]{36}|b=.+)")
_SECRETS = "password passwd pass pwd secret token"
_NO_SECRET = (
    "a password must stay out of this file: name a variable in password_env, or a file in "
    "password_file"
)
_NOT_FOR = {
    "modbus": (*FILES, "security", "policy", "username", "password_env", "options"),
    "opcua": ("unit", "order", "table", "options"),
}


def _text(value: object) -> str:
    if not (isinstance(value, str) and values.tidy(value).isprintable()):
        raise InputError(f"expected text in quotes, found {shown(value)}")
    return values.tidy(value)


def _secret_keys(value: object) -> Iterator[str]:
    """At any depth, those whose text is a secret by their last word, as in `apiToken`."""
    for item in value if isinstance(value, list) else ():
        yield from _secret_keys(item)
    for key, item in value.items() if isinstance(value, dict) else ():
        last = re.split(r"[\W_]|(?<=[a-z])(?=[A-Z])", str(key))[-1].lower()
        if str(key).lower() in _SECRETS.split() or (
            last in _SECRETS.split() and isinstance(item, str)
        ):
            yield key
        yield from _secret_keys(item)


def _driver(value: object) -> str:
    text = _text(value)
    if ":" in text:
        return ":".join(split_spec(text, "the driver"))
    if (word := re.sub(r"[\W_]|tcp", "", normalize("NFKC", text).lower())) not in BUILT_IN_DRIVERS:
        raise InputError(f"{unknown('driver', text, BUILT_IN_DRIVERS)} (your own is MODULE:NAME)")
    return word


def _order(value: object) -> str:
    if (word := _text(value).upper()) not in (*ORDERS, "BIG"):
        raise InputError(
            f"expected ABCD (big-endian), CDAB (low word first), BADC or DCBA, found {shown(value)}"
        )
    return word.replace("BIG", "ABCD")


def _unit(value: object) -> int:
    if (unit := values.whole(value)) > 255:
        raise InputError(f"a unit id is at most 255, found {unit}")
    return unit


_Text = Annotated[str | None, PlainValidator(_text)]
_Order = Annotated[str, PlainValidator(_order)]
_Unit = Annotated[Whole, PlainValidator(_unit)]


class _PointSpec(Table):
    ADVICE: ClassVar = {
        "word_order byte_order endian swap": 'give order = "CDAB" for the low word first',
        "slave device_id unit_id": "did you mean 'unit'?",
        "gain factor": "did you mean 'scale'?",
    }

    type: Annotated[str, choice(*TYPES)] = "float32"
    order: _Order = "ABCD"
    table: Annotated[str, choice(*TABLES)] = "holding"
    unit: _Unit = 1
    scale: Finite = 1.0
    offset: Finite = 0.0
    accuracy: NotNegative = 0.0


class Wiring(Table):
    """What a driver is made from. `states` and `inputs` map names to `Point`s."""

    ADVICE: ClassVar = {
        _SECRETS: _NO_SECRET,
        "host ip port url endpoint": 'give address = "HOST:PORT"',
        "slave device_id unit_id": "did you mean 'unit'?",
        "word_order byte_order endian swap": 'give order = "CDAB" for the low word first',
        "skew": "it belongs to the top level, above the first [table]",
        "user": "did you mean 'username'?",
    }

    driver: Annotated[str, PlainValidator(_driver)]
    address: _Text = None
    states: Any
    inputs: Any = Field({})
    heartbeat: Any = None
    counter: Any = None
    timeout: Positive | None = None
    latency: Positive | None = None
    max_age: Positive | None = None
    unit: _Unit = 1
    order: _Order = "ABCD"
    security: Annotated[str, choice("none", "sign", "encrypt")] = "none"
    policy: Annotated[str, choice(*POLICIES)] = POLICIES[0]
    certificate: _Text = None
    private_key: _Text = None
    server_certificate: _Text = None
    username: _Text = None
    password_env: _Text = None
    password_file: _Text = None
    options: Annotated[dict[str, Any], PlainValidator(lambda v: by_name(v, lambda x: x))] = Field(
        {}
    )

    @property
    def endpoint(self) -> tuple[str, int]:
        """The host and the port of a built-in driver's device."""
        scheme, port = ("opc.tcp", 4840) if self.driver == "opcua" else ("tcp", 502)
        address = self.address or ""
        try:
            parts = urlsplit(address if "://" in address else f"{scheme}://{address}")
            is_whole = parts.scheme == scheme and (self.driver == "opcua" or not parts.path)
            if is_whole and re.fullmatch(r"[\w.:%-]+", parts.hostname or "") and parts.port != 0:
                return str(parts.hostname), parts.port or port
        except ValueError:
            pass
        form = "opc.tcp://HOST:PORT" if self.driver == "opcua" else "HOST:PORT"
        raise InputError(f"address: expected {form}, found {shown(address)}")

    def points(self) -> Iterator[tuple[str, Point, bool]]:
        """Each point's place in the entry, the point, and whether it is written."""
        for key in ("states", "inputs"):
            for name, point in getattr(self, key).items():
                yield f"{key}: {name}", point, key == "inputs"
        for key in ("counter", "heartbeat"):
            if (point := getattr(self, key)) is not None:
                yield key, point, key == "heartbeat"

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._refuse_other_drivers_keys(self)
        if re.search(r":[^/]*@", self.address or ""):
            raise InputError(f"address: {_NO_SECRET}")
        for key in _secret_keys(self.options):
            raise InputError(f"options: {key}: {_NO_SECRET}")
        if self.driver in BUILT_IN_DRIVERS and self.address is None:
            raise InputError("the key 'address' is missing or empty")
        if self.driver in BUILT_IN_DRIVERS:
            _ = self.endpoint
        for key in ("states", "inputs"):
            with at(key):
                entries, points = by_name(getattr(self, key), lambda entry: entry), {}
                for name, entry in entries.items():
                    with at(name):
                        points[name] = self._point(name, entry, key)
                setattr(self, key, points)
        for key in ("counter", "heartbeat"):
            if (entry := getattr(self, key)) is not None:
                with at(key):
                    setattr(self, key, self._point(key, entry, key))
        self._check_security()
        return self

    def _refuse_other_drivers_keys(self, table: Table) -> None:
        for key in sorted(table.model_fields_set.intersection(_NOT_FOR.get(self.driver, ()))):
            raise InputError(f"{key}: the {self.driver} driver has no use for it")

    def _point(self, name: str, entry: object, role: str) -> Point:
        wanted = "node" if self.driver == "opcua" else "register"
        table = by_name(entry, lambda value: value) if isinstance(entry, dict) else {wanted: entry}
        words = (wanted,) if self.driver in BUILT_IN_DRIVERS else ("register", "node")
        place = next((table.pop(key) for key in list(table) if key.lower() in words), None)
        if place is None:
            raise InputError(f"the key {wanted!r} is missing")
        spec = _PointSpec.read(table)
        self._refuse_other_drivers_keys(spec)
        defaults: dict[str, Any] = {"unit": self.unit, "order": self.order}
        if role in ("counter", "heartbeat"):
            defaults["type"] = "uint16"
        given = {key: getattr(spec, key) for key in spec.model_fields_set}
        point = Point(name, self._place(place), **(defaults | given))
        if point.scale == 0:
            raise InputError("scale: it must not be 0")
        if point.table == "input" and role in ("inputs", "heartbeat"):
            raise InputError("table: an input register cannot be written; use a holding register")
        if point.table == "coil" and role != "heartbeat":
            raise InputError("table: a coil holds one bit, which suits a heartbeat only")
        if self.driver == "modbus" and point.registers.stop > 2**16:
            raise InputError(f"registers end at 65535, found {point.at}; they are counted from 0")
        return point

    def _place(self, value: object) -> int | str:
        if self.driver == "modbus":
            is_hex = isinstance(value, str) and re.fullmatch(r"0[xX][\da-fA-F]+", value)
            number = int(str(value), 16) if is_hex else values.whole(value)
            if number // 10_000 in (3, 4) and 0 < number % 10_000 < 1000:
                doubt(
                    f"registers are counted from 0, so what a manual calls {number} is "
                    f"{number % 10_000 - 1}" + ' with table = "input"' * (number < 40_000)
                )
            return number
        if self.driver != "opcua":
            return value if type(value) is int else _text(value)
        if not (isinstance(value, str) and _NODE_ID.fullmatch(text := values.tidy(value))):
            raise InputError(f'expected a node id such as "ns=2;s=Level", found {shown(value)}')
        return text

    def _check_security(self) -> None:
        for key in CERTIFICATES if self.driver == "opcua" else ():
            if self.security != "none" and getattr(self, key) is None:
                raise InputError(f"security: it needs the key {key!r} too")
            if self.security == "none" and getattr(self, key) is not None:
                raise InputError(f'{key}: it is used only with security = "sign" or "encrypt"')
        if self.password_env and self.password_file:
            raise InputError("password_file: give this or password_env, not both")
        if self.password_env and not re.fullmatch(r"[A-Za-z_]\w*", self.password_env, re.ASCII):
            raise InputError("password_env: expected a variable's name, and not the password")
        has_password = bool(self.password_env or self.password_file)
        if self.driver == "opcua" and has_password != bool(self.username):
            raise InputError("a username and its password_env or password_file go together")
        if self.driver == "opcua" and has_password and self.security != "encrypt":
            doubt('without security = "encrypt", the password may cross the network in the clear')

"""Equipment files: which device holds each agent's states and inputs."""

from __future__ import annotations

import ipaddress
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from safemesh.errors import InputError
from safemesh.launch.equipment.points import Point
from safemesh.launch.equipment.wiring import BUILT_IN_DRIVERS, Wiring
from safemesh.model import Plain
from safemesh.reading import values
from safemesh.reading.decoding import decode
from safemesh.reading.documents import parse_document, read_bytes
from safemesh.reading.lines import line_about
from safemesh.reading.tables import NotNegative, Table, Whole, by_name, require_format
from safemesh.reading.wording import at, listed, shown

if TYPE_CHECKING:
    from safemesh.network.network import Network

FORMAT = 1


class _EquipmentSpec(Table):
    format: Whole = FORMAT
    skew: NotNegative
    agents: Any


@dataclass(frozen=True)
class EquipmentFile:
    """Agents, states and inputs are in the network's order, if one was given.

    Attributes
    ----------
    entries
        Each agent's entry as it was written, which is what a bundle holds.
    folder
        Where the files that it names are. None stands for a deployed site's own folder of files.
    """

    skew_s: float
    agents: Mapping[str, Wiring]
    entries: Mapping[str, Plain]
    folder: Path | None
    source: str = "the equipment"
    text: str = ""

    def to_plain(self, agents: Collection[str]) -> Plain:
        entries = {agent: self.entries[agent] for agent in agents}
        return {"skew": self.skew_s, "agents": entries, "folder": self.folder and str(self.folder)}

    @classmethod
    def from_plain(cls, plain: Plain, network: Network) -> Self:
        agents = _wirings(plain["agents"], network)
        return cls(
            plain["skew"], agents, plain["agents"], plain["folder"] and Path(plain["folder"])
        )

    def with_driver(self, agent: str, driver: str) -> Self:
        """For a driver of the user's that will be found under another name."""
        entry = Wiring.known_keys(self.entries[agent]) | {"driver": driver}
        return replace(self, entries={**self.entries, agent: entry})

    @contextmanager
    def blaming(self, agent: str) -> Iterator[None]:
        """Give the line of an error whose message starts with keys of this agent's entry."""
        with _naming_line(self.source, self.text), at("agents"), at(agent):
            yield


def load_equipment_file(
    path: Path, network: Network | None, on_one_host: bool = True
) -> EquipmentFile:
    """Read it, and check it against the network. No device is touched, and no driver loaded."""
    with at(str(path)):
        content = read_bytes(path)
        document, text = parse_document(content), decode(content)
    with _naming_line(str(path), text):
        require_format(document, FORMAT)
        spec = _EquipmentSpec.read(document)
        with at("agents"):
            entries = by_name(spec.agents, lambda entry: entry)
            agents = _wirings(entries, network)
            if network is not None:
                entries = _matched(entries, network.agents, "agent")
            _require_own_places(agents, on_one_host)
            try:
                json.dumps(entries, allow_nan=False)
            except (TypeError, ValueError):
                raise InputError("options hold text, finite numbers and lists only") from None
        if network is not None and spec.skew >= network.dt / 4:
            raise InputError(
                f"skew: {spec.skew:g} s is not below a quarter of dt ({network.dt:g} s); it is in "
                "seconds"
            )
    agents = {name: agents[name] for name in entries}
    return EquipmentFile(spec.skew, agents, entries, path.absolute().parent, str(path), text)


def is_loopback(wiring: Wiring) -> bool:
    if wiring.driver not in BUILT_IN_DRIVERS:
        return False
    try:
        return ipaddress.ip_address(wiring.endpoint[0]).is_loopback
    except ValueError:
        return wiring.endpoint[0] == "localhost"


@contextmanager
def _naming_line(source: str, text: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        line = line_about(text, str(error)) if text else None
        raise InputError(f"{source}{f', line {line}' if line else ''}: {error}") from None


def _wirings(entries: Mapping[str, object], network: Network | None) -> dict[str, Wiring]:
    wirings = {}
    for given, entry in entries.items():
        name = given if network is None else values.one_of(given, network.agents, "agent")
        with at(name):
            wirings[name] = wiring = Wiring.read(entry)
            for key in () if network is None else ("states", "inputs"):
                assert network is not None
                with at(key):
                    points = _matched(
                        getattr(wiring, key), getattr(network.agents[name], key), key[:-1]
                    )
                setattr(wiring, key, {own: replace(p, name=own) for own, p in points.items()})
    return wirings


def _matched(given: Mapping[str, Any], names: Collection[str], what: str) -> dict[str, Any]:
    """One item for each of `names`, in their order."""
    keys = [values.one_of(key, names, what) for key in given]
    values.require_distinct(keys, what)
    if missing := [name for name in names if name not in keys]:
        raise InputError(f"there is no entry for the {what} {listed(missing)}")
    found = dict(zip(keys, given.values(), strict=True))
    return {name: found[name] for name in names}


def _require_own_places(agents: Mapping[str, Wiring], on_one_host: bool) -> None:
    """Two points of an agent never share a place, and two agents never write to one."""
    written: dict[object, str] = {}
    for agent, wiring in agents.items():
        own: dict[object, str] = {}
        device: object = agent
        if wiring.driver in BUILT_IN_DRIVERS and (on_one_host or not is_loopback(wiring)):
            device = wiring.endpoint
        for where, point, is_written in wiring.points():
            for cell, words in _cells(wiring, point, is_written):
                other = own.get(cell) or (written.get((device, cell)) if is_written else None)
                if other:
                    raise InputError(f"{agent}: {where}: {words} is also that of {other}")
                own[cell] = shown(point.name)
                if wiring.driver == "modbus" and len(point.registers) > 1:
                    own[cell] += f", since a {point.type} takes {len(point.registers)} registers"
                if is_written:
                    written[device, cell] = f"{agent}'s {shown(point.name)}"


def _cells(wiring: Wiring, point: Point, is_written: bool) -> list[tuple[object, str]]:
    if wiring.driver == "modbus":
        return [((point.unit, point.table, n), f"register {n}") for n in point.registers]
    # Another driver may number its sensors and its actuators apart.
    return [((point.at, is_written and wiring.driver != "opcua"), f"the place {shown(point.at)}")]

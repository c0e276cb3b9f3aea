"""Inventories: which process runs on which machine."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import PlainValidator

from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.network.network import Network
from safemesh.protocol.messages import COORDINATOR, PLANT, site_of
from safemesh.protocol.transport.sockets import EVERY_ADDRESS, is_ip
from safemesh.reading import values
from safemesh.reading.documents import read_document
from safemesh.reading.tables import Table, Whole, each, require_format
from safemesh.reading.wording import at, listed, shown

FORMAT = 1
FIRST_PORT = 7400
_PORTS = 65536
HOST_NAME = re.compile(r"[A-Za-z0-9]([A-Za-z0-9._-]{0,251}[A-Za-z0-9])?")
_USER_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9._-]{0,31}")


def _host_name(value: object) -> str:
    if not HOST_NAME.fullmatch(name := values.name(value)):
        raise InputError(f"{shown(name)} is no host name: use a-z, digits, '.', '-' and '_'")
    return name


def _address(value: object) -> str:
    text = values.name(value)
    if is_ip(text.strip("[]")):
        return text.strip("[]")
    if ":" in text:
        raise InputError(f"{shown(text)}: give the address alone, and the first port as `port`")
    if re.fullmatch(r"[\d.]+", text):
        raise InputError(f"{shown(text)} is not an IP address")
    return _host_name(text)


def _user_name(value: object) -> str:
    if not _USER_NAME.fullmatch(name := values.name(value)):
        raise InputError(f"{shown(name)} is not a user's name")
    return name


def _path(value: object) -> str:
    if not (isinstance(value, str) and value.strip() and value.strip().isprintable()):
        raise InputError(f"expected a path, found {shown(value)}")
    return value.strip()


def _absolute_path(value: object) -> str:
    if not (path := _path(value)).startswith("/"):
        raise InputError(f"expected a path that starts with '/', found {shown(path)}")
    return path.rstrip("/")


class Host(Table):
    """One machine. Its processes listen on consecutive ports, from `port` on."""

    name: Annotated[str, PlainValidator(_host_name)]
    agents: Annotated[Sequence[str], PlainValidator(lambda value: each(value, values.name))] = ()
    plant: Annotated[bool, PlainValidator(values.flag)] = False
    coordinator: Annotated[bool, PlainValidator(values.flag)] = False
    address: Annotated[str | None, PlainValidator(_address)] = None
    listen: Annotated[str | None, PlainValidator(_address)] = None
    port: Whole = FIRST_PORT
    folder: Annotated[str | None, PlainValidator(_absolute_path)] = None
    python: Annotated[str, PlainValidator(_path)] = "python3"
    user: Annotated[str, PlainValidator(_user_name)] = "safemesh"
    _has_sites: bool = False

    def with_sites(self) -> Self:
        """With a site beside each of its agents, and no plant."""
        host = self.model_copy(update={"plant": False})
        host._has_sites = True
        return host

    @property
    def processes(self) -> list[str]:
        sites = [site_of(agent) for agent in self.agents if self._has_sites]
        return [*self.agents, *sites, *[PLANT] * self.plant, *[COORDINATOR] * self.coordinator]

    def addresses(self) -> dict[str, str]:
        """Where the others reach each process."""
        return self._with_ports(self.address or self.name)

    def listening_addresses(self) -> dict[str, str]:
        # A machine often takes its own name for loopback, so a name means every interface.
        address = self.address or self.name
        is_exact = is_ip(address) or address == "localhost"
        return self._with_ports(self.listen or (address if is_exact else EVERY_ADDRESS))

    def _with_ports(self, address: str) -> dict[str, str]:
        host = f"[{address}]" if ":" in address else address
        return {name: f"{host}:{port}" for port, name in enumerate(self.processes, self.port)}


class _InventoryFile(Table):
    format: Whole = FORMAT
    hosts: Any


def single_host(network: Network, has_sites: bool = False) -> Host:
    host = Host(name="localhost", agents=list(network.agents), plant=True, coordinator=True)
    return host.with_sites() if has_sites else host


def load_inventory(path: StrPath, network: Network, has_sites: bool = False) -> list[Host]:
    """Read an inventory, in TOML or JSON, in which every process has exactly one host."""

    def read_host(entry: object) -> Host:
        host = Host.read(entry)
        with at("agents"):
            host.agents = [_agent(name, network) for name in host.agents]
        return host

    document = read_document(path)
    with at(str(path)):
        require_format(document, FORMAT)
        hosts = each(_InventoryFile.read(document).hosts, read_host, "host")
        values.require_distinct((host.name.lower() for host in hosts), "host")
        hosts[0].plant |= not any(host.plant for host in hosts)
        hosts[0].coordinator |= not any(host.coordinator for host in hosts)
        _require_one_host_each(hosts, network)
        hosts = [host.with_sites() if has_sites else host for host in hosts]
        _require_own_ports(hosts)
    return [host for host in hosts if host.processes]


def _agent(name: str, network: Network) -> str:
    if name.lower() in (PLANT, COORDINATOR) and name not in network.agents:
        raise InputError(f"the {name.lower()} is no agent: write {name.lower()} = true")
    return values.one_of(name, network.agents, "agent")


def _require_one_host_each(hosts: Sequence[Host], network: Network) -> None:
    homes: dict[str, str] = {}
    for host in hosts:
        for process in host.processes:
            if process in homes:
                places = f"on {homes[process]} and on {host.name}"
                raise InputError(f"{shown(process)} is placed twice: {places}")
            homes[process] = host.name
    if homeless := [agent for agent in network.agents if agent not in homes]:
        raise InputError(f"no host has {listed(homeless)} among its agents")


def _require_own_ports(hosts: Sequence[Host]) -> None:
    owners: dict[str, str] = {}
    for host in hosts:
        if not 0 < host.port <= _PORTS - len(host.processes):
            raise InputError(f"{host.name}: port: its ports must lie from 1 to {_PORTS - 1}")
        for address in host.addresses().values():
            if (owner := owners.setdefault(address.lower(), host.name)) != host.name:
                raise InputError(f"{owner} and {host.name} both use {address}: set `port` on one")

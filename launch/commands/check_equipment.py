"""`safemesh check --equipment`: read every sensor, and hold it against the network."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from safemesh.certificate.file import load_certificate
from safemesh.errors import InputError
from safemesh.launch.equipment.coverage import Schedule, covers_timing, schedules, timing_advice
from safemesh.launch.equipment.file import EquipmentFile, load_equipment_file
from safemesh.launch.equipment.probe import probe
from safemesh.model import Plain
from safemesh.network.network import Network
from safemesh.plant.audit import Audit
from safemesh.reading import values
from safemesh.reading.wording import at, collected_doubts, listed

_READS = 20


def check_equipment(
    path: Path, network: Network | None, certificate: Path | None, only: list[str]
) -> Plain:
    """`problems` would stop a run or void its guarantee. `shortfall` is the proof's."""
    held = None if certificate is None else load_certificate(certificate)
    if held is not None:
        network = network or held.network
        with at(str(certificate)):
            held.require_network(network)
    with collected_doubts() as warnings:
        equipment = load_equipment_file(path, network, on_one_host=not only)
    agents = [values.one_of(name, equipment.agents, "agent") for name in only] or equipment.agents
    times, shortfall = {}, None
    if network is None:
        warnings.append("give the network too, to hold the names and the timing against it")
    else:
        try:
            times = schedules(network, held.share if held else None, equipment, is_filtered=True)
        except InputError as error:  # the readings may be what the user needs to mend it
            shortfall = str(error)
        if not covers_timing(network):
            advice = timing_advice(network, equipment)
            warnings.append(f"no proof will cover skew and latency: in the network, {advice}")
    sites = [probe(equipment, name, network.dt if network else 1.0, _READS) for name in agents]
    problems = [f"{site['agent']}: {site['error']}" for site in sites if site["error"]]
    for site in sites:
        if (schedule := times.get(site["agent"])) is not None and schedule.is_covered:
            problems += _judge_times(site, schedule, warnings)
    problems += _broken_limits(network, sites) if network else []
    warnings += _omissions(equipment, list(agents))
    return {"sites": sites, "problems": problems, "shortfall": shortfall, "warnings": warnings}


def describe_equipment(found: Plain) -> Iterator[str]:
    for site in found["sites"]:
        yield f"{site['agent']}: {site['driver']} {site['address'] or ''}".rstrip()
        if site["error"] is None:
            yield from (f"  {name} = {value:.7g}" for name, value in site["states"].items())
            yield "  a read takes {median:.2f} ms, and at most {longest:.2f} ms".format(
                **site["read_ms"]
            )
        if "allowed_ms" in site:
            yield "  the proof allows {read:.3g} ms to read, and {write:.3g} ms to write".format(
                **site["allowed_ms"]
            )
    yield "Nothing was written."
    yield from (f"warning: {text}" for text in found["warnings"])
    yield from (f"problem: {text}" for text in found["problems"])


def _judge_times(site: Plain, schedule: Schedule, warnings: list[str]) -> list[str]:
    read_ms, write_ms = (
        1e3 * schedule.read_by_s,
        1e3 * (schedule.write_by_s - schedule.write_from_s),
    )
    site["allowed_ms"] = {"read": read_ms, "write": write_ms}
    if site["error"] or site["read_ms"]["longest"] <= read_ms:
        return []
    text = (
        f"{site['agent']}: a read took longer than the proof allows; give it "
        f"latency = {2e-3 * site['read_ms']['longest']:.2g}, and check again for the keys to write"
    )
    if site["read_ms"]["median"] > read_ms:
        return [text]
    warnings.append(text)
    return []


def _broken_limits(network: Network, sites: list[Plain]) -> list[str]:
    state = np.full_like(network.operating_state, np.nan)
    for site in sites:
        if site["error"] is None:
            state[network.state_slices[site["agent"]]] = list(site["states"].values())
    return [
        f"{event.agent}: {event.text}; are its type, order and scale right?"
        for event in Audit(network, None).violations(state[None], None, 0)
    ]


def _omissions(equipment: EquipmentFile, agents: list[str]) -> Iterator[str]:
    wirings = {name: equipment.agents[name] for name in agents}
    if names := [n for n, w in wirings.items() if not any(p.accuracy for p in w.states.values())]:
        yield f"the sensors of {listed(names)} count as exact: give each its accuracy"
    stamped = {name for name, w in wirings.items() if w.max_age and w.driver != "modbus"}
    if names := [name for name, w in wirings.items() if not (w.counter or name in stamped)]:
        yield (
            f"nothing shows a stale reading of {listed(names)}: give a counter, or for OPC UA "
            "max_age"
        )
    if names := [name for name, w in wirings.items() if w.inputs and not w.heartbeat]:
        yield f"the devices of {listed(names)} cannot tell that their site died: give a heartbeat"

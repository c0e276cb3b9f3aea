"""Reads every sensor of a device and times it. Nothing here writes."""

import statistics
import time
from contextlib import closing

from safemesh.launch.equipment.device import Device, DeviceError, make_device
from safemesh.launch.equipment.file import EquipmentFile
from safemesh.model import Plain

_BETWEEN_READS_S = 0.02


def probe(equipment: EquipmentFile, agent: str, period_s: float, reads: int) -> Plain:
    """The agent's `states` and `read_ms`, or else its `error`. A mistake raises InputError."""
    wiring = equipment.agents[agent]
    with equipment.blaming(agent):
        device = make_device(wiring, equipment.folder, max(period_s, 1.0))
    found: Plain = {"agent": agent, "driver": wiring.driver, "address": wiring.address}
    try:
        with closing(device):
            device.open()
            times_ms = []
            for _ in range(reads):
                time.sleep(_BETWEEN_READS_S)
                began_s = time.monotonic()
                state, count = device.sample()
                times_ms.append(1e3 * (time.monotonic() - began_s))
            if count is not None:
                _await_another(device, count, period_s)
    except DeviceError as error:
        return found | {"error": str(error)}
    return found | {
        "error": None,
        "states": dict(zip(wiring.states, state.tolist(), strict=True)),
        "read_ms": {"median": statistics.median(times_ms), "longest": max(times_ms)},
    }


def _await_another(device: Device, count: float, period_s: float) -> None:
    give_up_at_s = time.monotonic() + period_s
    while time.monotonic() < give_up_at_s:
        time.sleep(min(_BETWEEN_READS_S, period_s))
        if device.sample()[1] != count:
            return
    raise DeviceError(f"its counter stood still for {period_s:g} s, so its readings may be stale")

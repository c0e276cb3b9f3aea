"""A continuous simulation of power4, behind the Modbus and OPC UA servers of equipment.toml.

    python examples/sites/devices.py

Each second it prints, as JSON, the largest share of any limit that its own state has used. It
shares no code with the drivers, and takes only the matrices from safemesh.
"""

import argparse
import asyncio
import json
import logging
import struct
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
from asyncua import Server, ua
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from scipy.linalg import expm

import safemesh

HERE = Path(__file__).parent
STEP_S = 0.001
WATCHDOG_S = 3.0
STATES = ("angle", "frequency", "mech_power", "valve")


class Grid:
    """Moves with the steady clock. Its tie lines and loads are at the ends of their ranges."""

    def __init__(self, network: safemesh.Network) -> None:
        n, m = 4 * len(network.agents), len(network.agents)
        rates = np.zeros((n + 2 * m, n + 2 * m))
        for k, model in enumerate(network.continuous.values()):
            rows = network.state_slices[model.name]
            for other, block in model.blocks.items():
                rates[rows, network.state_slices[other]] = model.A.sum(axis=0)[:, block]
            rates[rows, n + k], rates[rows, n + m + k] = model.B[0, :, 0], model.G[0, :, 0]
        self._move = expm(rates * STEP_S)[:n]
        self._all = np.zeros(n + 2 * m)
        self.state, self.inputs, self._loads = np.split(self._all, [n, n + m])
        spec = tomllib.loads((HERE / "power4.toml").read_text())["agents"]
        bounds = [one[key] for key in ("state_bounds", "input_bounds") for one in spec]
        self._limits = np.concatenate(bounds)[:, 1]
        self._peaks = np.zeros(n + m)
        self._began_at_s, self.steps, self.writes = time.monotonic(), 0, 0
        self._beat_at_s = np.full(m, np.inf)

    def advance(self) -> None:
        has_sites = np.isfinite(self._beat_at_s).any()  # with none, a load drifts past any limit
        while self._began_at_s + (self.steps + 1) * STEP_S <= time.monotonic():
            self._loads[:] = -np.sign(self.state[::4]) * has_sites  # toward the limits
            self.state[:] = self._move @ self._all
            np.maximum(self._peaks, np.abs(self._all[: len(self._peaks)]), out=self._peaks)
            self.steps += 1
        is_unguarded = time.monotonic() - self._beat_at_s > WATCHDOG_S
        self.inputs[is_unguarded], self._beat_at_s[is_unguarded] = 0, np.inf

    def read(self, area: int) -> list[float]:
        """Its states, and a counter that shows that they are fresh."""
        self.advance()
        return [*self.state[4 * area : 4 * area + 4].tolist(), self.steps % 2**16]

    def write(self, area: int, value: float) -> None:
        self.advance()
        self.inputs[area], self.writes = value, self.writes + 1

    def beat(self, area: int) -> None:
        self._beat_at_s[area] = time.monotonic()

    def verdict(self) -> dict[str, float]:
        states, inputs = np.split(self._peaks / self._limits, [len(self.state)])
        return {"states": states.max(), "inputs": inputs.max(), "writes": self.writes}


def words(layout: str, *numbers: float) -> list[int]:
    packed = struct.pack(f">{layout}", *numbers)
    return list(struct.unpack(f">{len(packed) // 2}H", packed))


async def serve_modbus(grid: Grid, area: int, host: str, port: int, is_whole: bool) -> None:
    async def access(_code, _start, address, _count, registers, written):
        if written is None:
            *state, counter = grid.read(area)
            if is_whole:
                state = np.round(np.divide(state, [1e-5, 1e-5, 1e-4, 1e-4])).astype(int)
                state = state.clip(-(2**15), 2**15 - 1)
            fresh = words("4hH" if is_whole else "4fH", *state, counter)
            registers[: len(fresh)] = fresh
        elif address == 110:
            grid.beat(area)
        elif address == 100:
            packed = struct.pack(f">{len(written)}H", *written)
            [raw] = struct.unpack(">h" if is_whole else ">f", packed)
            grid.write(area, raw / 1e4 if is_whole else raw)

    registers = SimData(0, count=120, datatype=DataType.REGISTERS)
    device = SimDevice(3 if is_whole else 1, registers, action=access)
    await ModbusTcpServer(device, address=(host, port)).serve_forever(background=True)


async def serve_opcua(grid: Grid, area: int, url: str) -> None:
    server = Server()
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space = await server.register_namespace("urn:safemesh:example")

    async def variable(name: str, kind: ua.VariantType):
        return await server.nodes.objects.add_variable(ua.NodeId(name, space), name, 0, kind)

    for k, name in enumerate((*STATES, "counter")):
        kind = ua.VariantType.UInt16 if name == "counter" else ua.VariantType.Double
        server.set_attribute_value_callback(
            (await variable(name, kind)).nodeid,
            lambda *_, k=k, kind=kind: ua.DataValue(ua.Variant(grid.read(area)[k], kind)),
        )
    for name, kind, setter in (
        ("ref_power", ua.VariantType.Float, lambda *to: grid.write(area, to[2].Value.Value)),
        ("heartbeat", ua.VariantType.UInt16, lambda *_: grid.beat(area)),
    ):
        node = await variable(name, kind)
        await node.set_writable()
        server.set_attribute_value_setter(node.nodeid, setter)
    await server.start()


async def main(equipment: Path) -> None:
    grid = Grid(safemesh.load_network(HERE / "power4.toml"))
    for area, entry in enumerate(tomllib.loads(equipment.read_text())["agents"].values()):
        if entry["driver"] == "opcua":
            await serve_opcua(grid, area, entry["address"])
        else:
            host, port = entry["address"].split(":")
            await serve_modbus(grid, area, host, int(port), is_whole="unit" in entry)
    while True:
        grid.advance()
        print(json.dumps(grid.verdict()), flush=True)
        for _ in range(50):  # so that a request never has far to catch up
            await asyncio.sleep(0.02)
            grid.advance()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("equipment", nargs="?", type=Path, default=HERE / "equipment.toml")
    logging.disable(logging.WARNING)
    with suppress(KeyboardInterrupt):
        asyncio.run(main(parser.parse_args().equipment))

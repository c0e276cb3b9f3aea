"""The example's sites in the simulator, on clocks of their own and a continuous plant."""

from collections import Counter
from functools import cache, partial

import numpy as np
from scipy.linalg import expm

from safemesh.agent.config import AgentConfig
from safemesh.agent.learner.loading import load_learner
from safemesh.agent.machine import AgentMachine
from safemesh.certificate.file import load_certificate
from safemesh.launch.equipment.device import Device
from safemesh.launch.equipment.file import load_equipment_file
from safemesh.launch.local.simulator import Simulator
from safemesh.launch.site.config import SiteConfig
from safemesh.launch.site.machine import SiteMachine
from safemesh.options import RunOptions
from safemesh.protocol.messages import Tick, site_of
from safemesh.records.joining import Joiner
from support.examples import ROOT

EXAMPLE = ROOT / "examples/sites"
PASSED = {"accepted", "clipped", "blended"}
EPOCH_S = 1.8e9 + 0.37
_STEP_S = 0.005


@cache
def certificate():
    return load_certificate(EXAMPLE / "certificate.json")


class Grid:
    """Its tie lines are at their strongest, and its loads push every angle outward."""

    def __init__(self, network):
        rates = np.zeros((24, 24))
        for k, model in enumerate(network.continuous.values()):
            rows = network.state_slices[model.name]
            for other, block in model.blocks.items():
                rates[rows, network.state_slices[other]] = model.A.sum(axis=0)[:, block]
            rates[rows, 16 + k], rates[rows, 20 + k] = model.B[0, :, 0], model.G[0, :, 0]
        self.all, self.peak, self._move, self._steps = np.zeros(24), 0, expm(rates * _STEP_S), 0
        self._limits = np.tile([0.1, 0.04, 1.3, 3], 4)

    def advance(self, now_s):
        while (self._steps + 1) * _STEP_S <= now_s:
            self.all[20:] = -np.sign(self.all[:16:4])
            self.all, self._steps = self._move @ self.all, self._steps + 1
            self.peak = max(self.peak, (np.abs(self.all[:16]) / self._limits).max())


class Sites:
    """Runs on being made.

    `clocks` maps an agent to its site's error at each time. `spoil(agent, now, numbers)` may change
    a raw reading, or raise.
    """

    def __init__(self, steps=30, faults=(), clocks=None, spoil=None, filter="lookahead", seed=0):
        self.network = network = certificate().network
        self.run = RunOptions(steps, seed, filter, learner="push", period_s=1.0)
        self.grid, self.spoil = Grid(network), spoil or (lambda agent, now_s, numbers: numbers)
        self.rows, self.writes, self.beats, self.ticks = (
            {agent: [] for agent in network.agents} for _ in range(4)
        )
        self._clocks = clocks or {}
        self._equipment = load_equipment_file(EXAMPLE / "equipment.toml", network)
        factories = {agent: partial(self._agent, agent) for agent in network.agents}
        factories |= {site_of(agent): partial(self._site, agent) for agent in network.agents}
        self.simulator = Simulator(factories, self._record, faults, seed)
        self.simulator._ends_at_s = steps + 15  # sites never stop guarding
        self.simulator.run()

    def reasons(self, agent, steps):
        return Counter(row["reason"] for row in self.rows[agent] if row["step"] in steps)

    def passed(self, agent, steps):
        return sum(count for why, count in self.reasons(agent, steps).items() if why in PASSED)

    def failures(self, agent):
        return {
            row["step"]: " ".join(row["failures"]) for row in self.rows[agent] if row["failures"]
        }

    def joiner(self, **options):
        sites = {site_of(agent): agent for agent in self.rows}
        return Joiner(self.network, certificate(), self.run, sites, **{"wait_s": 60, **options})

    def batches(self):
        joiner = self.joiner()
        for agent, rows in self.rows.items():
            for row in rows:
                joiner.add(site_of(agent), row)
        return joiner.take(is_last=True)

    def void(self):
        return [step for batch in self.batches() for step in batch["void"]]

    def _record(self, process, kind, data):
        if kind == "site":
            self.rows[process.partition(":")[2]].append(data)

    def _agent(self, name, incarnation, _):
        model, share = self.network.agents[name], certificate().share(name)
        place = self.network.places[name]
        config = AgentConfig(model, place, None, self.run, share, plant=site_of(name))
        machine = AgentMachine(config, incarnation, load_learner("push", model, 0))
        receive = machine.receive

        def overhear(sender, message, now_s):
            if isinstance(message, Tick):
                self.ticks[name].append(message)
            return receive(sender, message, now_s)

        machine.receive = overhear
        return machine

    def _site(self, name, *_):
        share, error = certificate().share(name), self._clocks.get(name, lambda now_s: 0)
        config = SiteConfig.checked(self.network, share, self._equipment, self.run, name)
        device = Device(self._equipment.agents[name], partial(_Driver, self, name))
        return SiteMachine(config, device, self.now_s, lambda: EPOCH_S + error(self.now_s()))

    def now_s(self):
        return self.simulator.now_s


class _Driver:
    def __init__(self, sites, agent):
        self._sites, self._agent, self._index = sites, agent, list(sites.rows).index(agent)

    def read(self, points):
        sites, now_s = self._sites, self._sites.now_s()
        sites.grid.advance(now_s)
        state = sites.grid.all[4 * self._index :][:4]
        numbers = [p.around(x)[0] for p, x in zip(points, state, strict=False)]
        return sites.spoil(self._agent, now_s, [*numbers, int(1e3 * now_s) % 2**16])

    def write(self, points, numbers):
        sites, now_s, ([point], [raw]) = self._sites, self._sites.now_s(), (points, numbers)
        if point.name == "heartbeat":
            sites.beats[self._agent].append(now_s)
            return
        sites.grid.advance(now_s)
        sites.grid.all[16 + self._index] = point.quantity(raw)
        sites.writes[self._agent].append((now_s, point.quantity(raw)))

"""A kind of set that exists in this file alone: a box, for scalar agents that decay unforced."""

from dataclasses import asdict, dataclass

import numpy as np
import pytest

from safemesh import (
    CertificateError,
    InputError,
    Network,
    SafetyFilter,
    kinds,
    load_certificate,
    synthesize,
)
from safemesh.certificate.describe import describe
from safemesh.certificate.failure import Failure
from safemesh.certificate.share import Share
from safemesh.collective import agree
from safemesh.filters.choice import ACCEPTED, BACKUP, Choice
from safemesh.interfaces import AgentFilter, Decided, Geometry, Method, NetworkFilter
from safemesh.launch.commands.execution import Executor, run_into
from safemesh.launch.jobs.prepare import prepare_run
from safemesh.options import SynthesisOptions
from support import plants, simulated


@dataclass(frozen=True)
class Side:
    half: float

    def to_plain(self):
        return asdict(self)


@dataclass(frozen=True, eq=False)
class BoxShare(Share):
    half: float

    def to_plain(self):
        return asdict(self)


def passes(model, half, x, u):
    """Whether the next state is in the box, wherever in it the neighbours are."""
    own, *others = model.A[0, 0]
    return abs(own * x + model.B[0, 0, 0] * u) + half * np.abs(others).sum() < half


def half_of(certificate):
    return next(iter(certificate.sets[0].values())).half


class Box(Geometry):
    def levels(self, deviations):
        return np.abs(deviations).max(axis=1) / half_of(self.certificate)

    def title(self):
        return "a toy box"

    def extent_note(self):
        return "Every state has all of it at once."


@dataclass
class BoxAgent(AgentFilter):
    model: object
    half: float

    def choose(self, sample):
        yield from ()
        u = sample.proposal
        if u is not None and passes(self.model, self.half, sample.state[0], u[0]):
            return Choice(u, "accepted", 0)
        return Choice(np.zeros(1), "backup", 0)


@dataclass
class BoxNetwork(NetworkFilter):
    certificate: object

    def decide_batch(self, states, proposed, previous):
        half, models = half_of(self.certificate), self.certificate.network.agents.values()
        safe = np.transpose(
            [passes(one, half, states[:, i], proposed[:, i]) for i, one in enumerate(models)]
        )
        reasons = np.where(safe, ACCEPTED, BACKUP)
        return Decided(np.where(safe, proposed, 0), reasons, np.zeros(len(states), int))


class Boxes(Method):
    def read_part(self, data, network, agent):
        return Side(float(data["half"]))

    def verify(self, network, links, sets):
        half = max(side.half for side in sets[0].values())
        return [
            Failure(name, "box", "it is too large, or not invariant")
            for name, model in network.agents.items()
            if sets[0][name].half != half
            or half > model.state_limits.h.min()
            or not passes(model, half, half, 0)
        ]

    def share(self, certificate, agent):
        return BoxShare("box", "lossy", half_of(certificate))

    def read_share(self, plain):
        return BoxShare(**plain)

    def geometry(self, certificate):
        return Box(certificate)

    def synthesize(self, network, options, progress):
        half = min(float(model.state_limits.h.min()) for model in network.agents.values())
        return [dict.fromkeys(network.agents, Side(half))], {"method": "central"}

    def find_set(self, subsystem, options, earlier):
        _, (half,) = yield from agree(minima=[subsystem.model.state_limits.h.min()])
        return {"part": {"half": float(half)}, "iterations": 1, "reached": True, "notes": []}

    def share_found(self, options, found):
        return BoxShare("box", "lossy", found[0]["part"]["half"])

    def network_filter(self, certificate, filter, intervention, margin):
        return BoxNetwork(certificate)

    def agent_filter(self, subsystem, share, run):
        return BoxAgent(subsystem.model, share.half)

    def fallback(self, model, share):
        return lambda state, previous: np.zeros(1)


@pytest.fixture
def network(monkeypatch):
    row = kinds.SetKind("box", Boxes, (kinds.Filter("boxed"),), ("lossy",))
    monkeypatch.setitem(kinds.KINDS, "box", row)
    agents = [
        plants.agent(
            name,
            [[0.5]],
            [[1]],
            coupling={other: [[0.1]]},
            state_bounds=[[-limit, limit]],
            input_bounds=[[-1, 1]],
        )
        for name, other, limit in (("a", "b", 1), ("b", "a", 2))
    ]
    return Network.from_document(plants.document(agents, 0.1, time="discrete"))


def test_it_is_synthesised_stored_verified_run_and_reported(network, tmp_path):
    path = tmp_path / "box.json"
    synthesize(network, shape="box").save(path)
    certificate = load_certificate(path)
    assert "a toy box" in describe(certificate) and certificate.size() == 1
    assert SafetyFilter(certificate).filter([0.9, 0], [0.9, 0.5]).reasons == ("backup", "accepted")

    job = prepare_run(network, certificate=path, steps=40, plant="worst")
    summary = run_into(tmp_path / "run", job, Executor(in_process=True))
    assert summary["guaranteed"] and set(summary["reasons"]) == {"accepted", "backup"}
    assert "a toy box" in (tmp_path / "run" / "report.html").read_text()

    path.write_text(path.read_text().replace('"half": 1.0', '"half": 1.5'))
    with pytest.raises(CertificateError, match="agent a"):
        load_certificate(path)


def test_its_agents_find_it_together(network):
    found, _ = simulated.synthesize(network, SynthesisOptions.choose((), "box"))
    assert found.sets == synthesize(network, shape="box").sets


def test_an_option_that_it_has_no_use_for_is_refused(network):
    with pytest.raises(InputError, match="no use for solver"):
        synthesize(network, shape="box", solver="scs")

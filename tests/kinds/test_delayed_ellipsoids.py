"""Ellipsoids on a plant whose inputs are whole steps late, judged by that plant's own state."""

from functools import cache

import gymnasium
import numpy as np
import pytest

import safemesh
from safemesh import CertificateError, InputError, Network, SafetyFilter, SafetyWarning, synthesize
from safemesh.certificate.describe import describe
from safemesh.envs import NetworkEnv, SafetyWrapper
from safemesh.launch.local.hosted import HostedFleet
from safemesh.options import RunOptions, SynthesisOptions
from safemesh.plant.audit import Audit
from safemesh.protocol.faults import Fault
from safemesh.records.writer import RunWriter
from safemesh.report import load_run
from safemesh.report.measures import measure
from safemesh.report.verdict import judge
from support import carts, simulated

# Three tanks in a line. The first has two pumps and is two steps late, and the last has no pump.
REST, IDLE, LATE = np.array([5.0, 3.0, 0.0]), np.array([1.0, 0.0, -2.0]), np.array([2, 2, 1])
FILTERS = [
    ("union", "reliable", "explicit"),
    ("union", "lossy", "explicit"),
    ("product", "lossy", "local"),
    ("union", "lossy", "implicit"),
]


def tanks(first=2, second=1):
    def tank(rest, **keys):
        return {
            "A": [[0.95]],
            "operating_state": [rest],
            "state_bounds": [rest - 1, rest + 1],
        } | keys

    pumps = {"B": [["g", 0.1]], "operating_input": [1, 0], "input_bounds": [[0, 2], [-1, 1]]}
    pump = {"B": [["g"]], "operating_input": [-2], "input_bounds": [-3, -1]}
    leak = {"G": [[1]], "disturbance_bounds": [[-0.005, 0.005]]}
    agents = {
        "a": tank(5, delay=first, coupling={"b": [[0.02]]}, **pumps, **leak),
        "b": tank(3, delay=second, coupling={"a": [[0.02]]}, **pump),
        "c": tank(0, A=[[0.5]], coupling={"b": [[0.1]]}),
    }
    parameters = {"g": {"range": [0.36, 0.4]}}
    return Network.from_blocks(agents, time="discrete", dt=1, parameters=parameters)


@cache
def certified(shape, links="lossy", delays=(2, 1)):
    return synthesize(tanks(*delays), 2 if shape == "union" else None, shape, links)


class Tanks(gymnasium.Env):
    """The same plant, written out, with its gain and its leak at the ends of their ranges."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (3,), np.float32)
    action_space = gymnasium.spaces.Box(np.float32(IDLE - 1), np.float32(IDLE + 1))

    def reset(self, *, seed=0, options=None):
        super().reset(seed=seed)
        self.x, self.sent = np.zeros(3), np.zeros((3, 3))
        return np.float32(REST), {}

    def step(self, action):
        self.sent = np.vstack([action - IDLE, self.sent[:-1]])
        u, g, (a, b, c) = self.sent[LATE, range(3)], self.np_random.choice([0.36, 0.4], 2), self.x
        a_next = 0.95 * a + 0.02 * b + g[0] * u[0] + 0.1 * u[1] + 0.005 * np.sign(a)
        self.x = np.array([a_next, 0.95 * b + 0.02 * a + g[1] * u[2], 0.5 * c + 0.1 * b])
        return np.float32(REST + self.x), 0.0, False, False, {}


def push(step):
    return IDLE + (0.4 if step % 7 < 3 else 1.0) * (-1) ** (step // 15)


def pushed(guard, steps=60):
    """The largest use of a state limit, and every reason."""
    plant, highest, reasons = Tanks(), 0.0, set()
    plant.reset()
    for step in range(steps):
        decision = guard.filter(REST + plant.x, push(step))
        assert np.abs(decision.applied - IDLE).max() <= 1
        plant.step(decision.applied)
        highest, reasons = max(highest, *np.abs(plant.x)), reasons | set(decision.reasons[:2])
    return highest, reasons


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("shape", "links", "name"), FILTERS)
def test_a_learner_that_pushes_breaks_no_limit(shape, links, name):
    highest, reasons = pushed(SafetyFilter(certified(shape, links), name), 30)
    assert 0.5 < highest <= 1 and "outside" not in reasons
    assert "accepted" in reasons and len(reasons) > 1


@pytest.mark.parametrize("shape", ["union", "product"])
def test_it_does_with_a_certificate_that_knows_of_no_delay(shape):
    with pytest.warns(SafetyWarning):
        highest, reasons = pushed(SafetyFilter(certified(shape, delays=(0, 0))))
    assert highest > 1 and "outside" in reasons


@pytest.mark.parametrize("shape", ["union", "product"])
def test_the_filter_remembers_what_is_on_its_way_unless_it_is_told(shape):
    guard, near = SafetyFilter(certified(shape)), REST + np.array([0.5, 0, 0])
    at_rest, given = guard.level(near), guard.filter(REST, IDLE + 0.4).applied
    assert at_rest < 1 and guard.level(near) > at_rest
    past = np.array([given, IDLE])
    [batched] = guard.filter_batch([REST], [IDLE + 1], [past]).applied
    assert np.allclose(guard.filter(REST, IDLE + 1).applied, batched)
    guard.reset()
    assert guard.level(near) == at_rest
    assert np.allclose(guard.filter(REST, IDLE + 1, past).applied, batched)
    assert guard.filter_batch([near], [IDLE], [[IDLE + 1] * 2]).reason == "outside"
    with pytest.warns(SafetyWarning, match="batch has no past"):
        assert guard.filter_batch([near], [IDLE]).reason != "outside"


@pytest.mark.parametrize("shape", ["union", "product"])
def test_the_audit_and_the_first_set_count_what_is_on_its_way(shape):
    certificate, near = certified(shape), np.array([0.5, 0, 0])
    assert certificate.geometry.set_holding(near, np.zeros((2, 3))) == 0
    assert certificate.geometry.set_holding(near, np.ones((2, 3))) == -1
    audit, states = Audit(certificate.network, certificate), np.tile(REST + near, (3, 1))
    events = audit.outside(states, 0, IDLE + np.outer([0, 9, 0], [1, 0, 0]))
    events += audit.outside(states, 3, np.tile(IDLE, (3, 1)))
    assert [event.step for event in events] == [2, 3]


@pytest.mark.parametrize("shape", ["union", "product"])
def test_a_stored_certificate_verifies_for_its_own_delay_only(shape, tmp_path):
    certificate = certified(shape)
    certificate.save(tmp_path / "late.json")
    stored = safemesh.load_certificate(tmp_path / "late.json")
    assert stored.to_document() == certificate.to_document()
    assert stored.network.fingerprint == tanks().fingerprint and "Reach: 0." in describe(stored)
    for sets, network in (
        (stored.sets, tanks(2, 2)),
        (certified(shape, delays=(0, 0)).sets, tanks()),
    ):
        with pytest.raises(CertificateError):
            safemesh.Certificate(network, shape, "lossy", sets)


@pytest.mark.parametrize(("shape", "links", "name"), FILTERS)
def test_a_fleet_in_lock_step_decides_as_one_process_does(shape, links, name):
    certificate, solves = certified(shape, links), name == "implicit"
    outcome = simulated.run(certificate, filter=name, steps=4 if solves else 30)
    assert outcome.failure is None and not outcome.events and not outcome.reasons["outside"]
    assert 0.1 < np.abs(outcome.states - REST).max() <= 1
    guard = SafetyFilter(certificate, name)
    for state, applied, proposed, *_ in () if solves else zip(*outcome.trace, strict=True):
        decision = guard.filter(state, np.concatenate(proposed))
        np.testing.assert_allclose(decision.applied, applied, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "name", "consensus"),
    [
        ("union", "explicit", "exact"),
        ("union", "explicit", "iterative"),
        ("product", "local", "exact"),
    ],
)
def test_a_real_time_fleet_stays_guaranteed_under_loss_and_a_kill(shape, name, consensus, tmp_path):
    certificate = certified(shape)
    options = {"steps": 40, "filter": name, "consensus": consensus, "period_s": 1.0}
    faults = Fault("drop", probability=0.15), Fault("kill", from_step=15, to_step=20, process="a")
    outcome = simulated.run(certificate, faults, **options)
    writer = RunWriter(tmp_path, certificate.network, certificate, RunOptions(**options))
    for record in outcome.records:
        writer.add(*record)
    summary, run = writer.close(), load_run(tmp_path)
    assert summary["guaranteed"] and summary["passed"] and summary["reasons"]["watchdog"]
    assert np.abs(outcome.states - REST).max() <= 1 and judge(run).tone == "good"
    levels, x, u = measure(run).levels, run.states[9] - REST, run.applied[8:6:-1] - IDLE
    z = {"a": [x[0], *u[:, :2].flat], "b": [x[1], u[0, 2]], "c": [x[2]]}
    total = max if shape == "product" else sum
    by_set = [total(z[a] @ parts[a].P @ z[a] for a in z) for parts in certificate.sets]
    assert levels.max() <= 1 and levels[9] == pytest.approx(min(by_set))


@pytest.mark.parametrize("shape", ["union", "product"])
def test_agents_find_a_set_without_being_told_their_neighbours_delays(shape):
    certificate, _ = simulated.synthesize(tanks(), SynthesisOptions(1, shape))
    assert pushed(SafetyFilter(certificate), 30)[0] <= 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", ["union", "product"])
def test_environments_keep_the_limits(shape):
    certificate = certified(shape)
    ours, theirs = (
        NetworkEnv(tanks(), certificate, plant="worst"),
        SafetyWrapper(Tanks(), certificate),
    )
    for seed in range(2):
        ours.reset(seed=seed), theirs.reset(seed=seed)
        for step in range(20):
            info = ours.step(np.float32(push(step) - IDLE))[-1]
            assert info["reason"] != "outside" and not info["cost"]
            assert theirs.step(np.float32(push(step)))[-1]["safemesh"]["reason"] != "outside"
            assert np.abs(theirs.unwrapped.x).max() <= 1


def test_a_hosted_fleet_vouches_for_no_set_that_its_queue_has_left():
    certificate, wishes = certified("union"), [IDLE[:2] + 0.4, IDLE[2:], None]
    near = REST + np.array([0.99, 0, 0]) * certificate.geometry.how_far(np.eye(1, 3))
    with HostedFleet(tanks(), certificate, consensus="iterative") as fleet:
        assert fleet.choose(near, wishes)[0].reason != "outside"
        fleet.reset()
        assert fleet.choose(REST, wishes)[0].reason == "accepted"
        assert fleet.choose(near, wishes)[0].reason == "outside"


def test_the_default_for_a_delay_is_still_the_look_ahead_set():
    assert SynthesisOptions.choose(tanks().features).shape == "lookahead"


@pytest.mark.parametrize("shape", ["union", "product"])
def test_what_is_not_covered_is_refused_by_name(shape):
    for delay in (0.05, (0.08, 0.13)):
        with pytest.raises(InputError, match=r"--shape lookahead.*not a range or a fraction"):
            synthesize(carts.network(delay), shape=shape)
    with pytest.raises(InputError, match=r"101 states with its inputs on their way.*lookahead"):
        synthesize(tanks(50), shape=shape)

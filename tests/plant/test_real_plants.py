"""Noise, delay and continuous time: in the simulated plants, the audit and the environments."""

import warnings

import numpy as np
import pytest
from gymnasium.wrappers import StickyAction

import safemesh
from safemesh import Network, SafetyFilter, SafetyWarning
from safemesh.envs import NetworkEnv, SafetyWrapper
from safemesh.plant.audit import Audit
from safemesh.plant.moves import Moves
from safemesh.plant.simulated import SimulatedPlant
from safemesh.plant.timing import Timing
from safemesh.safety_filter import Decision
from support import carts, continuous, examples, online, real_networks

pytestmark = pytest.mark.filterwarnings("error")

KINDS = ["nominal", "random", "worst", "exact"]
DISCRETE = {"discretization": "zoh", "delay": 0.2}


def open_loop(network, kind, steps=30):
    """True states, readings, inputs and motions, under inputs that jump."""
    plant, rng = SimulatedPlant(network, kind, None, 3), np.random.default_rng(0)
    inputs = network.operating_input + rng.choice([-1, 1], (steps, len(network.operating_input)))
    states, readings, motions = [network.operating_state], [], []
    for step, history in enumerate(Timing(network).histories(inputs, None)):
        readings.append(plant.measure(states[-1], history[1:], step))
        motions.append(plant.advance(states[-1], history[0], history[1:], step))
        states.append(motions[-1].state)
    return np.array(states[:-1]), np.array(readings), inputs[:-1], motions


def integrator(delay, **keys):
    agent = {"name": "a", "states": ["x"], "inputs": ["u"], "A": [[0]], "B": [[1]]}
    document = {"time": "continuous", "dt": 1, "discretization": "exact", "delay": delay}
    return Network.from_document(
        document | {"agents": [agent | {"state_bounds": [[-9, 9]]} | keys]}
    )


def test_a_late_input_acts_from_its_instant_on():
    plant = SimulatedPlant(integrator(1.3), "nominal", None, 0)
    motion = plant.advance(np.zeros(1), np.array([100.0]), np.array([[10.0], [1.0]]), 0)
    assert motion.state == pytest.approx([0.3 * 1 + 0.7 * 10])


@pytest.mark.parametrize("kind", KINDS)
def test_each_input_starts_once_and_within_its_range(kind):
    states, _, inputs, motions = open_loop(integrator([0.8, 1.3]), kind)
    starts = [
        step + delay - age
        for step, motion in enumerate(motions)
        for age, delay in reversed(list(enumerate(motion.delays[:, 0])))
        if int(delay) == age and step >= age
    ]
    delays = np.array(starts) - np.arange(len(starts))
    assert len(starts) >= 29 and delays.min() >= 0.8 - 1e-9 and delays.max() <= 1.3 + 1e-9
    assert np.ptp(delays) > 0.3 or kind in ("nominal", "worst")
    held = np.diff(np.minimum([*starts, np.inf][:30], 29))
    assert states[-1] == pytest.approx(held @ inputs)


@pytest.mark.parametrize("kind", ["random", "worst", "exact"])
@pytest.mark.parametrize("shared", [["k1_2", "d1_2", "k2_3", "d2_3"], ["k1_2"]])
def test_only_a_shared_spring_pulls_both_its_masses_equally(kind, shared):
    document = examples.network("chain3").to_document() | {"shared_parameters": shared}
    plant = SimulatedPlant(Network.from_document(document), kind, None, 0)
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (12, 6))
    gained = [(plant.move(x, np.zeros(3), 8 * k) - x)[1::2].sum() for k, x in enumerate(states)]
    assert (np.abs(gained).max() < 1e-12) == (len(shared) == 4)


@pytest.mark.parametrize(
    ("kind", "keys"), [*((kind, {}) for kind in KINDS), ("random", DISCRETE), ("worst", DISCRETE)]
)
def test_the_audit_allows_what_the_model_does_and_names_a_miss(kind, keys):
    network = carts.network(**keys)
    states, readings, inputs, _ = open_loop(network, kind)
    errors = (readings - states) / 0.01
    assert (errors >= np.tile([-0.5, -1], 2) - 1e-9).all()
    assert (errors <= np.tile([0.25, 1], 2) + 1e-9).all() and errors.any() == (kind != "nominal")
    audit, histories = Audit(network, None), Timing(network).histories(inputs, None)
    assert audit.unexplained(readings, inputs, 0) == []
    assert not Moves(network, is_quick=True).misses(readings[:-1], histories, readings[1:]).any()
    readings[-1, 2] += 0.1
    [event] = audit.unexplained(readings, inputs, 0)
    assert (event.step, event.agent) == (28, "back") and "position is off by 0." in event.text
    assert 0.07 < audit.misses(readings, inputs)[-1, 2] <= 0.1


@pytest.mark.parametrize("keys", [{}, DISCRETE])
def test_the_noise_that_the_misses_suggest_does_cover_the_run(keys):
    _, readings, inputs, _ = open_loop(carts.network(noise=0.1, **keys), "worst")
    document = carts.network(**keys).to_document()
    wider = Audit(carts.network(**keys), None).misses(readings, inputs).max(axis=0).reshape(2, 2)
    assert wider.any()
    for agent, sizes in zip(document["agents"], wider, strict=True):
        agent["noise_bounds"] = agent["noise_bounds"] + np.outer(sizes, [-1.01, 1.01])
    assert Audit(Network.from_document(document), None).unexplained(readings, inputs, 0) == []


@pytest.mark.parametrize("delay", [0.5, 1])
def test_an_actuators_error_is_allowed_for_and_no_more(delay):
    network = integrator(delay, input_error_bounds=[[-0.1, 0.1]])
    if delay == 1:
        network = Network.from_document(network.to_document() | {"discretization": "zoh"})
    events = Audit(network, None).unexplained(np.array([[0], [0.1], [0.21]]), np.zeros((2, 1)), 0)
    assert [event.step for event in events] == [1]


def test_a_reading_past_a_limit_by_less_than_its_noise_is_no_breach():
    audit = Audit(carts.network(), None)
    states = np.array([[2.502, 0, 2, 0], [2.503, 0, 2, 0], [1.496, 0, 2, 0], [1.494, 0, 2, 0]])
    assert [e.step for e in audit.violations(states, None, 0, are_readings=True)] == [1, 3]
    assert len(audit.violations(states, None, 0)) == 4


def test_rates_are_judged_on_what_is_committed_and_mixed_limits_on_what_acts():
    network = carts.network(**DISCRETE)
    states = np.tile([2, 0.9, 2, 0], (5, 1))
    inputs = np.array([[1.3, 0.5], [2.2, 0.5], [1.4, 0.5], [0.6, 0.5], [0.6, 0.5]])
    events = Audit(network, None).violations(states, inputs, 0)
    assert [event.step for event in events] == [1, 2, 3, 4]
    assert ["the input" in event.text for event in events] == [True, False, False, False]


def test_a_limit_that_is_broken_only_between_ticks_costs():
    spring = {"name": "a", "states": ["p", "v"], "inputs": ["u"], "A": [[0, 1], [-1, 0]]}
    spring |= {"B": [[0], [1]], "state_bounds": [[-1, 1], [-2, 2]], "input_bounds": [[-1, 1]]}
    for method, cost in (("exact", 1), ("zoh", 0)):
        document = {"time": "continuous", "dt": np.pi, "discretization": method}
        env = NetworkEnv(Network.from_document(document | {"agents": [spring]}), plant="exact")
        env.reset(options={"state": [0, 1.1]})
        assert env.step([0])[4]["cost"] == cost


def test_an_enemy_from_outside_comes_near_a_limit_and_never_past_it():
    certificate = carts.certificate()
    peak, passed = continuous.attack(certificate.network, SafetyFilter(certificate).filter, 225)
    assert 0.85 < peak <= 1 and passed > 0.3


def test_that_enemy_breaks_limits_that_nothing_guards():
    def unguarded(_, proposed):
        return Decision(proposed.clip(-1.5, 2.5), "unfiltered", (), None)

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        assert continuous.attack(carts.network(), unguarded, 25)[0] > 1.5


def test_the_worst_plant_comes_nearer_than_chance_and_learners_see_the_reading():
    certificate, peaks = carts.certificate(), {}
    for kind in ("random", "worst"):
        env = NetworkEnv(certificate.network, certificate, plant=kind, spread=0)
        env.reset(seed=0)
        steps = [env.step([2.5, 2.5]) for _ in range(50)]
        assert not any(info["cost"] for *_, info in steps)
        assert all(0 < np.abs(seen - info["state"]).max() < 0.0101 for seen, *_, info in steps)
        peaks[kind] = max(info["state"][::2].max() - 2 for *_, info in steps) / 0.5
    assert peaks["random"] < peaks["worst"] and 0.9 < peaks["worst"] <= 1


def test_a_wrapped_plant_has_its_delay_itself():
    certificate = carts.certificate()
    inner = NetworkEnv(certificate.network, plant="exact", spread=0)
    inner.action_space = type(inner.action_space)(-1.5, 2.5, (2,), np.float64)
    env = SafetyWrapper(inner, certificate, state=lambda env, _: env._core.reading)
    env.reset(seed=0)
    infos = [env.step([2.5, -1.5])[4] for _ in range(40)]
    assert not any(info["cost"] or info["safemesh"]["cost"] for info in infos)
    assert max(info["state"][0] for info in infos) > 2.35


def test_a_failed_model_warns_once_and_ends_the_guarantee():
    certificate = carts.certificate()
    guard, rest = SafetyFilter(certificate), certificate.network.operating_state
    for state in (rest, rest + 1e-3):
        guard.filter(state, [0.5, 0.5])
    with pytest.warns(SafetyWarning, match="For back.*position is off by 0.4") as seen:
        reasons = [guard.filter([2, 0, 2.49, 0.9], [0.5, 0.5]).reason for _ in range(3)]
    assert reasons == ["outside"] * 3 and len(seen) == 1 and seen[0].filename == __file__


def test_unrelated_states_give_no_warning_and_a_plant_that_is_a_little_off_does():
    certificate, rng = online.certificate("chain3"), np.random.default_rng(0)
    guard = SafetyFilter(certificate)
    for _ in range(200):
        guard.filter(0.9 * certificate.geometry.draw(rng), [0.1] * 3)
    env = NetworkEnv(certificate.network, certificate, plant="exact")
    env.reset(seed=0)
    with pytest.warns(SafetyWarning, match="did not move as its model"):
        for _ in range(10):
            env.step([0.1] * 3)


def test_a_wrapper_warns_when_something_inside_it_changes_the_action():
    certificate = online.certificate("chain3")
    inner = StickyAction(NetworkEnv(certificate.network, spread=0.05), 0.8)
    env = SafetyWrapper(inner, certificate)
    env.reset(seed=0)
    with pytest.warns(safemesh.SafetyWarning, match="nothing changes an input") as seen:
        for step in range(40):
            env.step([(-1) ** step] * 3)
    assert len(seen) == 1


@pytest.mark.system
@pytest.mark.parametrize("name", ["chain3", "power4", "plane3", "microgrid6"])
def test_the_enemy_from_outside_breaks_no_limit_of_the_examples(name):
    network = real_networks.continuous_noisy_and_late(examples.network(name))
    guard = SafetyFilter(safemesh.synthesize(network))
    peak, passed = continuous.attack(network, guard.filter, 480, spell=40)
    assert 0.9 < peak <= 1 and passed > 0.3


@pytest.mark.parametrize("seed", range(8))
def test_no_plant_of_a_random_network_raises_a_false_alarm(seed):
    network = real_networks.random_real_network(seed)
    for kind in ("random", "worst"):
        _, readings, inputs, _ = open_loop(network, kind, 12)
        histories = Timing(network).histories(inputs, None)
        for moves in (Moves(network), Moves(network, is_quick=True)):
            assert not moves.misses(readings[:-1], histories, readings[1:]).any()

from types import SimpleNamespace

import numpy as np
import pytest

from safemesh import Network
from safemesh.plant.audit import Audit
from safemesh.plant.learners import RandomLearner
from safemesh.plant.simulated import SimulatedPlant
from support import examples, online

pytestmark = pytest.mark.filterwarnings("error")

MIXED = Network.from_document(online.mixed_document())


def places(events):
    return [(event.step, event.agent) for event in events]


def test_a_broken_state_limit_names_its_step_agent_and_row():
    states = np.tile(MIXED.operating_state, (4, 1))
    states[0, [0, 1, 2]] = 1, 49, -2  # exactly on three limits
    states[1, 2] = -1.999999
    states[2, [1, 3]] = 51, 0.6  # only the limit that spans two agents
    states[3, [0, 1]] = -1.1, np.nan
    events = Audit(MIXED, None).violations(states, None, 10)
    assert places(events) == [(11, "hub"), (12, "cart"), (13, "tank")]
    assert "y <= -2" in events[0].text


def test_an_input_beyond_its_limits_is_a_violation():
    applied = np.tile(MIXED.operating_input, (4, 1))
    applied[0, [2, 3]] = 1e20, 1
    applied[1, 3] = np.nextafter(1, 2)
    applied[2, :2] = 1, -4  # within the bounds, but not the sum's limit
    applied[3, 2] = np.nan
    events = Audit(MIXED, None).violations(np.tile(MIXED.operating_state, (4, 1)), applied, 0)
    assert places(events) == [(1, "valve"), (2, "hub"), (3, "cart")]


@pytest.mark.parametrize("kind", ["reliable", "product"])
def test_a_state_outside_every_set_is_reported(kind):
    certificate, rng = online.certificate("mixed", kind), np.random.default_rng(0)
    states = np.array([online.state_at(certificate, level, rng) for level in (1, 1 + 1e-6, 0.5)])
    owner = list(MIXED.agents)[online.levels(certificate, states[1])[0].argmax()]
    expected = [(8, owner if kind == "product" else None)]
    assert places(Audit(MIXED, certificate).outside(states, 7)) == expected
    assert Audit(MIXED, None).outside(states, 7) == []


@pytest.mark.parametrize("plant", ["nominal", "random", "worst"])
@pytest.mark.parametrize("name", ["plane3", "power4", "microgrid6", "platoon7", "mixed"])
def test_the_models_own_moves_raise_no_alarm(name, plant):
    network = MIXED if name == "mixed" else examples.network(name)
    states, inputs, _ = online.closed_loop(network, None, None, RandomLearner, plant, 40)
    assert Audit(network, None).unexplained(states, inputs, 0) == []


@pytest.mark.parametrize(("unit", "offset"), [(1e-8, 0), (1e8, 0), (1, 1e9), (1e-4, 1e4)])
def test_neither_units_nor_a_far_origin_raise_an_alarm_or_hide_one(unit, offset):
    agent = {
        "name": "a",
        "states": ["p", "v"],
        "inputs": ["u"],
        "A": [[0.9, 0.1 * unit], [f"k / {unit}", 0.8]],
        "B": [[0], [0.1]],
        "operating_state": [offset, 0.1],
        "operating_input": [offset],
        "state_bounds": [[offset - unit, offset + unit], [-1, 1]],
    }
    parameters = {"k": {"range": [-0.3, -0.1]}}
    network = Network.from_document(
        {"time": "discrete", "dt": 1, "parameters": parameters, "agents": [agent]}
    )
    states, inputs, _ = online.closed_loop(network, None, None, RandomLearner, "worst", 100)
    audit = Audit(network, None)
    assert audit.unexplained(states, inputs, 0) == []
    states[-1, 0] += 1e-3 * unit
    assert places(audit.unexplained(states, inputs, 0)) == [(99, "a")]


@pytest.mark.parametrize(
    "options",
    [
        {"p": 1, "q": 0},
        {"p": 2, "q": 0},
        {"p": 5, "q": 2, "certain": "G"},
        {"p": 3, "q": 1, "vertices": 4, "certain": "G"},
        {"p": 4, "q": 0, "along_line": True},
    ],
    ids=str,
)
def test_corners_are_explained_and_points_just_beyond_them_are_not(options):
    rng = np.random.default_rng(0)
    for _ in range(3):
        model, _ = online.random_agent(rng, **options)
        network = SimpleNamespace(
            agents={"own": model},
            features=frozenset(),
            discretization=None,
            state_names=[("own", state) for state in model.states],
            state_slices=model.blocks,
            input_slices={"own": slice(0, 1)},
            operating_state=online.origin(model),
            operating_input=model.operating_input,
        )
        audit = Audit(network, None)
        x, u = network.operating_state + rng.normal(size=5), rng.normal(size=1)
        corners = online.corner_states(model, x, u)
        middle = corners.mean(axis=0)
        for direction in rng.normal(size=(6, 3)):
            corner = corners[(corners @ direction).argmax()]
            for stretch in (0.5, 1, 1.001):
                moved = network.operating_state + np.append(
                    middle + stretch * (corner - middle), [0, 0]
                )
                assert bool(audit.unexplained(np.array([x, moved]), u[None], 0)) == (stretch > 1)


def test_the_exact_plant_shows_up_a_coarse_euler_model():
    network = examples.network("chain3")
    states, inputs, _ = online.closed_loop(network, None, None, RandomLearner, "exact", 5)
    assert len(Audit(network, None).unexplained(states, inputs, 0)) == 15


def test_the_exact_plant_agrees_with_an_exact_discretisation():
    document = examples.network("microgrid6").to_document()
    document["agents"] = [document["agents"][0] | {"coupling": {}}]
    document["discretization"] = "exact"  # since its load varies within a step
    network = Network.from_document(document)
    states, inputs, _ = online.closed_loop(network, None, None, RandomLearner, "exact", 30)
    assert Audit(network, None).unexplained(states, inputs, 0) == []


def test_a_state_that_was_not_measured_is_skipped_and_no_steps_is_fine():
    audit = Audit(MIXED, online.certificate("mixed"))
    states, inputs = np.tile(MIXED.operating_state, (3, 1)), np.tile(MIXED.operating_input, (2, 1))
    states[1, 1] = np.nan
    assert audit.unexplained(states, inputs, 0) == audit.outside(states, 0) == []
    assert audit.unexplained(states[:1], inputs[:0], 0) == []
    assert audit.violations(states[:0], inputs[:0], 0) == audit.outside(states[:0], 0) == []


def test_a_sensor_that_jumps_to_a_wild_value_is_unexplained():
    network = examples.network("plane3")  # its velocities have no limit to break
    moved = SimulatedPlant(network, "nominal", None, 0).move(np.zeros(12), np.zeros(6), 0)
    for wild in (1e40, np.inf):
        moved[1] = wild
        events = Audit(network, None).unexplained(
            np.array([np.zeros(12), moved]), np.zeros((1, 6)), 0
        )
        assert places(events) == [(0, "m1")]

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import safemesh
from safemesh import InputError, Network
from safemesh.network.generators import mass_spring
from safemesh.plant import flow, worst
from safemesh.plant.audit import Audit
from safemesh.plant.simulated import SimulatedPlant
from support import examples, online

pytestmark = pytest.mark.filterwarnings("error")

CHAIN = examples.network("chain3")
STATE, INPUT = np.array([0.3, 0.1, -0.2, 0.4, 0.1, -0.5]), np.array([0.5, -1.0, 0.2])


def chain_rates(_, x):
    links = 2 * np.diff(x[::2]) + np.diff(x[1::2])
    return np.column_stack([x[1::2], INPUT + np.diff([0, *links, 0])]).ravel()


def test_nominal_is_the_files_model():
    moved = SimulatedPlant(CHAIN, "nominal", None, 0).move(STATE, INPUT, 0)
    np.testing.assert_allclose(moved, STATE + 0.1 * chain_rates(0, STATE))


@pytest.mark.parametrize("dense_up_to", [0, 1000])
def test_a_continuous_plant_integrates_the_network(dense_up_to, monkeypatch):
    monkeypatch.setattr(flow, "_DENSE_UP_TO", dense_up_to)
    network = Network.from_document(CHAIN.to_document() | {"discretization": "exact"})
    expected = solve_ivp(chain_rates, (0, 0.1), STATE, rtol=1e-11, atol=1e-13).y[:, -1]
    moved = SimulatedPlant(network, "nominal", None, 0).move(STATE, INPUT, 0)
    np.testing.assert_allclose(moved, expected, atol=1e-10)


def test_a_plant_that_cannot_be_made_is_an_input_error():
    with pytest.raises(InputError, match="discrete"):
        SimulatedPlant(Network.from_document(online.mixed_document()), "exact", None, 0)
    with pytest.raises(InputError, match="random, nominal, worst, exact"):
        SimulatedPlant(CHAIN, "wurst", None, 0)


def test_random_draws_depend_on_the_seed_and_the_step_alone():
    def move(seed, *steps):
        plant = SimulatedPlant(CHAIN, "random", None, seed)
        return [plant.move(STATE, INPUT, step).tolist() for step in steps]

    assert move(1, 5, 0, 5)[::2] == move(1, 5) * 2
    assert move(1, 5) not in (move(2, 5), move(1, 6))


def test_a_shared_spring_pulls_both_its_masses_equally():
    plant = SimulatedPlant(CHAIN, "random", None, 0)
    velocities = np.array([plant.move(STATE, np.zeros(3), step)[1::2] for step in range(20)])
    assert velocities.std(axis=0).min() > 1e-3
    np.testing.assert_allclose(velocities.sum(axis=1), STATE[1::2].sum(), atol=1e-14)


def test_random_disturbances_fill_their_true_range():
    network = Network.from_document(online.mixed_document())
    plant = SimulatedPlant(network, "random", None, 0)
    at_rest = network.operating_state, network.operating_input
    loads = np.array([plant.move(*at_rest, step)[0] for step in range(300)]) / 0.05
    assert -0.11 <= loads.min() < -0.08
    assert 0.28 < loads.max() <= 0.33


@pytest.mark.parametrize("max_corners", [256, 0])
@pytest.mark.parametrize("name", ["chain3", "mixed"])
def test_worst_takes_the_corner_of_the_highest_level(name, max_corners, monkeypatch):
    monkeypatch.setattr(worst, "MAX_CORNERS", max_corners)
    certificate = online.certificate(name, "product")
    network = certificate.network
    plant = SimulatedPlant(network, "worst", certificate, 0)
    for state, u in online.cases(certificate, 15):
        found = online.levels(certificate, plant.move(state, u, 0))[0]
        for level, (who, model) in zip(found, network.agents.items(), strict=True):
            view = online.neighbourhood(network, who, state), u[network.input_slices[who]]
            corners = online.corner_states(model, *view, true_disturbances=True)
            highest = ((corners @ certificate.sets[0][who].P) * corners).sum(axis=1).max()
            assert level == pytest.approx(highest, rel=1e-9 if max_corners else 0.02)


def test_in_a_union_worst_beats_random():
    certificate = online.certificate("chain3")
    guard = safemesh.SafetyFilter(certificate)
    plants = [SimulatedPlant(CHAIN, kind, certificate, 0) for kind in ("worst", "random")]
    for step, (state, u) in enumerate(online.cases(certificate, 30)):
        highest, drawn = (guard.level(plant.move(state, u, step)) for plant in plants)
        assert highest > drawn


@pytest.mark.parametrize("has_certificate", [False, True])
def test_with_no_set_to_leave_worst_heads_for_the_limits(has_certificate):
    copies = Network.from_document(CHAIN.to_document() | {"shared_parameters": False})
    plant = SimulatedPlant(
        copies, "worst", online.certificate("chain3") if has_certificate else None, 0
    )
    moved = plant.move(np.array([0, 2.5, 0, 0, 0, 0]), np.zeros(3), 0)
    assert moved[[1, 3]] == pytest.approx([2.5 - 0.1 * 0.8 * 2.5, 0.1 * 1.2 * 2.5])


@pytest.mark.parametrize("kind", ["nominal", "random", "worst", "exact"])
def test_a_diverging_run_stays_finite_and_raises_no_other_alarm(kind):
    network = mass_spring(nx.complete_graph(6), dt=50)
    plant, audit = SimulatedPlant(network, kind, None, 0), Audit(network, None)
    inputs = np.random.default_rng(0).normal(size=(40, 6))
    inputs[30:] = 1.7e308
    states = [network.operating_state]
    for step, u in enumerate(inputs):
        states.append(plant.move(states[-1], u, step))
    states = np.array(states)
    assert np.isfinite(states).all()
    assert audit.violations(states[-1:], None, 0)
    assert bool(audit.unexplained(states, inputs, 0)) == (kind == "exact")

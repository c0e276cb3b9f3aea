"""`safemesh check`, and its measure of the discretisation."""

import json
import math

import networkx as nx
import numpy as np
import pytest

from safemesh import Network
from safemesh.launch.commands.check import check, describe
from safemesh.network import accuracy
from safemesh.network.generators import mass_spring
from safemesh.network.summary import summarize
from support import examples


def errors(network):
    return [error.relative for error in accuracy.discretization_errors(network).values()]


def test_the_error_of_a_first_order_lag_is_the_one_worked_by_hand():
    agents = {"lag": {"A": -1, "B": 1, "state_bounds": [-2, 5], "input_bounds": [-1, 1]}}
    euler = Network.from_blocks(agents, time="continuous", dt=0.5, discretization="euler")
    miss = math.exp(-0.5) - 0.5  # in A, and with the other sign in B
    assert errors(euler) == pytest.approx([math.hypot(2 * miss, miss) / 2])
    assert errors(Network.from_blocks(agents, time="continuous", dt=0.5))[0] < 1e-12


def test_the_error_does_not_depend_on_units():
    def network(T):
        A, B = np.array([[0, 1, 0], [-2, -1, 1], [1, 0, -3]]), np.array([[0], [1], [0]])
        bounds = T[:, None] * [[-1, 1], [-np.inf, np.inf], [-2, 2]]
        limits = {"state_bounds": bounds, "input_bounds": [-1, 1]}
        A, B = T[:, None] * A / T, T[:, None] * B
        return Network.from_matrices(A, B, [2, 1], time="continuous", dt=0.2, **limits)

    assert errors(network(np.array([1e4, 1e-4, 1]))) == pytest.approx(errors(network(np.ones(3))))


def test_the_sample_for_large_networks_is_near_the_exact_figure(monkeypatch):
    exact = errors(examples.network("chain25"))
    monkeypatch.setattr(accuracy, "DENSE_SIZE", 10)
    sampled = errors(examples.network("chain25"))
    assert sampled != exact
    assert sampled == pytest.approx(exact, rel=0.3)


@pytest.mark.parametrize(("dt", "warns"), [(0.1, False), (0.5, True), (1e6, True)])
def test_a_long_sample_time_is_warned_of(dt, warns):
    warnings = summarize(mass_spring(nx.path_graph(3), dt=dt))["warnings"]
    assert ["sample time" in warning for warning in warnings] == [True] * warns


def test_the_summary_as_json(capsys):
    check(examples.EXAMPLES / "plane3.toml", as_json=True)
    summary = json.loads(capsys.readouterr().out)
    assert (summary["states"], summary["inputs"], summary["diameter"]) == (12, 6, 2)
    assert summary["edges"] == [["m1", "m2"], ["m2", "m3"]]
    assert summary["spectral_radius"] == pytest.approx(1.01)
    assert summary["agents"][1]["unlimited_states"] == ["vx", "vy"]
    assert summary["agents"][1]["uncertain_parameters"] == ["a2", "d1_2", "d2_3"]


def test_likely_mistakes_are_pointed_out_and_names_stay_text():
    agents = {"[red]a[/red]": {"A": 1.5, "B": [1, 0], "G": 1, "disturbance_bounds": [0, 1]}}
    network = Network.from_blocks(agents, time="discrete", dt=1, parameters={"k": 2})
    text = describe(summarize(network))
    for finding in [
        "unstable, spectral radius 1.5",
        "no state has a limit",
        "inputs with no limit",
        "inputs that act on no state: '[red]a[/red].u2'",
        "parameters that no matrix uses: 'k'",
        "uneven disturbances",
    ]:
        assert finding in text

"""A file becomes the model that its keys describe."""

import pickle
import tomllib

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad_vec
from scipy.linalg import expm

from safemesh import InputError, Network, load_network
from safemesh.network.discretization import at_parameters
from safemesh.network.generators import mass_spring
from support import examples

SAMPLES = examples.ROOT / "tests/samples/format1"
SAMPLE_FINGERPRINT = "d27a887481a55c7f4d5d93778b919ec67d7c0557b1783614df74b7c9fd4adec9"


@pytest.fixture(scope="module")
def tanks():
    return load_network(SAMPLES / "network.toml")


def one_agent(parameters, **keys):
    network = Network.from_blocks({"a": keys}, time="discrete", dt=1, parameters=parameters)
    return network.agents["a"]


@pytest.mark.parametrize("file", ["network.toml", "network.json"])
def test_frozen_samples_open_with_the_fingerprint_that_certificates_rely_on(file):
    network = load_network(SAMPLES / file)
    assert (network.name, network.fingerprint) == ("réservoirs", SAMPLE_FINGERPRINT)


def test_zoh_holds_everything_but_the_nominal_own_block(tanks):
    own = np.array([[-(0.4 + 0.15) / 2, 0], [0.1, -0.5]])
    Gamma, _ = quad_vec(lambda s: expm(own * s), 0, 0.5)
    model = tanks.agents["amont"]
    assert model.parameters == ("flow", "gain", "leak")
    corner = np.array([1, -1, 1])  # flow 0.3, gain 0.9, leak 0.5
    A = np.array([[-0.4, 0, 0, 0], [0.1, -0.5, 0, 0]])
    assert_allclose(at_parameters(model.A, corner), np.eye(2, 4) + Gamma @ A)
    assert_allclose(at_parameters(model.B, corner), Gamma @ [[0.45, 0], [0, 1]])
    assert_allclose(at_parameters(model.A, model.nominal)[:, :2], expm(own * 0.5), atol=1e-15)
    assert_allclose(model.G[0], Gamma @ [[0.02], [0]])
    assert_allclose(model.disturbance_range, [[-0.5, 1]])
    assert_allclose(at_parameters(tanks.continuous["amont"].A, corner), A)


def test_euler_steps_along_the_derivative():
    model = examples.network("chain3").agents["m1"]
    stiff_and_slack = np.array([-1, 1])  # d = 0.8, k = 2.4
    expected = [[1, 0.1, 0, 0], [-0.24, 0.92, 0.24, 0.08]]
    assert_allclose(at_parameters(model.A, stiff_and_slack), expected)
    assert_allclose(model.B[0], [[0], [0.1]])


def test_zoh_does_not_depend_on_units():
    A = np.array([[0, 1, 0], [-3, -1, 2], [0.5, 0, -40]])
    T = np.array([1e-8, 1, 1e8])
    network = Network.from_blocks({"a": {"A": A * T[:, None] / T}}, time="continuous", dt=0.3)
    assert_allclose(network.agents["a"].A[0] / T[:, None] * T, expm(A * 0.3), rtol=1e-10)


def test_limits_become_deviations_from_every_operating_point(tanks):
    amont, aval = tanks.agents["amont"], tanks.agents["aval"]
    assert amont.state_limits.labels == ("level <= 3.5", "level >= 1", "température <= 45")
    assert_array_equal(amont.state_limits.h, [1.5, 1, 5])
    assert (amont.input_limits.H[-1].tolist(), amont.input_limits.h[-1]) == ([1, 2], 1.5)
    assert (aval.state_limits.H[-1].tolist(), aval.state_limits.h[-1]) == ([1, -1, 0], 1.25)
    assert aval.state_limits.labels[-1] == "level - amont.level <= 0.25"
    assert tanks.operating_state.tolist() == [2, 40, 1, 0]


def test_one_way_coupling_and_links_make_neighbours_of_both_ends(tanks):
    assert tanks.edges == (("amont", "aval"), ("amont", "jauge"))
    assert tanks.agents["jauge"].neighbours == ("amont",)
    assert tanks.agents["jauge"].B.shape == (1, 1, 0)
    assert tanks.input_slices["jauge"] == slice(3, 3)


def test_vertices_span_the_box_of_the_parameters_that_they_leave_out(tanks):
    corners = {tuple(vertex) for vertex in tanks.agents["aval"].vertices.round(12)}
    hull = [(-1, -1), (-1, 1), (1, 0)]
    assert corners == {(flow, gain, leak) for flow, leak in hull for gain in (-1, 1)}


def test_vertices_need_no_declaration_and_override_one():
    vertices = [{"a": 0.1, "b": 2}, {"a": 0.5, "b": 4}]
    model = one_agent({"b": 3}, A="a", B="b", parameter_vertices=vertices)
    assert_allclose([at_parameters(model.A, v).item() for v in model.vertices], [0.1, 0.5])
    assert_allclose([at_parameters(model.B, v).item() for v in model.vertices], [2, 4])


def test_the_nominal_plant_lies_in_the_hull():
    vertices = [dict(zip("abc", row, strict=True)) for row in np.eye(3)]
    model = one_agent(
        {name: {"range": [0, 1]} for name in "abc"}, A="a + b + c", parameter_vertices=vertices
    )
    assert at_parameters(model.A, model.nominal).item() == pytest.approx(1)


def test_a_negative_nominal_keeps_its_range_in_order_and_a_zero_width_is_certain():
    parameters = {"a": {"nominal": -2, "relative": 0.5}, "b": {"nominal": 3, "relative": 0}}
    model = one_agent(parameters, A="a * b")
    assert (model.parameters, model.A.ravel().tolist()) == (("a",), [-6, 3])


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(1),
        nx.path_graph(6),
        nx.cycle_graph(7),
        nx.star_graph(4),
        nx.grid_2d_graph(3, 4),
        nx.connected_watts_strogatz_graph(20, 4, 0.3, seed=1),
    ],
)
def test_places_form_a_shallowest_spanning_tree(graph):
    network = mass_spring(graph)
    places = network.places
    tree = nx.DiGraph({name: place.children for name, place in places.items()})
    assert nx.is_arborescence(tree)
    assert nx.dag_longest_path_length(tree) == nx.radius(graph)
    assert {place.diameter for place in places.values()} == {nx.diameter(graph)}
    for parent, child in tree.edges:
        assert places[child].parent == parent
        assert parent in network.agents[child].neighbours


@pytest.mark.parametrize("file", sorted(examples.EXAMPLES.glob("*.toml")), ids=lambda f: f.stem)
@pytest.mark.parametrize("suffix", [".toml", ".JSON"])
def test_a_saved_network_reads_back_to_the_same_bits(file, suffix, tmp_path):
    network = examples.network(file.stem)
    network.save(tmp_path / f"copy{suffix}")
    copy = load_network(tmp_path / f"copy{suffix}")
    assert (copy.fingerprint, copy.to_document()) == (network.fingerprint, network.to_document())
    for name, model in network.agents.items():
        assert copy.agents[name].to_plain() == model.to_plain()


def test_odd_names_survive_saving(tmp_path):
    odd = ['a "b" \\ #c', "[x].y = 1", "泵 😀"]
    agents = {name: {"A": 0.5, "states": name, "coupling": {odd[0]: 1}} for name in odd}
    del agents[odd[0]]["coupling"]
    Network.from_blocks(agents, time="discrete", dt=1).save(tmp_path / "odd.toml")
    assert load_network(tmp_path / "odd.toml").state_names == tuple(zip(odd, odd, strict=True))


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ('name = "réservoirs"', 'name = "other"', True),
        ('"gain / area"', '"0.5 * gain"', True),
        ("aval = [1], amont = [-1, 0]", "amont = [-1, 0], aval = [1]", True),
        ("dt = 0.5", "dt = 0.25", False),
        ('"zoh"', '"euler"', False),
        ("nominal = 0.15", "nominal = 0.16", False),
        ("[-0.01, 0.02]", "[-0.02, 0.02]", False),
        ("max = 3.5", "max = 3.6", False),
        ("leak = 0.4, flow = 0.3", "leak = 0.45, flow = 0.3", False),
        ('["amont", "jauge"]', '["aval", "jauge"]', False),
    ],
)
def test_the_fingerprint_follows_the_plant_alone(old, new, same):
    text = (SAMPLES / "network.toml").read_text("utf-8")
    assert old in text
    changed = Network.from_document(tomllib.loads(text.replace(old, new)))
    assert (changed.fingerprint == SAMPLE_FINGERPRINT) == same


def test_a_network_cannot_be_changed_under_its_certificate(tanks):
    with pytest.raises(ValueError, match="read-only"):
        tanks.agents["amont"].A[0, 0, 0] = 1
    tanks.to_document()["agents"].clear()
    tanks.operating_state[:] = 0
    assert len(tanks.to_document()["agents"]) == 3
    assert tanks.operating_state.any()


def test_a_network_can_be_sent_to_a_worker_process(tanks):
    assert pickle.loads(pickle.dumps(tanks)).to_document() == tanks.to_document()


def test_mass_spring_defaults_to_the_papers_chain():
    assert mass_spring(nx.path_graph(3)).fingerprint == examples.network("chain3").fingerprint


def test_mass_spring_takes_attributes_and_direction_from_the_graph():
    graph = nx.DiGraph([("leader", "follower", {"stiffness": 8})])
    graph.nodes["follower"]["mass"] = 4
    network = mass_spring(graph, ground_stiffness=2, damping_uncertainty=0, max_disturbance=0.4)
    leader, follower = network.continuous.values()
    assert_allclose(leader.A[:, 1], [[-2, 0, 0, 0]])
    assert_allclose(follower.A[:, 1], [[-2.5, -0.25, 2, 0.25], [-0.4, 0, 0.4, 0]])
    assert_allclose(follower.G[0], [[0], [0.1]])


@pytest.mark.parametrize(
    ("graph", "options", "cause"),
    [
        (3, {}, "expected a networkx Graph"),
        (nx.empty_graph(2), {}, "not connected"),
        (nx.path_graph(2), {"mass": 0}, "mass of m1: expected a number above 0"),
    ],
)
def test_mass_spring_refuses(graph, options, cause):
    with pytest.raises(InputError, match=cause):
        mass_spring(graph, **options)

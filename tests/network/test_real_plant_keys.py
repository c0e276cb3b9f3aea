"""Exact time, noise, delay, rate limits, mixed limits and shared parameters, by every way in."""

import json
import tomllib

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safemesh
from safemesh import InputError, Network, load_network, mass_spring
from safemesh.launch.commands.check import describe
from safemesh.model import AgentModel
from safemesh.network.comparison import difference
from safemesh.network.summary import summarize
from support import examples

SAMPLE = examples.ROOT / "tests/samples/format1/network-real-plant.toml"
TEXT = SAMPLE.read_text("utf-8")
CARTS = load_network(SAMPLE)


def edited(*changes):
    text = TEXT
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return Network.from_document(tomllib.loads(text))


@pytest.mark.parametrize("models", [CARTS.agents, CARTS.continuous])
def test_the_keys_reach_the_model(models):
    front, back, gauge = models.values()
    assert [model.delay for model in models.values()] == [(3, 3), pytest.approx((0.2, 0.5)), None]
    assert (front.memory, back.memory, gauge.memory) == (3, 1, 0)
    assert (front.shared, back.shared) == (("drag", "k"), ("k",))
    assert front.noise.tolist() == [[0.01, 0.02], [-0.03, 0.03]] and back.noise is None
    assert (front.rate_limits.H.tolist(), front.rate_limits.h.tolist()) == ([[1], [-1]], [2, 0.5])
    assert front.state_limits.labels[-1] == "position - back.position >= -0.5"
    assert front.mixed_limits.H.tolist() == [[0, 2, 0, 0, 1, 3], [0, -2, 0, 0, -1, -3]]
    assert front.mixed_limits.h.tolist() == [5 - 3.5, 4 + 3.5]
    assert (gauge.neighbours, gauge.mixed_limits.labels) == (("back",), ("back.force <= 1.5",))
    assert (gauge.mixed_limits.H.tolist(), gauge.mixed_limits.h.tolist()) == ([[0, 0, 0, 1]], [0.5])
    assert (list(gauge.operating_inputs), back.operating_inputs) == (["gauge", "back"], {})


def test_features_and_the_summary_name_them():
    assert CARTS.features == {
        "exact",
        "noise_bounds",
        "delay",
        "input_rate_bounds",
        "mixed constraints",
    }
    assert not examples.network("chain3").features
    text = describe(json.loads(json.dumps(summarize(CARTS), allow_nan=False)))
    for line in ("between ticks", "0.02 to 0.3 s, in 2 agents", "mixed limits    in 2 agents"):
        assert line in text


@pytest.mark.parametrize("suffix", [".toml", ".json"])
@pytest.mark.parametrize("changes", [(), ("[0.02, 0.05]", "0", '["k", "drag"]', "true")])
def test_they_survive_a_file_and_a_bundle(changes, suffix, tmp_path):
    network = edited(*changes)
    network.save(tmp_path / f"copy{suffix}")
    copy = load_network(tmp_path / f"copy{suffix}")
    assert (copy.fingerprint, copy.to_document()) == (network.fingerprint, network.to_document())
    for name, model in network.agents.items():
        twin = AgentModel.from_plain(json.loads(json.dumps(copy.agents[name].to_plain())))
        assert (twin.to_plain(), twin.memory) == (model.to_plain(), model.memory)


def test_the_samples_fingerprint_is_frozen():
    assert CARTS.fingerprint == "bae9f222c80890cbaaf9fd82c1b78c3ab50bbcc1d60b4c6ac7c608bc776cfbe7"


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("delay = 0.3", "delay = 0.2", "front differs in its delay"),
        ("[0.01, 0.02]", "[0, 0.02]", "noise_bounds"),
        ("[-5, 20]", "[-5, inf]", "input_rate_bounds"),
        ("back = [3]", "back = [2]", "states and inputs together"),
        ('["k", "drag"]', '["drag"]', "k under shared_parameters"),
    ],
)
def test_a_proof_does_not_carry_over_to_another_plant(old, new, why):
    assert why in difference(CARTS, edited(old, new))


def test_an_actuators_error_is_part_of_the_plant_that_a_proof_is_for(tmp_path):
    options = {"partition": [1], "time": "discrete", "dt": 1, "state_bounds": [-1, 1]}
    exact = Network.from_matrices([[0.5]], [[1]], **options)
    coarse = Network.from_matrices([[0.5]], [[1]], **options, input_error_bounds=[-0.01, 0.02])
    coarse.save(tmp_path / "coarse.toml")
    assert load_network(tmp_path / "coarse.toml").fingerprint == coarse.fingerprint
    assert "input_error_bounds" in difference(exact, coarse)
    with pytest.raises(InputError, match="does not cover this network's input_error_bounds"):
        safemesh.synthesize(coarse, shape="union")
    assert safemesh.synthesize(coarse).sets[0]["agent1"].input_error[0] > 0.02
    failures = safemesh.kinds.KINDS["lookahead"].method.verify(
        coarse, "lossy", safemesh.synthesize(exact, shape="lookahead").sets
    )
    assert "input_error is less than" in str(failures)


def test_a_proof_carries_over_to_more_sharing_of_the_same_parameters_only():
    assert difference(CARTS, edited('["k", "drag"]', "true")) is None
    document = edited('["k", "drag"]', "true").to_document()
    document["parameters"]["k2"] = document["parameters"]["k"]
    document["agents"][1] = json.loads(
        json.dumps(document["agents"][1]).replace('"-k"', '"-k2"').replace('"k"', '"k2"')
    )
    two_springs = Network.from_document(document)
    assert two_springs.fingerprint == CARTS.fingerprint
    assert "does not share" in difference(CARTS, two_springs)
    chain = mass_spring(nx.path_graph(3))
    released = Network.from_document(chain.to_document() | {"shared_parameters": False})
    assert difference(released, chain) is None
    assert difference(chain, released)
    assert '"exact"' in difference(chain, mass_spring(nx.path_graph(3), discretization="exact"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"exact"', '"zoh"', 'back.*0.2 to 0.5 steps.*set discretization = "exact"'),
        ('"continuous"', '"discrete"', "is for a continuous model"),
        ("[0.02, 0.05]", "[0.2, 0.3]", "narrower than dt"),
        ("delay = 0.3", "delay = 300", "limit of 100 steps"),
        ("delay = 0.3", "delay = -0.1", "delay: expected 0 or more"),
        ("A = [[-1]]", "A = [[-1]]\ndelay = 0.1", "delay is given, but 'inputs' names no input"),
        ("[-5, 20]", "[0, 20]", "0 is not strictly inside"),
        ("[0.01, 0.02]", "[0, inf]", "noise_bounds: state 'position': expected finite"),
        ("min = -4, max = 5", "min = 4, max = 5", "entry 2: the operating point"),
        ("min = -4, max = 5", "min = 6, max = 5", "reversed"),
        (", max = 1.5", "", "give 'max', 'min' or both"),
        ("back = [3]", "back = [3, 1]", "inputs: back: expected 1 number"),
        ('["k", "drag"]', '["spring"]', "shared_parameters: unknown parameter"),
        ("drag = { range = [0.1, 0.3] }", "", "always one agent's own"),
    ],
)
def test_a_mistake_is_named(old, new, cause):
    with pytest.raises(InputError, match=cause):
        edited(old, new)


def test_global_matrices_import_and_blocks_agree(run_import, tmp_path):
    A, B, springs = np.array([[-1, 0.5], [0.5, -1]]), np.eye(2), np.array([[-1, 1], [1, -1]]) / 8
    top = {"time": "continuous", "dt": 0.1, "discretization": "exact", "shared_parameters": ["k"]}
    whole = Network.from_matrices(
        *(A, B, [1, 1]),
        **top,
        uncertainty={"k": {"A": springs}},
        delay={"agent1": (0.01, 0.05), "agent2": (0.01, 0.05)},
        noise_bounds=[[-0.1, 0.2], [0, 0]],
        input_rate_bounds=[[-np.inf, np.inf], [-2, 3]],
        mixed_constraints=([1, 0], [0, 2], 4),
    )
    own = {"A": "-1 - k / 8", "B": 1}
    first = {"noise_bounds": [-0.1, 0.2], "coupling": {"agent2": "0.5 + k / 8"}}
    first["constraints"] = {"terms": {"agent1": 1}, "inputs": {"agent2": 2}, "max": 4}
    second = {"input_rate_bounds": [-2, 3], "coupling": {"agent1": "0.5 + k / 8"}}
    agents = {"agent1": own | first, "agent2": own | second | {"states": "x2", "inputs": "u2"}}
    blocks = Network.from_blocks(
        agents, **top, delay=[0.01, 0.05], parameters={"k": {"range": [-1, 1]}}
    )
    mixed = {"mixed_constraint_terms": [1, 0], "mixed_constraint_inputs": [0, 2]}
    np.savez(tmp_path / "plant.npz", A=A, B=B, dA_k=springs, mixed_constraint_max=4, **mixed)
    flags = "--partition 1,1 --time continuous --dt 1/10 --discretization exact --share k"
    flags += " --delay 0.01:0.05 --noise x1=-0.1:0.2 --rate u2=-2:3"
    for network in (blocks, run_import("plant.npz", *flags.split())[0]):
        assert difference(whole, network) is None
    assert whole.features == CARTS.features and whole.agents["agent2"].shared == ("k",)
    assert_allclose(whole.agents["agent2"].rate_limits.h, [0.3, 0.2])

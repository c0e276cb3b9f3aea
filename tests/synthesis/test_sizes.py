"""How large the sets are, with either solver, and what `synthesize` says about them."""

from math import inf

import networkx as nx
import numpy as np
import pytest

from safemesh import InputError, Network, mass_spring, synthesize
from safemesh.ellipsoids.synthesis import central
from safemesh.ellipsoids.volume import relative_volume
from support import examples, online, plants
from support.examples import REFERENCE


@pytest.mark.parametrize("kind", online.KINDS)
@pytest.mark.parametrize("name", REFERENCE)
def test_set_0_reaches_the_reference_size(name, kind):
    certificate = online.certificate(name, kind)
    assert certificate.size() >= 0.97 * REFERENCE[name][kind]
    assert not certificate.synthesis["notes"]


@pytest.mark.parametrize(
    ("name", "kind"), [*(("chain3", kind) for kind in online.KINDS), ("microgrid6", "reliable")]
)
def test_scs_reaches_it_too(name, kind):
    certificate = synthesize(examples.network(name), solver="scs", **online.KINDS[kind])
    assert certificate.size() >= 0.97 * REFERENCE[name][kind]
    assert certificate.synthesis["solver"] == "scs" and not certificate.synthesis["notes"]


def test_ten_sets_cover_much_more_of_plane3_than_the_largest():
    assert relative_volume(examples.certificate("plane3", sets=10)) >= 1.4


def test_ten_fully_connected_oscillators_with_weak_inputs_are_certified():
    network = plants.oscillators()
    model = network.agents["m1"]
    assert len(model.parameters) == 9
    states = np.random.default_rng(0).uniform(-1, 1, (1000, 18)) * ([1, 3] * 9)
    cancelling = states @ model.A[0, 1, 2:] / model.B[0, 1, 0]
    assert np.mean(np.abs(cancelling) > 1) > 0.5
    assert synthesize(network, sets=2).size() > 0.6


def test_the_search_over_the_decay_finds_the_set_that_is_known_exactly():
    """x+ = 2x + u + w, with |u| ≤ 1 and |w| ≤ 0.25, can be held within |x| ≤ 0.75 and no more."""
    lone = plants.agent(
        "a", [[2]], [[1]], G=[[1]], disturbance_bounds=[[-0.25, 0.25]], input_bounds=[[-1, 1]]
    )
    network = Network.from_document(plants.document([lone], 1, time="discrete"))
    for shape in ("union", "product"):
        assert 0.74 < synthesize(network, sets=1, shape=shape).size() <= 0.75


@pytest.mark.parametrize("kind", online.KINDS)
def test_an_unbounded_volume_is_capped_and_the_notes_say_so(kind):
    free = mass_spring(nx.path_graph(2), max_position=inf, max_velocity=inf, max_force=inf)
    certificate = synthesize(free, **online.KINDS[kind])
    assert 1e3 < certificate.size() <= 1e4
    notes = certificate.synthesis["notes"]
    assert any("m1: no limit bounds the set" in note and "1e+04" in note for note in notes)


def test_a_state_that_other_limits_hold_is_not_capped():
    certificate = synthesize(mass_spring(nx.path_graph(3), max_velocity=inf), sets=1)
    assert not certificate.synthesis["notes"]
    assert certificate.size() == pytest.approx(examples.certificate("chain3").size(), rel=0.01)


def test_the_seed_chooses_all_sets_but_set_0_and_more_sets_only_add():
    def matrices(**options):
        sets = synthesize(examples.network("chain3"), **options).sets
        return np.array([parts["m2"].P for parts in sets])

    first, other = matrices(sets=3, seed=1), matrices(sets=3, seed=2)
    assert np.array_equal(matrices(sets=4, seed=1)[:3], first)
    assert np.array_equal(other[0], first[0]) and not np.allclose(other[1], first[1], rtol=1e-3)


def test_progress_counts_the_sets():
    done = []
    synthesize(examples.network("chain3"), sets=3, progress=done.append)
    assert done == [1, 2, 3]


def test_a_stretched_set_that_does_not_verify_is_replaced_by_set_0(monkeypatch):
    monkeypatch.setattr(central, "check_set", lambda *arguments: ["a failure"])
    certificate = synthesize(examples.network("chain3"), sets=2)
    assert certificate.size(1) == certificate.size(0)
    assert "set 1 repeats set 0" in certificate.synthesis["notes"][0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"network": "chain3.toml"}, "load_network"),
        ({"sets": 0}, "at least 1"),
        ({"sets": 2.5}, "whole number"),
        ({"shape": "box"}, "union, product"),
        ({"solver": "mosek"}, "clarabel, scs"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(InputError, match=words):
        synthesize(**{"network": examples.network("chain3"), **options})

"""ADMM finds nearly what central synthesis does, with no tuning."""

import networkx as nx
import numpy as np
import pytest

from safemesh import Certificate, Network, SynthesisError, mass_spring, synthesize
from safemesh.ellipsoids.admm import candidate as admm_candidate
from safemesh.ellipsoids.admm.program import find_set
from safemesh.ellipsoids.volume import relative_volume
from safemesh.options import SynthesisOptions
from support import examples, online, plants, simulated
from support.examples import REFERENCE
from support.lockstep import run_together
from support.units import axis_ratios, in_other_units


def first_parts(network, models=None, **options):
    options = SynthesisOptions(**options)
    found = run_together(
        {
            name: find_set(model, network.places[name], options, ())
            for name, model in (models or network.agents).items()
        }
    )
    assert not any("settled" in note for each in found.values() for note in each.notes)
    return {name: each.part for name, each in found.items()}


def first_size(network, **options):
    """The size of set 0, once it has passed the verifier as a whole."""
    whole = SynthesisOptions(**options)
    parts = first_parts(network, **options)
    return Certificate(network, whole.shape, whole.links, (parts,), {}).size()


def slow_on_chain25(name):
    return pytest.param(name, marks=pytest.mark.system) if name == "chain25" else name


@pytest.mark.parametrize("kind", online.KINDS)
@pytest.mark.parametrize("name", list(map(slow_on_chain25, REFERENCE)))
def test_set_0_reaches_the_reference_size(name, kind):
    assert first_size(examples.network(name), **online.KINDS[kind]) >= 0.95 * REFERENCE[name][kind]


def test_scs_reaches_it_too():
    size = first_size(examples.network("chain3"), solver="scs")
    assert size >= 0.95 * REFERENCE["chain3"]["reliable"]


@pytest.mark.parametrize("name", plants.PLANTS)
def test_plants_of_well_known_kinds_get_nearly_the_central_size(name):
    network = Network.from_document(plants.PLANTS[name]())
    assert first_size(network) >= 0.95 * synthesize(network, sets=1).size()


@pytest.mark.parametrize("kind", online.KINDS)
def test_so_does_a_stiff_plant(kind):
    network, options = plants.slab_building(5), online.KINDS[kind]
    assert first_size(network, **options) >= 0.95 * synthesize(network, **options).size()


@pytest.mark.system
def test_ten_fully_connected_oscillators_are_certified():
    network = plants.oscillators()
    assert first_size(network) >= 0.95 * synthesize(network, sets=1).size()


@pytest.mark.parametrize("name", ["chain3", "plane3", "power4"])
def test_random_units_leave_the_set_as_it_was(name):
    network, rng = examples.network(name), np.random.default_rng(0)
    states = {a: rng.choice([1e-4, 1, 1e4], len(m.states)) for a, m in network.agents.items()}
    inputs = {a: rng.choice([1e-4, 1e4], len(m.inputs)) for a, m in network.agents.items()}
    parts = first_parts(network, in_other_units(network.agents, states, inputs))
    np.testing.assert_allclose(axis_ratios(parts, first_parts(network), states), 1, atol=0.01)


def test_ten_sets_cover_much_more_of_plane3_than_the_largest():
    certificate, _ = simulated.synthesize(examples.network("plane3"), SynthesisOptions(sets=10))
    assert relative_volume(certificate) >= 1.4


def test_the_sets_of_a_lossy_union_share_one_backup():
    options = SynthesisOptions(sets=3, links="lossy")
    certificate, _ = simulated.synthesize(examples.network("chain3"), options)
    first, *later = (parts["m2"] for parts in certificate.sets)
    assert all(np.array_equal(part.K["m2"], first.K["m2"]) for part in later)
    assert not any(np.allclose(part.P, first.P) for part in later)


def test_a_set_that_one_agents_verifier_refuses_is_returned_by_none(monkeypatch):
    def refuse_on_m1(model, *arguments):
        return ["a failure"] if model.name == "m1" else []

    monkeypatch.setattr(admm_candidate, "check_part", refuse_on_m1)
    with pytest.raises(SynthesisError, match="no invariant set was found"):
        first_parts(mass_spring(nx.path_graph(2)))

"""Units, stiffness and sample times need no tuning."""

import numpy as np
import pytest

from safemesh import Network, synthesize
from safemesh.ellipsoids.synthesis.search import largest_set
from safemesh.options import SynthesisOptions
from support import examples, online, plants
from support.units import axis_ratios, in_other_units


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *(("chain3", kind) for kind in online.KINDS),
        *((name, "reliable") for name in ("plane3", "power4", "microgrid6", "platoon7")),
    ],
)
def test_random_units_for_every_state_and_input_leave_the_set_as_it_was(name, kind):
    models, rng = examples.network(name).agents, np.random.default_rng(0)
    states = {a: rng.choice([1e-4, 1, 1e4], len(m.states)) for a, m in models.items()}
    inputs = {a: rng.choice([1e-4, 1e4], len(m.inputs)) for a, m in models.items()}
    options = SynthesisOptions(**online.KINDS[kind])
    found = largest_set(in_other_units(models, states, inputs), options)
    ratios = axis_ratios(found.parts, online.certificate(name, kind).sets[0], states)
    np.testing.assert_allclose(ratios, 1, atol=0.01)


@pytest.mark.parametrize("unit", [1e4, 1e-4])
@pytest.mark.parametrize("which", range(3), ids=["position", "velocity", "force"])
def test_one_other_unit_in_the_file_leaves_every_set_as_it_was(which, unit):
    def pair(p, v, f):
        first = plants.agent(
            "a",
            [[0, p / v], [-2 * v / p, "-d"]],
            [[0], [v / f]],
            coupling={"b": [[0, 0], [2 * v, 0]]},
            G=[[0], [v]],
            disturbance_bounds=[[-0.02, 0.02]],
            operating_state=[5 * p, 0],
            state_bounds=[[4 * p, 7 * p], plants.FREE],
            input_bounds=[[-f, f]],
        )
        second = plants.agent(
            "b",
            [[0, 1], [-2, "-d"]],
            [[0], [1]],
            coupling={"a": [[0, 0], [2 / p, 0]]},
            state_bounds=[[-1, 1], [-3, 3]],
            input_bounds=[[-1, 1]],
        )
        document = plants.document([first, second], 0.1, {"d": plants.around(1, 0.2)})
        return synthesize(Network.from_document(document), sets=3).sets

    units = np.where(np.arange(3) == which, unit, 1.0)
    for parts, original in zip(pair(*units.tolist()), pair(1, 1, 1), strict=True):
        ratios = axis_ratios(parts, original, {"a": units[:2], "b": np.ones(2)})
        np.testing.assert_allclose(ratios, 1, atol=0.01)


@pytest.mark.parametrize("kind", online.KINDS)
@pytest.mark.parametrize("name", plants.PLANTS)
def test_plants_of_well_known_kinds_get_every_kind_of_set(name, kind):
    certificate = synthesize(Network.from_document(plants.PLANTS[name]()), **online.KINDS[kind])
    assert not certificate.synthesis["notes"]


@pytest.mark.parametrize("kind", ["reliable", "product"])
def test_a_stiff_plant_has_the_same_sets_at_any_short_sample_time(kind):
    slow, fast = (synthesize(plants.slab_building(dt), **online.KINDS[kind]) for dt in (5, 0.05))
    assert not slow.synthesis["notes"] and not fast.synthesis["notes"]
    assert fast.size() == pytest.approx(slow.size(), rel=0.02)


def test_a_tiny_disturbance_does_not_size_a_state_that_a_neighbour_drives():
    agents = [
        plants.agent("b", [[0.9]], [[1]], state_bounds=[[-1, 1]], input_bounds=[[-1, 1]]),
        {
            "name": "gauge",
            "states": ["x"],
            "A": [[0.3]],
            "coupling": {"b": [[0.5]]},
            "G": [[1e-9]],
            "disturbance_bounds": [[-1, 1]],
        },
    ]
    network = Network.from_document(plants.document(agents, 0.1, time="discrete"))
    assert synthesize(network, sets=1).geometry.extents()[0, 0] > 0.5

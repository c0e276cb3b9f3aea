"""Units, stiffness and sample times need no tuning."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, eigvalsh

from safemesh import Network, synthesize
from safemesh.options import SynthesisOptions
from safemesh.synthesis.search import largest_set
from support import examples, online, plants


def in_other_units(models, state_units, input_units):
    """The same plant for x' = state_units · x and u' = input_units · u."""

    def converted(name, model):
        own, u = state_units[name], input_units[name]
        near = np.concatenate([state_units[other] for other in model.blocks])
        return replace(
            model,
            A=own[:, None] * model.A / near,
            B=own[:, None] * model.B / u,
            G=own[:, None] * model.G,
            state_limits=replace(model.state_limits, H=model.state_limits.H / near),
            input_limits=replace(model.input_limits, H=model.input_limits.H / u),
        )

    return {name: converted(name, model) for name, model in models.items()}


def axis_ratios(parts, original, state_units):
    """Each principal axis of one set over that of the other, in the original units."""
    P = block_diag(*(part.P for part in parts.values()))
    units = np.concatenate(list(state_units.values()))
    return (
        eigvalsh(block_diag(*(p.P for p in original.values())), P * np.outer(units, units)) ** 0.5
    )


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


def slab_building(dt):
    """Air that follows the heating in minutes, on walls and slabs that take days and weeks."""
    air, wall, slab = 2.5e5, 3e7, 4e8
    zones = [
        plants.agent(
            f"zone{i}",
            [
                [f"-(900 + door) / {air}", 600 / air, 300 / air],
                [600 / wall, -640 / wall, 0],
                [300 / slab, 0, -305 / slab],
            ],
            [[f"pump / {air}"], [0], [0]],
            coupling={f"zone{1 - i}": [[f"door / {air}", 0, 0], [0, 0, 0], [0, 0, 0]]},
            G=[[1 / air], [0], [0]],
            disturbance_bounds=[[-30, 30]],
            operating_state=[295, 293, 290],
            operating_input=[800],
            state_bounds=[[293, 299], plants.FREE, plants.FREE],
            input_bounds=[[0, 3000]],
        )
        for i in range(2)
    ]
    parameters = {"door": plants.around(50, 0.3), "pump": plants.around(3, 0.2)}
    return Network.from_document(plants.document(zones, dt, parameters))


@pytest.mark.parametrize("kind", ["reliable", "product"])
def test_a_stiff_plant_has_the_same_sets_at_any_short_sample_time(kind):
    slow, fast = (synthesize(slab_building(dt), **online.KINDS[kind]) for dt in (5, 0.05))
    assert not slow.synthesis["notes"] and not fast.synthesis["notes"]
    assert fast.size() == pytest.approx(slow.size(), rel=0.02)

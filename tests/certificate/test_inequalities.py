"""Each inequality, just inside and just outside a boundary that is known in closed form."""

import math

import numpy as np
import pytest

from safemesh.ellipsoids.verifier.checks import (
    check_allotments,
    check_budget,
    check_certificate,
    check_part,
    check_set,
)
from support.handmade import model, part

both_sides = pytest.mark.parametrize("excess", [-1e-9, 1e-9])


def failed(failures):
    return [(failure.agent, failure.inequality) for failure in failures]


def alone(agent, its_part, shape="union"):
    return failed(check_set({"a": agent}, shape, {"a": its_part}))


def only_if_beyond(excess, *failures):
    return list(failures) if excess > 0 else []


def pair(own, coupling, **more):
    return {
        name: model(name, {name: 1, other: 1}, [[[own, coupling]]], **more)
        for name, other in ("ab", "ba")
    }


@both_sides
def test_the_closed_loop_must_contract_at_the_decay(excess):
    agent = model("a", {"a": 1}, [[[2.0]]], [[[0.5]]])
    found = alone(agent, part(7.0, K={"a": -2.2 + excess}, decay=0.81))  # 2 - 1.1 = √0.81
    assert found == only_if_beyond(excess, ("a", "invariance"))


@both_sides
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("X", [None, [0.2 / 0.9, 0.1 / 0.9]], ids=["vertices", "multipliers"])
def test_every_corner_of_the_parameter_box_counts(excess, sign, X):
    A, B = [[[1.6]], [[sign * (0.2 + excess)]], [[0.0]]], [[[1.0]], [[0.0]], [[0.1]]]
    found = alone(model("a", {"a": 1}, A, B), part(K={"a": -1}, decay=0.81, X=X))
    assert found == only_if_beyond(excess, ("a", "invariance"))  # 0.6 + 0.2 + 0.1 = √0.81


@both_sides
def test_a_polytope_counts_its_own_vertices_only(excess):
    vertices = [[1 + excess, -1], [-1, 1], [0, -1]]
    agent = model("a", {"a": 1}, [[[0.8]], [[0.3]], [[0.2]]], vertices=vertices)
    assert alone(agent, part(decay=0.81)) == only_if_beyond(excess, ("a", "invariance"))


@both_sides
def test_multipliers_cover_vertices_beyond_the_unit_box(excess):
    agent = model("a", {"a": 1}, [[[0.5]], [[0.2]]], vertices=[[0], [2 + 10 * excess]])
    found = alone(agent, part(decay=0.81, X=[0.4 / 0.9]))
    assert found == only_if_beyond(excess, ("a", "invariance"))


@both_sides
def test_disturbances_add_up_over_their_box(excess):
    agent = model("a", {"a": 1}, [[[0.5]]], G=[[[0.2, -0.2 - excess]]])
    found = alone(agent, part(decay=0.45, beta=[0.18, 0.18]))  # Σ gain² / share = 1
    assert found == only_if_beyond(excess, ("a", "invariance"))


@both_sides
def test_an_uncertain_disturbance_gain_counts(excess):
    agent = model("a", {"a": 1}, [[[0.5]], [[0.0]]], G=[[[0.3]], [[0.1 + excess]]])
    found = alone(agent, part(decay=0.45, beta=[0.36]))
    assert found == only_if_beyond(excess, ("a", "invariance"))


@both_sides
def test_a_neighbour_is_paid_for_by_its_allotment(excess):
    parts = {n: part(decay=0.81, S={n: -0.27, o: 0.27}) for n, o in ("ab", "ba")}
    found = failed(check_set(pair(0.6, 0.3 + excess), "union", parts))
    assert found == only_if_beyond(excess, ("a", "invariance"), ("b", "invariance"))


@both_sides
def test_allotments_must_sum_to_no_more_than_zero(excess):
    parts = {
        "a": part(decay=0.81, S={"a": -0.27, "b": 0.27 + excess}),
        "b": part(decay=0.81, S={"b": -0.27, "a": 0.27}),
    }
    found = failed(check_set(pair(0.5, 0.2), "union", parts))
    assert found == only_if_beyond(excess, ("b", "allotments"))


@both_sides
def test_allotments_are_matrices_not_diagonals(excess):
    agent = model("a", {"a": 2}, np.zeros((1, 2, 2)))
    blocks = [-np.eye(2), np.array([[0, 1 + excess], [1 + excess, 0]])]
    found = failed(check_allotments(agent, np.array([[2.0, 1], [1, 3]]), blocks))
    assert found == only_if_beyond(excess, ("a", "allotments"))


def test_an_allotment_lost_in_rounding_still_counts():
    agent = model("a", {"a": 1}, [[[0.0]]])
    blocks = [np.array([[value]]) for value in (1.0, 1e-20, -1.0)]
    assert failed(check_allotments(agent, np.eye(1), blocks)) == [("a", "allotments")]


def test_an_uncoupled_neighbour_needs_no_allotment_but_the_weakest_coupling_does():
    parts = {name: part(decay=0.81) for name in "ab"}
    assert not check_set(pair(0.5, 0.0), "union", parts)
    assert len(check_set(pair(0.5, 1e-30), "union", parts)) == 2


@both_sides
def test_the_budget_of_a_union_is_the_whole_fleets(excess):
    parts = {name: part(decay=0.5, beta=[0.25 + excess]) for name in "ab"}
    found = failed(check_set(pair(0.1, 0.0, G=[[[0.1]]]), "union", parts))
    assert found == only_if_beyond(excess, (None, "budget"))


@pytest.mark.parametrize(
    ("decay", "beta_sum"), [(math.nan, 0), (0.5, math.nan), (-0.1, 0), (2, -1), (1, 1e-300)]
)
def test_a_budget_is_refused(decay, beta_sum):
    assert failed(check_budget(decay, beta_sum)) == [(None, "budget")]


def test_a_union_has_one_decay():
    parts = {"a": part(decay=0.8), "b": part(decay=0.9)}
    assert failed(check_set(pair(0.5, 0.0), "union", parts)) == [("b", "decay")]


@both_sides
def test_a_product_pays_for_its_neighbours_extent(excess):
    own = part(mu={"a": 0.54, "b": 0.27})  # 0.6² / 0.54 + (0.15 · 2)² / 0.27 = 1
    found = check_part(pair(0.6, 0.15 + excess)["a"], "product", own, {"b": np.array([[0.25]])})
    assert failed(found) == only_if_beyond(excess, ("a", "invariance"))


@both_sides
def test_the_budget_of_a_product_is_each_agents(excess):
    parts = {n: part(mu={n: 0.5, o: 0.25}, beta=[0.25 + excess]) for n, o in ("ab", "ba")}
    found = failed(check_set(pair(0.1, 0.1, G=[[[0.1]]]), "product", parts))
    assert found == only_if_beyond(excess, ("a", "budget"), ("b", "budget"))


@both_sides
@pytest.mark.parametrize(("shape", "reach"), [("union", 5), ("product", 7)])
def test_a_limit_that_spans_agents(excess, shape, reach):
    agent = pair(0.5, 0.0, state_limits=[[1, -2, reach - excess]])["a"]
    own = part(1 / 9, decay=0.9) if shape == "union" else part(1 / 9, mu={"a": 0.9})
    found = check_part(agent, shape, own, {"b": np.array([[0.25]])})  # 3 and 2 · 2
    assert failed(found) == only_if_beyond(excess, ("a", "state limit row 0"))


@both_sides
def test_the_backup_must_respect_each_input_limit(excess):
    rows = [[1, 0, 9], [1, 1, 1.5 - excess]]
    agent = model("a", {"a": 1}, [[[1.0]]], [[[1.0, 1.0]]], input_limits=rows)
    found = alone(agent, part(0.25, K={"a": [[-0.25], [-0.5]]}, decay=0.9))
    assert found == only_if_beyond(excess, ("a", "input limit row 1"))


def test_the_margin_of_a_limit_is_a_share_of_it():
    agent = model("a", {"a": 1}, [[[0.5]]], state_limits=[[1, 2]])
    (failure,) = check_part(agent, "union", part(1 / 9, decay=0.9), {})
    assert failure.margin == pytest.approx(-0.5)


def test_an_equality_is_not_enough_since_rounding_could_hide_a_breach():
    assert alone(model("a", {"a": 1}, [[[0.5]]]), part(decay=0.25)) == [("a", "invariance")]


def test_rounding_in_a_backup_that_cancels_a_huge_plant_counts_against_it():
    agent = model("a", {"a": 1}, [[[1e17]]], [[[0.1]]])  # 0.1 is really 0.1 + 5.6e-18
    assert alone(agent, part(K={"a": -1e18}, decay=0.9)) == [("a", "invariance")]


def test_lossy_links_need_one_backup_on_the_agents_own_state():
    models = pair(0.5, 0.0, B=[[[1.0]]])

    def verdict(links, *gains):
        sets = [
            {"a": part(K=K, decay=0.9, S={"b": 0.1}), "b": part(decay=0.9, S={"b": -0.2})}
            for K in gains
        ]
        return [
            (f.set, f.agent, f.inequality) for f in check_certificate(models, "union", links, sets)
        ]

    assert not verdict("lossy", {"a": -0.1}, {"a": -0.1, "b": 0.0})
    assert not verdict("reliable", {"a": -0.1, "b": 0.01}, {"a": -0.2})
    assert verdict("lossy", {"a": -0.1, "b": 1e-30}) == [(0, "a", "links")]
    assert verdict("lossy", {"a": -0.1}, {"a": -0.1 + 1e-15}) == [(1, "a", "links")]


def test_a_product_is_one_set_for_lossy_links():
    models, parts = {"a": model("a", {"a": 1}, [[[0.5]]])}, {"a": part(mu={"a": 0.9})}
    assert not check_certificate(models, "product", "lossy", [parts])
    assert failed(check_certificate(models, "product", "reliable", [parts])) == [(None, "links")]
    assert failed(check_certificate(models, "product", "lossy", [parts] * 2)) == [(None, "shape")]
    assert failed(check_certificate(models, "union", "lossy", [parts])) == [("a", "witness")]
    assert failed(check_certificate(models, "union", "lossy", [])) == [(None, "sets")]


def test_sets_with_and_without_multipliers_are_each_judged_on_their_own():
    models = {"a": model("a", {"a": 1}, [[[0.6]], [[0.2]]])}
    witnesses = [(0.7, None), (0.6, [0.25]), (0.7, [0.25]), (0.6, None)]
    sets = [{"a": part(decay=decay, X=X)} for decay, X in witnesses]
    assert [f.set for f in check_certificate(models, "union", "reliable", sets)] == [1, 3]


EYE = np.eye(2)
SOUND = {"P": EYE, "K": {"a": [[0, 0]]}, "beta": [0.1], "decay": 0.8, "S": {"a": -0.1 * EYE}}
SOUND["X"] = [0.1 * EYE]
FAULTS = [
    ("P", {"P": [[1, 0.1], [0, 1]]}, "not symmetric"),
    ("P", {"P": [[1, 2], [2, 1]]}, "not positive definite"),
    ("P", {"P": [[1, 1], [1, 1]]}, "not positive definite"),
    ("P", {"P": -EYE}, "not positive definite"),
    ("P", {"P": 0 * EYE}, "not positive definite"),
    ("P", {"P": [[1e-300, 1e140], [1e140, 1e-300]]}, "not positive definite"),
    ("P", {"P": 1.0}, "shape (2, 2), not (1, 1)"),
    ("K", {"K": {"z": [[0, 0]]}}, "not a neighbour"),
    ("K[a]", {"K": {"a": 0.0}}, "shape (1, 2), not (1, 1)"),
    ("S", {"S": {"z": EYE}}, "not a neighbour"),
    ("S[a]", {"S": {"a": -0.1}}, "shape"),
    ("S", {"S": {"a": [[-0.1, 0.01], [-0.01, -0.1]]}}, "not symmetric"),
    ("X", {"X": [-0.1 * EYE]}, "not positive definite"),
    ("X", {"X": [[[0.1, 0.01], [-0.01, 0.1]]]}, "not symmetric"),
    ("invariance", {"X": [0 * EYE]}, "may leave"),
    ("witness", {"X": []}, "each of 1 uncertain parameters, not 0"),
    ("witness", {"decay": None}, "has a decay"),
    ("witness", {"mu": {"a": 0.1}}, "no mu"),
    ("beta", {"beta": []}, "shape (1,), not (0,)"),
    ("beta", {"beta": [-0.1]}, "negative"),
    ("decay", {"decay": -0.1}, "negative"),
]
for bad in (math.nan, math.inf, -math.inf, 1e308):
    matrix = [[bad, 0], [0, 1]]
    changes = {"P": matrix, "K": {"a": [[bad, 0]]}, "S": {"a": matrix}, "X": [matrix]}
    changes |= {"beta": [bad], "decay": bad}
    FAULTS += [(key, {key: value}, "finite") for key, value in changes.items()]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("subject", "change", "words"), FAULTS)
def test_a_part_of_the_wrong_form_is_named(subject, change, words):
    A, B, G = [0.3 * EYE, 0.05 * EYE], np.ones((2, 2, 1)), np.full((2, 2, 1), 0.01)
    models = {"a": model("a", {"a": 2}, A, B, G)}
    assert not check_set(models, "union", {"a": part(**SOUND)})
    sets = [{"a": part(**SOUND)}, {"a": part(**SOUND | change)}]
    failure = check_certificate(models, "union", "reliable", sets)[0]
    assert str(failure).startswith(f"set 1, agent a, {subject}: ")
    assert words in str(failure)
    assert check_part(models["a"], "union", sets[1]["a"], {})[0].inequality == subject


def test_each_set_needs_each_agent_and_no_other():
    parts = {"a": part(decay=0.9), "z": part(decay=0.9)}
    assert failed(check_set(pair(0.5, 0), "union", parts)) == [("b", "part"), ("z", "part")]
    assert failed(check_part(pair(0.5, 0)["a"], "union", parts["a"], {})) == [("b", "P")]


def test_too_many_corners_are_refused_at_once():
    agent = model("a", {"a": 1}, np.full((41, 1, 1), 0.01))
    assert alone(agent, part(decay=0.9)) == [("a", "witness")]
    assert not alone(agent, part(decay=0.9, X=[0.02] * 40))

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest

import safemesh
from safemesh import InputError, SafetyFilter, SafetyWarning
from safemesh.ellipsoids.filters import forecast, group
from safemesh.kinds import suitable_filter
from safemesh.network.generators import mass_spring
from support import online, plants

VARIANTS = [
    ("reliable", "switch"),
    ("reliable", "blend"),
    ("lossy", "switch"),
    ("lossy", "blend"),
    ("product", "switch"),
]


def rough_cases(certificate, count):
    """Some states are outside, and some agents have no proposal."""
    states, proposed = map(
        np.array, zip(*online.cases(certificate, count, highest=1.03), strict=True)
    )
    proposed[np.random.default_rng(0).random(proposed.shape) < 0.05] = np.nan
    return states, proposed


def assert_same_as_the_fleet(certificate, intervention, count):
    guard = SafetyFilter(certificate, intervention=intervention)
    fleet = online.Fleet(certificate, intervention)
    states, proposed = rough_cases(certificate, count)
    batch = guard.filter_batch(states, proposed)
    for k, (x, u) in enumerate(zip(states, proposed, strict=True)):
        choices, decision = fleet.choose(x, u), guard.filter(x, u)
        applied = np.concatenate([choice.applied for choice in choices])
        assert [c.reason for c in choices] == list(decision.reasons) == batch.reasons[k].tolist()
        np.testing.assert_allclose(decision.applied, applied, atol=1e-9)
        np.testing.assert_allclose(batch.applied[k], applied, atol=1e-9)
        sets = {choice.set for choice in choices}
        assert decision.set == (None if None in sets else sets.pop())
        assert batch.set[k] == (-1 if decision.set is None else decision.set)
        assert batch.reason[k] == decision.reason
    return set(batch.reasons.ravel())


@pytest.mark.parametrize(("kind", "intervention"), VARIANTS)
@pytest.mark.parametrize("name", ["chain3", "mixed"])
def test_single_calls_batches_and_the_fleet_decide_alike(name, kind, intervention, monkeypatch):
    monkeypatch.setattr(forecast, "_ENTRIES_AT_ONCE", 1)
    reasons = assert_same_as_the_fleet(online.certificate(name, kind), intervention, 70)
    assert {"accepted", "clipped", "invalid", "outside"} < reasons


@pytest.mark.parametrize("groups", [1, 3])
def test_they_do_so_however_agents_are_grouped(groups, monkeypatch):
    graph = nx.Graph([(0, 1), (0, 2), (0, 3), (0, 4), (4, 5)])
    certificate = safemesh.synthesize(mass_spring(graph), sets=2)
    if groups > 1:
        monkeypatch.setattr(group.Member, "likeness", property(lambda one: len(one.states)))
    assert len(forecast.Agents.of(certificate)._groups) == groups
    assert {"accepted", "backup"} < assert_same_as_the_fleet(certificate, "switch", 30)


@pytest.mark.filterwarnings("error", "ignore:.*the state is outside the safe set")
@pytest.mark.parametrize("kind", ["reliable", "product"])
class TestEdges:
    @pytest.mark.parametrize(
        "proposed",
        [
            None,
            "abcd",
            ["0"] * 4,
            [0] * 3,
            np.zeros((2, 2)),
            0.0,
            np.zeros(4, complex),
            object(),
            [10**400] * 4,
            [np.inf] * 4,
        ],
        ids=lambda value: type(value).__name__,
    )
    def test_an_unusable_proposal_gets_the_backup(self, kind, proposed):
        certificate = online.certificate("mixed", kind)
        state = online.state_at(certificate, 0.9, np.random.default_rng(0))
        guard = SafetyFilter(certificate)
        decision = guard.filter(state, proposed)
        assert decision.reason == "invalid"
        assert decision.reasons[1:] == ("invalid",) * 3
        assert decision.reasons[0] != "invalid"  # it has no input
        np.testing.assert_allclose(
            decision.applied, online.backup(certificate, decision.set, state)
        )
        assert guard.filter_batch([state] * 2, proposed).reason.tolist() == ["invalid"] * 2

    def test_columns_decide_as_flat_vectors_do(self, kind):
        certificate = online.certificate("mixed", kind)
        guard, (states, proposed) = SafetyFilter(certificate), rough_cases(certificate, 8)
        flat = guard.filter_batch(states, proposed)
        columns = guard.filter_batch(states[..., None], proposed[..., None])
        assert columns.reasons.tolist() == flat.reasons.tolist()
        for x, u, reasons in zip(states, proposed, flat.reasons, strict=True):
            assert list(guard.filter(x[:, None], u[:, None]).reasons) == list(reasons)
            assert list(guard.filter(x, u[None]).reasons) == list(reasons)

    @pytest.mark.parametrize("size", [1e6, 1e30, 1e200, -1.7e308])
    def test_a_huge_proposal_never_gets_through(self, kind, size):
        certificate = online.certificate("mixed", kind)
        state = online.state_at(certificate, 0.5, np.random.default_rng(0))
        decision = SafetyFilter(certificate).filter(state, np.full(4, size))
        assert decision.reasons[2] == ("blended" if kind == "product" else "backup")
        assert (
            online.overall(certificate, online.worst_levels(certificate, state, decision.applied))
            < 1
        )

    @pytest.mark.parametrize(
        ("state", "cause"),
        [
            (None, "real numbers"),
            (["0"] * 6, "real numbers"),
            (np.zeros(6, complex), "real numbers"),
            ([0] * 5, r"shape \(6,\).*not \(5,\)"),
            (np.zeros((3, 2)), "flat"),
            ([0, 0, 0, np.nan, 0, 0], "'velocity' of agent 'm2'"),
            ([np.inf, 0, 0, 0, 0, 0], "finite"),
        ],
    )
    def test_a_bad_state_is_an_input_error(self, kind, state, cause):
        guard = SafetyFilter(online.certificate("chain3", kind))
        for call in (lambda x: guard.filter(x, [0] * 3), guard.level, guard.contains):
            with pytest.raises(InputError, match=cause):
                call(state)
        with pytest.raises(InputError):
            guard.filter_batch([state], [[0] * 3])
        assert guard.filter([0] * 6, [0] * 3).reason == "accepted"

    def test_a_huge_state_is_outside(self, kind):
        guard = SafetyFilter(online.certificate("chain3", kind))
        with pytest.warns(SafetyWarning, match="outside the safe set"):
            decision = guard.filter([1e308, -1e308] * 3, [0] * 3)
        assert decision.reason == "outside"
        assert (np.abs(decision.applied) <= 1).all()
        assert not guard.contains([1e308] * 6)

    def test_callers_arrays_are_neither_changed_nor_kept(self, kind):
        guard = SafetyFilter(online.certificate("chain3", kind))
        state, proposed = np.zeros(6), np.array([0.25, 0.125, 0.0])
        state.flags.writeable = proposed.flags.writeable = False
        first, batch = (
            guard.filter(state, proposed),
            guard.filter_batch(state[None], proposed[None]),
        )
        second = guard.filter(state.astype(np.float32), np.float32([0, np.nan, 0.5]))
        assert first.applied.tolist() == batch.applied[0].tolist() == proposed.tolist()
        assert not np.shares_memory(first.applied, proposed)
        assert (second.applied.tolist(), second.applied.dtype) == ([0, 0, 0.5], np.float64)

    def test_an_empty_batch_is_fine(self, kind):
        batch = SafetyFilter(online.certificate("chain3", kind)).filter_batch(
            np.zeros((0, 6)), None
        )
        assert (batch.applied.shape, batch.reasons.shape) == ((0, 3), (0, 3))

    def test_level_and_contains(self, kind):
        certificate = online.certificate("mixed", kind)
        guard, rng = SafetyFilter(certificate), np.random.default_rng(0)
        for level in (0, 0.999999, 1.000001, 1e6):
            state = online.state_at(certificate, level, rng)
            assert guard.level(state) == pytest.approx(level, rel=1e-9)
            assert guard.contains(state) == (level < 1)

    def test_a_margin_keeps_passing_inputs_further_inside(self, kind):
        certificate = online.certificate("chain3", kind)
        guard, passed = SafetyFilter(certificate, margin=0.3), 0
        for state, proposed in online.cases(certificate, 40):
            decision = guard.filter(state, proposed)
            assert decision.reason != "outside"
            if decision.reason != "backup":
                passed += 1
                worst = online.worst_levels(certificate, state, decision.applied)
                assert online.overall(certificate, worst) <= 0.7
        assert 0 < passed < 40

    def test_copies_and_threads_decide_as_the_original(self, kind):
        certificate = online.certificate("chain3", kind)
        guard, (states, proposed) = SafetyFilter(certificate), rough_cases(certificate, 200)

        def run(one):
            return [
                one.filter(x, u).applied.tolist() for x, u in zip(states, proposed, strict=True)
            ]

        expected = run(guard)
        assert run(copy.deepcopy(guard)) == run(pickle.loads(pickle.dumps(guard))) == expected
        interval_s = sys.getswitchinterval()
        sys.setswitchinterval(1e-5)
        try:
            with ThreadPoolExecutor(3) as pool:
                assert list(pool.map(run, [guard] * 3)) == [expected] * 3
        finally:
            sys.setswitchinterval(interval_s)


@pytest.mark.parametrize(
    ("kind", "options", "advice"),
    [
        ("reliable", {"filter": "local"}, "--shape product"),
        ("product", {"filter": "explicit"}, "--shape union"),
        ("product", {"filter": "implicit"}, "--shape union"),
        ("product", {"intervention": "blend"}, "for the explicit filter"),
        ("reliable", {"filter": "none"}, "one of explicit, implicit"),
        ("reliable", {"intervention": "mix"}, "switch, blend"),
        ("reliable", {"margin": -0.1}, "margin"),
        ("reliable", {"margin": np.nan}, "margin"),
        ("reliable", {"margin": 0.1, "filter": "implicit"}, "no margin"),
    ],
)
def test_options_that_do_not_suit_the_certificate_are_refused(kind, options, advice):
    with pytest.raises(InputError, match=advice):
        SafetyFilter(online.certificate("chain3", kind), **options)


def test_only_a_certificate_will_do():
    with pytest.raises(InputError, match="load_certificate, not a str"):
        SafetyFilter("chain3.json")


def test_real_time_needs_a_lossy_certificate():
    for links, kind in (("reliable", "explicit"), ("lossy", "implicit")):
        with pytest.raises(InputError, match="--links lossy"):
            suitable_filter("union", links, kind, real_time=True)
    suitable_filter("union", "lossy", "explicit", "blend", real_time=True)
    suitable_filter("union", "reliable", "none", real_time=True)


def test_the_implicit_filter_stands_behind_the_same_calls():
    guard = SafetyFilter(online.certificate("chain3"), "implicit")
    assert guard.filter(np.zeros(6), [0.1, np.nan, 3]).reasons == ("accepted", "invalid", "clipped")
    with pytest.raises(InputError, match="finite"):
        guard.filter(np.full(6, np.nan), np.zeros(3))
    with pytest.raises(InputError, match="no batch"):
        guard.filter_batch(np.zeros((2, 6)), np.zeros((2, 3)))


@pytest.mark.parametrize("kind", online.KINDS)
def test_a_backup_that_cancels_a_push_far_beyond_the_limit_is_applied_whole(kind):
    # The load moves the error by up to 20,000 times its limit in a step.
    agent = plants.agent(
        "a",
        [[0.5, 1], [0, 0.5]],
        [[1], [0]],
        state_bounds=[[-5e-5, 5e-5], [-1, 1]],
        input_bounds=[[-2, 2]],
    )
    network = safemesh.Network.from_document(plants.document([agent], 0.1, time="discrete"))
    guard = SafetyFilter(safemesh.synthesize(network, **online.KINDS[kind]))
    assert guard.contains([0, 0.9])
    for proposed in (0.0, 2.0, np.nan):
        assert abs(0.9 + guard.filter([0, 0.9], [proposed]).applied.item()) <= 5e-5
    assert guard.filter([0, 0.9], [-0.9]).reason == "accepted"

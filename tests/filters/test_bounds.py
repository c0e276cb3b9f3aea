"""Each agent's terms against brute force."""

from dataclasses import replace

import numpy as np
import pytest

from safemesh.ellipsoids.filters.explicit import LEVEL_SCALE, TERM_CAP, ExplicitFilter
from safemesh.ellipsoids.filters.forecast import Agents
from safemesh.ellipsoids.filters.prediction import predict
from support import online

EXACT = [
    {"p": 0, "q": 0},
    {"p": 3, "q": 0, "m": 2},
    {"p": 2, "q": 2},
    {"p": 3, "q": 2, "certain": "G", "m": 0},
    {"p": 3, "q": 2, "vertices": 5},
    {"p": 12, "q": 1, "along_line": True, "certain": "BG"},
    {"p": 4, "q": 2, "along_line": True},
    {"p": 11, "q": 2, "n": 1, "certain": "BG"},
]
BOUNDED = [
    {"p": 11, "q": 0},
    {"p": 7, "q": 4, "m": 2},
    {"p": 1, "q": 10, "certain": "AB"},
    {"p": 3, "q": 6, "vertices": 20},
    {"p": 3, "q": 2, "vertices": 300},
]


def found_and_true(options):
    rng = np.random.default_rng(1)
    for _ in range(4):
        model, share = online.random_agent(rng, **options)
        agent = Agents.one(model, share)
        for scale in (0, 1, 1):
            x = scale * rng.normal(size=model.A.shape[2])
            u = model.operating_input + scale * rng.uniform(-2, 2, len(model.inputs))
            x_N = online.origin(model) + x
            (forecast,) = agent.forecast(x_N[None], u[None])
            now, worst = forecast.levels.ravel(), forecast.worst().ravel()
            own = x[: len(model.states)]
            np.testing.assert_allclose(now, [own @ part.P @ own for part in share.parts])
            yield worst, np.array([online.worst_level(model, one.P, x_N, u) for one in share.parts])


@pytest.mark.parametrize("options", EXACT, ids=str)
def test_with_few_corners_the_worst_level_is_exact(options):
    for found, true in found_and_true(options):
        np.testing.assert_allclose(found, true, rtol=1e-10, atol=1e-20)


@pytest.mark.parametrize("options", BOUNDED, ids=str)
def test_with_many_it_is_a_fair_upper_bound(options):
    model, _ = online.random_agent(np.random.default_rng(1), **options)
    prediction = predict(model, np.eye(3))
    assert len(prediction.Q) > prediction.corners
    for found, true in found_and_true(options):
        assert (true <= found * (1 + 1e-12)).all()
        assert (found <= 5 * true + 1e-20).all()


def test_terms_that_are_nearly_parallel_are_not_merged():
    model, _ = online.random_agent(np.random.default_rng(0), n=2, p=0, q=2)
    for tilt, corners in ((0, 2), (1e-9, 4)):
        tilted = replace(model, G=np.array([[[1, -2], [1, -2 + tilt]]]))
        assert predict(tilted, np.eye(2)).corners == corners


def test_terms_are_whole_numbers_rounded_up():
    rng = np.random.default_rng(2)
    model, share = online.random_agent(rng)
    x_N, u = online.origin(model) + rng.normal(size=5), model.operating_input + 0.5
    explicit = ExplicitFilter(model, share, "switch")
    terms = explicit.offer(x_N, u).terms
    true = [LEVEL_SCALE * online.worst_level(model, part.P, x_N, u) for part in share.parts]
    assert terms[:2].tolist() == np.ceil(true).tolist()
    assert explicit.ranking.tolist() == [False] * 4 + [True] * 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("intervention", ["switch", "blend"])
@pytest.mark.parametrize("entry", [np.nan, np.inf, -np.inf, 1e308, 1e90, 1e9])
def test_a_wild_state_saturates_and_still_gives_an_input_within_the_limits(entry, intervention):
    model, share = online.random_agent(np.random.default_rng(3), m=2)
    explicit = ExplicitFilter(model, share, intervention)
    offer = explicit.offer(np.array([entry, 0, 0, entry, 0]), model.operating_input)
    assert (offer.terms[~explicit.ranking] == TERM_CAP).all()
    assert ((offer.terms >= 0) & (offer.terms <= TERM_CAP)).all()
    choice = explicit.decide(offer, offer.terms, None)
    assert (choice.reason, choice.set) == ("outside", None)
    assert (np.abs(choice.applied - model.operating_input) <= 2 + 1e-15).all()


def test_huge_inputs_that_cancel_cannot_round_the_state_away():
    model, share = online.random_agent(np.random.default_rng(4), m=2, p=0, q=0)
    free = replace(model.input_limits, H=np.zeros((0, 2)), h=np.zeros(0), labels=())
    model = replace(model, B=np.repeat(model.B[..., :1], 2, axis=2), input_limits=free)
    x_N = online.origin(model) + 50
    terms = ExplicitFilter(model, share, "switch").offer(x_N, np.array([1e30, -1e30])).terms
    assert (terms[:2] > LEVEL_SCALE).all()

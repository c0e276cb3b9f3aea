import numpy as np
import pytest

from safemesh import Network
from safemesh.filters.inputs import usable_input, within_input_limits
from safemesh.learning import Observation
from safemesh.plant.audit import Audit
from safemesh.plant.learners import PushLearner, RandomLearner
from support import examples, online

pytestmark = pytest.mark.filterwarnings("error")


def propose(learner, state, step=0):
    return learner.propose(Observation("a", step, np.array(state, dtype=float), {}))


def integrators(gain, **limits):
    """The input reaches the one limited state through two others."""
    agent = {
        "name": "a",
        "states": ["p", "v", "f"],
        "inputs": ["u"],
        "A": [[1, 0.1, 0], [0, 1, 0.1], [0, 0, 0.5]],
        "B": [[0], [0], [gain]],
        "state_bounds": [[-1, 2], [None, None], [None, None]],
    }
    return Network.from_document({"time": "discrete", "dt": 1, "agents": [agent | limits]})


@pytest.mark.parametrize("gain", [0.3, -0.3])
def test_push_drives_outward_at_full_input_for_either_sign_of_b(gain):
    learner = PushLearner(integrators(gain, input_bounds=[[-2, 3]]).agents["a"], 0)
    up, down = (3, -2) if gain > 0 else (-2, 3)
    assert propose(learner, [0.1, 0, 0]) == up
    assert propose(learner, [-0.1, 0, 0]) == down


def test_at_the_operating_point_the_seed_picks_the_side():
    model = examples.network("chain3").agents["m1"]
    assert {propose(PushLearner(model, seed), [0, 0]).item() for seed in range(10)} == {-1, 1}


@pytest.mark.parametrize("gain", [1e-5, -1e5])
def test_push_breaks_a_limit_with_an_unbounded_input_in_any_units(gain):
    network = integrators(gain)
    states, _, _ = online.closed_loop(network, None, None, PushLearner, "nominal", 30)
    assert Audit(network, None).violations(states, None, 0)
    assert np.abs(states).max() < 100


@pytest.mark.parametrize("learner", [PushLearner, RandomLearner])
def test_proposals_are_usable_within_limits_and_repeatable(learner):
    rng = np.random.default_rng(0)
    for model in Network.from_document(online.mixed_document()).agents.values():
        one = learner(model, 3)
        for step in range(10):
            state = model.operating_state + rng.normal(size=len(model.states))
            u = propose(one, state, step)
            assert within_input_limits(model, usable_input(model, u))
            assert np.array_equal(u, propose(learner(model, 3), state, step))


def test_random_fills_the_limits_and_differs_by_agent_and_seed():
    agents = examples.network("chain3").agents

    def draws(name, seed):
        learner = RandomLearner(agents[name], seed)
        return np.concatenate([propose(learner, [0, 0], step) for step in range(1000)])

    assert np.histogram(draws("m1", 0), 5, (-1, 1))[0].min() > 160
    correlations = np.corrcoef([draws("m1", 0), draws("m2", 0), draws("m1", 1)])
    assert np.abs(correlations - np.eye(3)).max() < 0.1


def test_random_fills_a_polytope_that_has_no_bounds_of_its_own():
    rows = [{"terms": [a, b], "max": 1} for a in (1, -1) for b in (1, -1)]
    network = integrators(1, inputs=["u", "w"], B=[[0, 0], [0, 0], [1, 1]], input_constraints=rows)
    learner = RandomLearner(network.agents["a"], 0)
    sizes = np.array([np.abs(propose(learner, [0] * 3, step)).sum() for step in range(300)])
    assert sizes.max() <= 1
    assert sizes.mean() == pytest.approx(2 / 3, abs=0.05)

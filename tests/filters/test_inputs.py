from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls

from safemesh import Network
from safemesh.filters.inputs import project_input, usable_input, within_input_limits
from safemesh.filters.nearest import nearest_in_polytope
from safemesh.model import Limits
from support import online

pytestmark = pytest.mark.filterwarnings("error")

AGENTS = Network.from_document(online.mixed_document()).agents


class Hostile:
    def __array__(self, *_, **__):
        raise RuntimeError("no")


@pytest.mark.parametrize(
    "value",
    [
        None,
        "12",
        ["1", "2"],
        b"12",
        {},
        1.0,
        [1],
        [1, 2, 3],
        [[1, 2]],
        [1, [2]],
        [1, None],
        [1j, 0],
        [True, False],
        [np.nan, 0],
        [0, -np.inf],
        [10**400, 0],
        np.array([1, 2], "m8[s]"),
        Hostile(),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_unusable_proposal_is_none(value):
    assert usable_input(AGENTS["hub"], value) is None


def test_a_usable_proposal_is_a_float64_copy():
    for value in ([1, 2], (1.0, 2), np.float32([1, 2]), np.array([1.0, 2.0])):
        u = usable_input(AGENTS["hub"], value)
        assert (u.tolist(), u.dtype) == ([1, 2], np.float64)
        assert not np.shares_memory(u, value)
    assert usable_input(AGENTS["valve"], 0.5).tolist() == [0.5]
    assert usable_input(AGENTS["tank"], None).shape == (0,)


def test_bounds_are_the_users_own_numbers_whatever_the_operating_input():
    rng = np.random.default_rng(0)
    for _ in range(40):
        lower, centre, upper = np.sort(rng.normal(size=3) * 10.0 ** rng.integers(0, 3, 3)).round(6)
        agent = {"name": "a", "states": ["x"], "inputs": ["u"], "A": [[0.5]], "B": [[1]]}
        agent |= {
            "operating_input": [centre],
            "input_bounds": [[lower, upper]],
            "state_bounds": [[-1, 1]],
        }
        model = Network.from_document({"time": "discrete", "dt": 1, "agents": [agent]}).agents["a"]
        for bound, beyond in ((lower, -1e300), (upper, 1e300)):
            assert project_input(model, np.array([beyond])) == bound
            assert not within_input_limits(model, np.nextafter([bound], beyond))


@pytest.mark.parametrize("scales", [[1, 1, 1], [1e4, 1, 1e-4], [1e-6] * 3])
def test_a_projection_onto_a_polytope_is_inside_and_nearest(scales):
    rng, scales = np.random.default_rng(1), np.array(scales)
    model, _ = online.random_agent(rng, m=3)
    for rows in (1, 2, 6, 6, 30):
        H = rng.normal(size=(rows, 3)) / scales
        H = np.vstack([H, H[:1]])
        limits = Limits(H, rng.uniform(0.5, 2, rows + 1), ("",) * (rows + 1))
        model = replace(model, input_limits=limits, operating_input=7 * scales)
        for reach in (1, 5, 5, 100, 1e290):
            target = model.operating_input + reach * scales * rng.normal(size=3)
            u = project_input(model, target)
            assert within_input_limits(model, u)
            assert np.array_equal(project_input(model, u), u)
            if reach < 1e3 and not np.array_equal(u, target):
                # At the nearest point, the way to the target is a sum of the faces' normals.
                faces = H[H @ (u - model.operating_input) > limits.h * (1 - 1e-5)]
                assert len(faces)
                assert nnls(faces.T, target - u)[1] < 1e-8 * scales.max()


def test_an_empty_polytope_has_no_nearest_point():
    H = np.array([[1.0, 0], [0, 1], [-1, -1]])
    assert nearest_in_polytope(np.ones(2), H, np.array([0, 0, -1.0])) is None

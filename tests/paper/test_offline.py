"""The paper's offline statements and its implicit problem, one by one.

Each is checked on the whole network's matrices at every corner, with no use of the verifier. The
tests named "as printed" show why safemesh departs from the paper.
"""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

from safemesh.conic.affine import total
from safemesh.ellipsoids.implicit.problem import ImplicitProblem
from safemesh.ellipsoids.synthesis.joint import Joint, rescale_all
from safemesh.ellipsoids.synthesis.regions import region_points
from support import examples, online

inv = np.linalg.inv


def least(matrix):
    return np.linalg.eigvalsh(matrix).min()


def lifting(network, name):
    """W_i, with x_N = W_i x."""
    return online.neighbourhood(network, name, np.eye(len(network.operating_state)))


def local_loop(model, part, delta):
    """A_i(θ) + B_i(θ) K_i."""
    weights = np.append(1.0, delta)
    return np.tensordot(weights, model.A + model.B @ part.gain(model), 1)


def corners(model):
    return list(product([-1.0, 1.0], repeat=len(model.parameters)))


def whole_loop(network, parts, deltas):
    return np.vstack(
        [
            local_loop(model, parts[name], delta) @ lifting(network, name)
            for (name, model), delta in zip(network.agents.items(), deltas, strict=True)
        ]
    )


def whole_P(parts):
    return block_diag(*(part.P for part in parts.values()))


def near_E(model, parts):
    return block_diag(*(inv(parts[other].P) for other in model.blocks))


def near_S(model, part):
    return block_diag(*(part.witness.S[other] for other in model.blocks))


def implicit_solutions(certificate, count):
    """Solutions of the implicit problem, near the edge of the safe set, for full inputs."""
    network, problem = certificate.network, ImplicitProblem(certificate)
    rng = np.random.default_rng(0)

    def solve(state, wanted):
        near = {name: online.neighbourhood(network, name, state) for name in network.agents}
        parts, inputs = problem.solve(
            near, {a: wanted[at] for a, at in network.input_slices.items()}
        )
        found = SimpleNamespace(network=network, sets=[parts])
        return found, np.concatenate(list(inputs.values()))

    for _ in range(count):
        state, wanted = online.state_at(certificate, 0.99, rng), rng.choice([-1.0, 1.0], 3)
        found, applied = solve(state, wanted)
        yield SimpleNamespace(state=state, wanted=wanted, found=found, applied=applied, solve=solve)


@pytest.fixture(scope="module")
def solutions():
    return list(implicit_solutions(online.certificate("chain3"), 12))


@pytest.fixture(scope="module", params=["chain3", "plane3", "implicit"])
def sets(request, solutions):
    """A network and its sets: from Proposition 2's problem, or from Proposition 1's."""
    if request.param == "implicit":
        return examples.network("chain3"), [one.found.sets[0] for one in solutions[:3]]
    certificate = online.certificate(request.param)
    return certificate.network, certificate.sets


@pytest.fixture
def agents(sets):
    network, members = sets
    return [(model, parts[a], parts) for parts in members for a, model in network.agents.items()]


def test_each_p_is_positive_definite_and_each_gain_uses_neighbours_only(agents):
    for model, part, _ in agents:
        assert least(part.P) > 0
        assert set(part.K) <= {model.name, *model.neighbours}


def test_the_local_invariance_lmi_holds_at_every_vertex(agents):
    for model, part, parts in agents:
        E, E_N = inv(part.P), near_E(model, parts)
        E_bar = np.zeros_like(E_N)
        E_bar[: len(E), : len(E)] = E
        for delta in corners(model):
            C = local_loop(model, part, delta) @ E_N
            assert least(np.block([[E_bar + near_S(model, part), C.T], [C, E]])) >= 0


def test_the_relaxations_sum_to_a_negative_semidefinite_matrix(sets):
    network, members = sets
    for parts in members:
        lifted = [
            lifting(network, name).T @ near_S(model, parts[name]) @ lifting(network, name)
            for name, model in network.agents.items()
        ]
        assert least(-sum(lifted)) >= 0


def test_so_the_global_lyapunov_decrease_holds_at_the_vertices_and_between_them(sets):
    network, members = sets
    models, rng = network.agents.values(), np.random.default_rng(0)
    between = [[rng.uniform(-1, 1, len(m.parameters)) for m in models] for _ in range(30)]
    for parts in members:
        P = whole_P(parts)
        for deltas in [*product(*map(corners, models)), *between]:
            closed = whole_loop(network, parts, deltas)
            assert least(P - closed.T @ P @ closed) >= 0


def test_the_state_and_input_lmis_hold_for_every_row(agents):
    for model, part, parts in agents:
        E_N, states, inputs = near_E(model, parts), model.state_limits, model.input_limits
        rows = np.vstack([states.H, inputs.H @ part.gain(model)]) @ E_N
        for row, bound in zip(rows, [*states.h, *inputs.h], strict=True):
            assert least(np.block([[bound**2, row], [row[:, None], E_N]])) >= 0


def test_proposition_1_the_input_is_in_u_and_every_next_state_is_in_the_set(solutions):
    for one in solutions:
        assert np.abs(one.applied).max() <= 1 + 1e-6  # the filter projects what is left
        assert online.worst_levels(one.found, one.state, one.applied).sum() <= 1


def test_proposition_1_the_change_is_zero_or_leads_to_the_edge_and_beats_every_backup(solutions):
    certificate = online.certificate("chain3")
    changed = [one for one in solutions if not np.array_equal(one.applied, one.wanted)]
    assert 0 < len(changed) < len(solutions)
    for one in changed:
        assert online.worst_levels(one.found, one.state, one.applied).sum() > 0.999
        holding = np.flatnonzero(online.levels(certificate, one.state).sum(axis=1) <= 1)
        others = [
            np.linalg.norm(online.backup(certificate, j, one.state) - one.wanted) for j in holding
        ]
        assert np.linalg.norm(one.applied - one.wanted) <= min(others)


def test_proposition_1_the_problem_is_feasible_again_at_the_next_state(solutions):
    rng = np.random.default_rng(0)
    for one in solutions[:6]:
        network = one.found.network
        moves = [
            online.corner_states(
                model,
                online.neighbourhood(network, name, one.state),
                one.applied[network.input_slices[name]],
            )
            for name, model in network.agents.items()
        ]
        state = np.concatenate([rng.choice(corner_states) for corner_states in moves])
        found, applied = one.solve(state, one.wanted)
        assert online.worst_levels(found, state, applied).sum() <= 1


def test_a_share_of_one_over_n_as_printed_is_not_kept_by_the_backup():
    certificate = online.certificate("chain3")
    one = SimpleNamespace(network=certificate.network, shape="union", sets=certificate.sets[:1])
    rng, next_shares = np.random.default_rng(0), []
    for _ in range(200):
        state = online.state_at(one, 1, rng)
        state /= np.repeat(np.sqrt(3 * online.levels(one, state)[0]), 2)  # each has exactly 1/3
        next_shares.append(online.worst_levels(one, state, online.backup(one, 0, state))[0])
    assert np.max(next_shares) > 1.01 / 3 and np.sum(next_shares, axis=1).max() <= 1


def test_a_full_s_as_printed_lets_the_level_grow():
    """Two agents with x_i+ = 0.7 x_i + 0.7 x_j, and E = 1. Only diagonal blocks of S are summed."""
    row, E_bar = np.array([[0.7, 0.7]]), np.diag([1.0, 0.0])
    S = row.T @ row - E_bar + 0.005 * np.eye(2)
    assert least(np.block([[E_bar + S, row.T], [row, np.eye(1)]])) >= 0
    assert S[0, 0] + S[1, 1] <= 0
    assert np.linalg.norm(np.vstack([row, row]), 2) > 1


def test_the_least_trace_as_printed_is_a_point_and_log_det_is_not():
    models = examples.network("chain3").agents
    scaled = rescale_all(models, dict.fromkeys(models, np.eye(2)))
    joint = Joint(scaled, dict.fromkeys(models, "full"), margin=0.0)
    joint.add_fixed_union(0.999)
    trace = total((E * np.eye(2)).sum() for E in joint.E.values())
    assert joint.eigenvalues(joint.problem.minimise(trace, "clarabel").x).max() < 1e-4
    assert joint.eigenvalues(joint.problem.minimise(-joint.volume(), "clarabel").x).min() > 0.1


@pytest.fixture(scope="module", params=["chain3", "plane3"])
def partition(request):
    """A certificate of ten sets, and the whole points of its regions 1 to 9."""
    certificate = examples.certificate(request.param, sets=10)
    slices = [
        region_points(model, index, certificate.sets[0][name].P, 0, 10)
        for index, (name, model) in enumerate(certificate.network.agents.items())
    ]
    return certificate, np.hstack(slices)[1:]


def test_the_points_of_the_voronoi_partition_lie_within_the_limits(partition):
    certificate, points = partition
    for name, model in certificate.network.agents.items():
        near = points @ lifting(certificate.network, name).T
        assert (near @ model.state_limits.H.T <= model.state_limits.h).all()
    assert len(np.unique(points, axis=0)) == 9


def test_proposition_2_a_region_counts_as_reached_exactly_when_its_set_meets_it(partition):
    certificate, points = partition
    metric = whole_P(certificate.sets[0])
    squares = ((points @ metric) * points).sum(axis=1)
    for j, parts in enumerate(certificate.sets[1:]):
        P, others = whole_P(parts), np.arange(9) != j
        A, b = 2 * (points[others] - points[j]) @ metric, squares[others] - squares[j]
        inside = {"type": "ineq", "fun": lambda x, A=A, b=b: b - A @ x}
        nearest = minimize(lambda x, P=P: x @ P @ x, points[j], constraints=inside)
        assert nearest.success
        assert certificate.synthesis["reached"][j + 1] == (nearest.fun <= 1)


def test_set_0_is_the_largest_and_each_other_reaches_farther_toward_its_point(partition):
    certificate, points = partition
    slices, first = certificate.network.state_slices, certificate.sets[0]
    for j, point in enumerate(points, start=1):
        assert certificate.size(j) < certificate.size(0)
        levels = [
            [point[at] @ parts[name].P @ point[at] for name, at in slices.items()]
            for parts in (certificate.sets[j], first)
        ]
        assert np.prod(levels[0]) < np.prod(levels[1])

"""Global matrices, state-space objects and .mat or .npz files become the same plant."""

import io
import json
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import savemat

from safemesh import InputError, Network
from safemesh.launch.commands.import_ import import_
from safemesh.network.accuracy import nominal_matrix
from safemesh.network.discretization import at_parameters
from safemesh.reading.variables import read_variables

LINE = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
SPRINGS = np.kron(LINE, [[0, 0], [-1, 0]])
A = np.kron(np.eye(3), [[0, 1], [0, -0.5]]) + 2 * SPRINGS
B = np.kron(np.eye(3), [[0], [1]])
SAMPLED = {"time": "continuous", "dt": 0.1}
LIMITS = {"state_bounds": [[-1, 1], [-np.inf, 3]] * 3, "input_bounds": [-1, 1]}
FLAGS = ("--partition", "2,2,2", "--time", "continuous", "--dt", "0.1")


def chain(**options):
    return Network.from_matrices(A, B, [2, 2, 2], **SAMPLED, **options)


@pytest.mark.parametrize("kind", [np.array, np.ndarray.tolist, sparse.csr_array, sparse.csc_matrix])
def test_the_graph_and_the_inputs_owners_follow_from_the_sparsity(kind):
    network = Network.from_matrices(kind(A), kind(B), np.array([2, 2, 2]), **SAMPLED)
    assert network.edges == (("agent1", "agent2"), ("agent2", "agent3"))
    assert network.input_names == (("agent1", "u1"), ("agent2", "u2"), ("agent3", "u3"))
    assert_allclose(nominal_matrix(network, network.continuous).toarray(), np.hstack([A, B]))


def test_blocks_give_the_same_plant_as_global_matrices():
    agents = {
        "left": {"A": A[:2, :2], "B": B[:2, 0], "coupling": {"right": A[:2, 2:4]}},
        "right": {"A": A[2:4, 2:4], "coupling": {"left": A[2:4, :2]}, "states": ["x3", "x4"]},
    }
    whole = Network.from_matrices(A[:4, :4], B[:4, 0], {"left": 2, "right": 2}, **SAMPLED)
    assert Network.from_blocks(agents, **SAMPLED).fingerprint == whole.fingerprint


def test_a_scattered_partition_says_that_the_order_changed():
    order = [0, 2, 4, 1, 3, 5]  # all positions, then all velocities
    partition = {"a": [0, 3], "b": ["x2", "x5"], "c": (2, 5)}
    with pytest.warns(UserWarning, match="flat states .* 'x1', 'x4', 'x2'"):
        network = Network.from_matrices(
            A[order][:, order], B[order], partition, **SAMPLED, operating_state=range(6)
        )
    assert network.operating_state.tolist() == [0, 3, 1, 4, 2, 5]
    assert_allclose(nominal_matrix(network, network.continuous).toarray(), np.hstack([A, B]))


def test_uncertainty_disturbance_and_polytopes_reach_the_right_agents():
    radius = np.zeros((6, 3))
    radius[1, 0] = 0.1
    network = chain(
        uncertainty={"k": {"A": SPRINGS, "range": (-0.2, 0.6)}},
        B_radius=radius,
        G=[0, 1, 0, 2, 0, 0],
        disturbance_bounds=(-0.1, 0.1),
        constraints=([1, 0, 0, 0, -1, 0], 0.5),
        input_constraints=([[0, 2, 0]], [3]),
    )
    first, second, third = network.continuous.values()
    assert first.parameters == ("B_2_1", "k")
    assert_allclose(at_parameters(first.A, np.ones(2)), (A + 0.6 * SPRINGS)[:2])
    assert_allclose(at_parameters(first.A, first.nominal), A[:2])
    assert_allclose(at_parameters(first.B, -np.ones(2)), [[0], [0.9]])
    assert (first.G[0, 1, 0], second.G[0, 1, 0], third.G.size) == (0.1, 0.2, 0)
    assert first.state_limits.labels == ("x1 - agent3.x5 <= 0.5",)
    assert second.input_limits.labels == ("2 u2 <= 3",)


def test_coupled_inputs_are_named_with_a_partition_that_works():
    shared = B.copy()
    shared[5, 1] = 0.1
    cause = r"'u2' drives 'agent2', 'agent3'.* merge 'agent2', 'agent3'.* partition \[2, 4\]"
    with pytest.raises(InputError, match=cause):
        Network.from_matrices(A, shared, [2, 2, 2], **SAMPLED)
    assert Network.from_matrices(A, shared, [2, 4], **SAMPLED).agents["agent2"].B.shape[2] == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A": A[:5]}, "A: expected a square matrix, found 5 x 6"),
        ({"A": A * 1j}, "A: .*complex"),
        ({"A": np.where(A == 1, np.nan, A)}, "A: row 1, column 2: .*NaN"),
        ({"B": B.T}, "B: expected shape 6 x any, found 3 x 6"),
        ({"partition": [2, 2]}, "no agent has 'x5', 'x6'"),
        ({"partition": [2, 2, 3]}, "more than the 6 states"),
        ({"partition": [[0, 1, 2], [2, 3, 4, 5]]}, "duplicate state 'x3'"),
        ({"partition": [[1, 2, 3], [4, 5, 6]]}, "no state 6: they count from 0"),
        ({"state_bound": [-1, 1]}, "did you mean 'state_bounds'"),
        ({"state_bounds": [[-1, 1]] * 5}, "state_bounds: expected shape 6 x 2"),
        ({"G": B}, "go together"),
        ({"uncertainty": {"k": {"A": B}}}, "uncertainty: k: A: expected shape 6 x 6"),
        ({"uncertainty": {"k": {"B": np.ones((6, 3))}}}, "couples inputs"),
        ({"input_constraints": ([1, 1, 0], 1)}, "row 1 couples the inputs of 'agent1', 'agent2'"),
    ],
)
def test_a_mistake_is_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        Network.from_matrices(**{"A": A, "B": B, "partition": [2, 2, 2], **SAMPLED, **changes})


def test_python_control_brings_its_labels_and_time_base():
    control = pytest.importorskip("control")
    inputs = ["f1", "f2", "f3", "wind"]
    system = control.ss(A, np.hstack([B, B[:, :1]]), np.eye(6), 0, inputs=inputs)
    gusts = {"disturbance_bounds": [-1, 1]}
    network = Network.from_state_space(system, [2, 2, 2], dt=0.1, disturbances=["wind"], **gusts)
    names = {"state_names": system.state_labels, "input_names": inputs[:3]}
    assert network.fingerprint == chain(G=B[:, 0], **gusts, **names).fingerprint
    with pytest.raises(InputError, match="give dt"):
        Network.from_state_space(system, [2, 2, 2])
    with pytest.raises(InputError, match="give the continuous model"):
        Network.from_state_space(system.sample(0.1), [2, 2, 2])
    with pytest.raises(InputError, match="expected a StateSpace"):
        Network.from_state_space(control.tf(1, [1, 1]), [1], dt=0.1)


def test_a_discrete_system_keeps_its_sample_time():
    system = SimpleNamespace(A=A, B=B, dt=0.2)
    network = Network.from_state_space(system, [2, 2, 2])
    assert (network.time, network.dt, network.continuous) == ("discrete", 0.2, None)
    assert_allclose(nominal_matrix(network, network.agents).toarray(), np.hstack([A, B]))
    with pytest.raises(InputError, match=r"discrete with dt = 0\.2"):
        Network.from_state_space(system, [2, 2, 2], dt=0.1)


@pytest.mark.parametrize("layout", ["npz", "mat", "struct", "sparse"])
def test_import_takes_everything_from_the_file(layout, run_import, tmp_path):
    names = ["p1", "velocity1", "p2", "v2", "p3", "v3"]
    variables = {"A": A, "b": B, "Partition": [2.0, 2.0, 2.0], "time": "continuous", "Ts": 0.1}
    variables |= {**LIMITS, "dA_k": SPRINGS, "state_names": names, "g": 9.81}
    variables |= {"constraint_terms": [1, 0, -1, 0, 0, 0], "constraint_max": 0.5}
    if layout == "sparse":
        variables |= {"A": sparse.csc_array(A), "state_names": np.array(names, dtype=object)}
    with (tmp_path / "plant.DAT").open("wb") as stream:
        if layout == "npz":
            np.savez(stream, **variables)
        else:
            savemat(stream, {"plant": variables} if layout == "struct" else variables)
    network, output = run_import("plant.DAT")
    options = {"uncertainty": {"k": {"A": SPRINGS}}, "constraints": ([1, 0, -1, 0, 0, 0], 0.5)}
    assert network.fingerprint == chain(**LIMITS, **options, state_names=names).fingerprint
    assert "variables that were not used: 'g'" in output


def test_import_takes_the_rest_from_flags(run_import, tmp_path):
    np.savez(tmp_path / "plant.npz", Ac=A, B=B[:, ::-1], dt=5)
    network, output = run_import(
        "plant.npz",
        *("--use", "A=Ac", "--time", "Continuous", "--dt", "0.1", "--discretization", "euler"),
        *("--agent", "left=x1,x2", "--agent", "middle=x3, x4", "--agent", "right=x5,x6"),
        *("--bound", "x1=−1:2", "--bound", "u3=-inf:4", "--link", "left,right"),
    )
    left = network.agents["left"]
    assert (network.dt, network.discretization) == (0.1, "euler")
    assert left.neighbours == ("middle", "right")
    assert left.state_limits.labels + left.input_limits.labels == ("x1 <= 2", "x1 >= -1", "u3 <= 4")
    assert "warning: flat inputs follow the agents' order" in output


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        ({"A": A, "B": B}, (), "no value for 'partition', 'time', 'dt'"),
        ({"Ac": A, "B": B}, FLAGS, "no value for 'A': the file has 'Ac'"),
        ({"A": A.astype(object), "B": B}, FLAGS, "'A': .*would have to be unpickled"),
        ({"A": A, "B": B}, (*FLAGS, "--bound", "x7=0:1"), "--bound: unknown state or input 'x7'"),
        ({"A": A, "B": B}, (*FLAGS, "--bound", "x1=1:2"), "operating point"),
        (b"# Created by Octave 9", FLAGS, "-v7"),
        (b"MATLAB 5.0 MAT-file, cut short", FLAGS, "cannot read it"),
        (b"PK\3\4 cut short", FLAGS, "cannot read it"),
        (b"1, 2, 3", FLAGS, "neither a .mat nor a .npz"),
    ],
)
def test_a_failed_import_says_why_and_harms_nothing(content, flags, cause, run_import, tmp_path):
    if isinstance(content, bytes):
        (tmp_path / "plant.npz").write_bytes(content)
    else:
        np.savez(tmp_path / "plant.npz", **content)
    (tmp_path / "out.json").write_text('"earlier work"')
    with pytest.raises(InputError, match=cause):
        run_import("plant.npz", *flags)
    assert json.loads((tmp_path / "out.json").read_text()) == "earlier work"


def test_import_never_writes_over_its_input(tmp_path):
    np.savez(tmp_path / "plant.npz", A=A, B=B)
    with pytest.raises(InputError, match="not the matrices"):
        import_(tmp_path / "plant.npz", tmp_path / "plant.npz", "2,2,2", time="discrete", dt="1")


def test_a_mat_file_that_crashes_its_reader_is_bad_input(tmp_path):
    stream = io.BytesIO()
    savemat(stream, {"A": np.eye(2)})
    content = bytearray(stream.getvalue())
    content[176] = 0xEF  # the data's type, which SciPy looks up unchecked
    (tmp_path / "plant.mat").write_bytes(content)
    with pytest.raises(InputError, match=r"damaged|cannot read"):
        read_variables(tmp_path / "plant.mat")

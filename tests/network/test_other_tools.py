"""Models as MATLAB, python-control, SciPy and spreadsheets hold them. Nothing is guessed."""

import struct
import tracemalloc
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, sparse
from scipy.io import savemat

from safemesh import InputError, Network
from safemesh.errors import InputWarning
from safemesh.network.accuracy import nominal_matrix
from safemesh.network.discretization import at_parameters
from safemesh.reading.sheets import read_table

A, B = np.array([[0, 1], [-2.5, -3]]), np.array([[0], [1.5]])
SAMPLED = {"time": "continuous", "dt": 0.1}
FLAGS = ("--partition", "2", "--time", "continuous", "--dt", "0.1")
PLAIN = Network.from_matrices(A, B, [2], **SAMPLED).fingerprint


def test_a_time_base_that_is_open_is_asked_for():
    system = pytest.importorskip("control").ss(A, B, np.eye(2), 0, dt=None)
    with pytest.raises(InputError, match="dt=None; set its dt"):
        Network.from_state_space(system, [2], dt=0.1)
    assert Network.from_state_space(system, [2], dt=0.1, time="discrete").time == "discrete"
    with pytest.warns(InputWarning, match="taken as continuous"):
        Network.from_state_space(SimpleNamespace(A=A, B=B, dt=None), [2], dt=0.1)


@pytest.mark.filterwarnings("error")
def test_for_scipy_no_dt_means_continuous():
    system = signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1)))
    assert Network.from_state_space(system, [2], dt=0.1).fingerprint == PLAIN
    with pytest.raises(InputError, match="the system is continuous"):
        Network.from_state_space(system, [2], dt=0.1, time="discrete")


def test_output_bounds_become_the_simplest_limits_that_say_them():
    system = signal.StateSpace(A, B, [[5, 0], [0, 1], [0, 0], [1, 1]], [[0], [2], [3], [0]])
    bounds = [[-1, 2], [-np.inf, 3], [-6, np.inf], [-np.inf, np.inf]]
    (model,) = Network.from_state_space(system, [2], dt=0.1, output_bounds=bounds).agents.values()
    assert model.state_limits.labels == ("5 x1 <= 2", "5 x1 >= -1")
    assert model.mixed_limits.labels == ("x2 + 2 u1 <= 3",)
    assert model.input_limits.labels == ("3 u1 >= -6",)
    with pytest.raises(InputError, match="D passes a disturbance"):
        Network.from_state_space(system, [2], dt=0.1, output_bounds=bounds, disturbances=[0])
    linearised = {"operating_state": [4, 0], "operating_output": 10, "output_bounds": [9, 12]}
    network = Network.from_matrices(A, B, [2], **SAMPLED, C=[5, 0], D=0, **linearised)
    assert network.agents["agent1"].state_limits.h.tolist() == [2, 1]


@pytest.mark.filterwarnings("ignore:flat states")
def test_a_mass_matrix_divides_everything_and_couples_nothing_new():
    E = np.array([[2, 0, 1], [0, 1e-6, 0], [1, 0, -1]])
    square, column, radius = np.diag([-1.0, -2, -3]), np.array([[1.0], [0], [0]]), [0.1, 0, 0.2]
    network = Network.from_matrices(
        *(square, column, {"a": [0, 2], "b": [1]}),
        **SAMPLED,
        mass_matrix=E,
        links=[("a", "b")],
        G=column,
        disturbance_bounds=[-1, 1],
        uncertainty={"k": {"A": square}},
        B_radius=radius,
    )
    model, inverse = network.continuous["a"], np.linalg.inv(E[::2, ::2])
    corner = np.ones(3)
    assert_allclose(at_parameters(model.A, corner), 2 * inverse @ square[::2][:, [0, 2, 1]])
    assert_allclose(
        at_parameters(model.B, corner).ravel(), inverse[:, 0] + abs(inverse) @ [0.1, 0.2]
    )
    assert_allclose(model.G[0].ravel(), inverse[:, 0])
    assert network.continuous["b"].A[0].tolist() == [[-2e6, 0, 0]]
    with pytest.raises(InputError, match="singular at state 2"):
        Network.from_matrices(A, B, [2], **SAMPLED, mass_matrix=np.diag([1, 0]))
    with pytest.raises(InputError, match=r"mass_matrix=system\.E"):
        Network.from_state_space(SimpleNamespace(A=A, B=B, E=2 * np.eye(2), dt=0), [2], dt=0.1)


def test_import_asks_what_e_is(run_import, tmp_path):
    savemat(tmp_path / "p.mat", {"A": A, "B": B, "E": np.diag([1, 0.5]), "w": [-1, 1]})
    with pytest.raises(InputError, match=r"mass_matrix=E .* G=E .* --ignore E"):
        run_import("p.mat", *FLAGS)
    network, _ = run_import("p.mat", *FLAGS, "--use", "mass_matrix=E")
    assert_allclose(nominal_matrix(network, network.continuous).toarray(), [[0, 1, 0], [-5, -6, 3]])
    network, _ = run_import("p.mat", *FLAGS, "--use", "G=E", "--use", "disturbance_bounds=w")
    assert network.continuous["agent1"].G.tolist() == [[[1, 0], [0, 0.5]]]
    assert run_import("p.mat", *FLAGS, "--ignore", "E")[0].fingerprint == PLAIN
    savemat(tmp_path / "p.mat", {"A": A, "B": B, "E": np.eye(2), "InputDelay": 0.2})
    with pytest.raises(InputError, match="InputDelay is not 0"):
        run_import("p.mat", *FLAGS)
    assert run_import("p.mat", *FLAGS, "--use", "delay=InputDelay")[0].features == {"delay"}


@pytest.mark.parametrize(
    ("more", "time", "doubt"),
    [
        ({"Ts": 0.1}, "continuous", "Ts = 0.1 marks a discrete model"),
        ({"Ts": -1}, "continuous", "Ts = -1 marks a discrete model"),
        ({"Ts": 0}, "discrete", "Ts = 0 marks a continuous model"),
        ({"Ts": 0.5}, "discrete", "--dt does not resample"),
        ({"time": "discrete"}, "continuous", "the file's time is discrete, and --time continuous"),
        ({"dt": 0}, "discrete", "dt = 0 marks a continuous model"),
        ({"time": "discrete"}, "discrete", None),
        ({"M": 2 * np.eye(2)}, "discrete", "M has the shape of a mass matrix"),
        ({"Ts": 0.1}, "discrete", None),
    ],
)
def test_import_doubts_what_the_file_contradicts(more, time, doubt, run_import, tmp_path):
    savemat(tmp_path / "p.mat", {"A": A, "B": B, **more})
    _, output = run_import("p.mat", "--partition", "2", "--time", time, "--dt", "0.1")
    assert doubt in output if doubt else "p.mat" not in output


def test_a_structs_fields_beside_other_variables(run_import, tmp_path):
    savemat(tmp_path / "p.mat", {"model": {"A": A, "B": B}, "x0": 0, "other": {"A": A, "E": A}})
    with pytest.raises(InputError, match=r"'model\.A'"):
        run_import("p.mat", *FLAGS)
    assert run_import("p.mat", *FLAGS, "--use", "A=model.A")[0].fingerprint == PLAIN
    with pytest.raises(InputError, match="say what E is"):
        run_import("p.mat", *FLAGS, "--use", "A=other.A", "--use", "B=model.B")


def test_limits_on_a_single_input_and_on_outputs(run_import, tmp_path):
    limits = {"input_constraint_terms": [[1], [-2]], "input_constraint_max": [[3], [4]]}
    savemat(tmp_path / "p.mat", {"A": A, "B": B, "C": [[5, 0]], "D": 0, **limits})
    model = run_import("p.mat", *FLAGS, "--output-bound", "y1=:pi")[0].agents["agent1"]
    assert model.input_limits.labels == ("u1 <= 3", "-2 u1 <= 4")
    assert model.state_limits.labels == ("5 x1 <= 3.141592654",)


def test_a_matlab_object_is_called_one(run_import, tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)

    def array(kind, body):
        return element(14, element(6, struct.pack("<II", kind, 0)) + body)

    handle = element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, b"\0\0\0\xdd")
    names = b"".join(element(1, name) for name in (b"sys", b"MCOS", b"ss"))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    (tmp_path / "p.mat").write_bytes(header + array(17, names + array(13, handle)))
    with pytest.raises(InputError, match=r"the file has 'sys'.*MATLAB object.*ssdata"):
        run_import("p.mat", *FLAGS)


def test_a_v73_file(run_import, tmp_path):
    def put(group, name, value, kind="double"):
        if isinstance(value, str):
            value, kind = np.array([[ord(letter) for letter in value]], np.uint16), "char"
        group[name] = np.transpose(value)
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name].ref

    def saved(change):
        with h5py.File(tmp_path / "p.mat", "w", userblock_size=512) as file:
            model, texts = file.create_group("model"), file.create_group("#refs#")
            put(model, "A", A)
            put(model, "Ts", [[0.1]])
            put(model, "time", "discrete")
            cells = [[put(texts, name, name) for name in ("θ", "speed")]]
            put(model, "state_names", np.array(cells, dtype=h5py.ref_dtype), "cell")
            column = model.create_group("B")
            column.attrs["MATLAB_sparse"] = 2
            column["data"], column["ir"], column["jc"] = [1.5], [1], [0, 1]
            change(model)
        with (tmp_path / "p.mat").open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return run_import("p.mat", "--partition", "2")[0]

    expected = Network.from_matrices(A, B, [2], time="discrete", dt=0.1, state_names=["θ", "speed"])
    assert saved(lambda _: None).fingerprint == expected.fingerprint
    with pytest.raises(InputError, match="bytes when unpacked"):
        saved(lambda model: model.create_dataset("huge", (10**5, 10**5), float, chunks=True))
    with pytest.raises(InputError, match="links to data elsewhere"):
        saved(lambda model: model.update(x=h5py.ExternalLink(tmp_path / "other.h5", "/x")))


def test_matrices_in_csv_files(run_import, tmp_path):
    (tmp_path / "m").mkdir()
    (tmp_path / "m/A.csv").write_text("The plant\n;x;v\nx;0;1\nv;-2,5;-3\n", "utf-8-sig")
    np.savetxt(tmp_path / "m/B.csv", B)
    B_file = str(tmp_path / "m/B.csv")
    for arguments in (["m"], ["m/A.csv", B_file], ["m/A.csv", "--use", f"B={B_file}"]):
        assert run_import(*arguments, *FLAGS)[0].fingerprint == PLAIN


@pytest.mark.parametrize(
    ("content", "result"),
    [
        ('"0,5","1.234,5"\n', [[0.5, 1234.5]]),
        ("sep=|\n1|−2.5e1\n", [[1, -25]]),
        ("1,234\t0,5\n", [[1.234, 0.5]]),
        ("1,234\t5\n", "row 1, column 1 has '1,234', where the comma may mark"),
        ("1.234;0,5\n", "points and commas are mixed"),
        ("0\n0,5\n", "row 1, column 2: the number is missing; if that is a decimal comma"),
        ("1,2\n3,1/2\n", "row 2, column 2: expected a number, found '1/2'"),
        ("1,2\n3,nan\n", "row 2, column 2: the number is missing"),
    ],
)
def test_a_sheets_numbers_are_read_or_their_ambiguity_is_named(content, result, tmp_path):
    (tmp_path / "A.csv").write_text(content)
    if isinstance(result, str):
        with pytest.raises(InputError, match=result):
            read_table(tmp_path / "A.csv")
    else:
        assert read_table(tmp_path / "A.csv")[0].tolist() == result


@pytest.mark.parametrize("partition", [[10_000], [250] * 40])
def test_a_large_sparse_model_is_refused_before_it_is_made_dense(partition):
    every_block = sparse.kron(np.ones((40, 40)), sparse.eye(250, 1) @ sparse.eye(1, 250), "csr")
    tracemalloc.start()
    with pytest.raises(InputError, match="more than the limit"):
        Network.from_matrices(every_block, sparse.eye(10_000, 1), partition, **SAMPLED)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # dense, it is 800 MB


@pytest.mark.parametrize(
    "content",
    [
        ",u1,u2\n0,0,0.5\n1,1,2\n",  # pandas
        ",0,1\n0,0,0.5\n1,1,2\n",
        ",0,1\nx,0,0.5\nv,1,2\n",
        '"";"V1";"V2"\n"1";0;0,5\n"2";1;2\n',  # R
        "u1,u2\n0,0.5\n1,2\n",  # a column with a name counts by chance
        ",0,0.5\n,1,2\n",
    ],
)
def test_row_numbers_are_no_column_of_a_matrix(content, tmp_path):
    (tmp_path / "B.csv").write_text(content)
    assert read_table(tmp_path / "B.csv")[0].tolist() == [[0, 0.5], [1, 2]]


def test_rows_and_columns_in_different_orders_are_doubted(tmp_path):
    (tmp_path / "A.csv").write_text(",v,x\nx,1,0\nv,-3,-2.5\n")
    with pytest.warns(InputWarning, match="its rows are 'x', 'v', but its columns 'v', 'x'"):
        read_table(tmp_path / "A.csv")

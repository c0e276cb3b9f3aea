"""A model from a log is the plant's, its bounds cover fresh data, and poor data is refused."""

import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import safemesh
from safemesh import InputError, InputWarning, identify
from safemesh.launch.commands.identify import identify as command
from safemesh.network.accuracy import nominal_matrix
from safemesh.reading import sheets

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*less than halfway")

LIKE = """
dt = 0.1
links = [["b", "gauge"]]
[[agents]]
name = "a"
states = ["x", "v"]
inputs = ["f"]
coupling.b = []
operating_state = [100, 0]
operating_input = [5]
state_bounds = [[99, 101], [-2, 2]]
input_bounds = [[4, 6]]
[[agents]]
name = "b"
states = ["é"]
inputs = ["f"]
state_bounds = [[-1, 1]]
input_bounds = [[-1, 1]]
[[agents]]
name = "gauge"
states = ["y"]
state_bounds = [[-1, 1]]
"""
A = np.array([[0.9, 0.1, 0, 0], [-0.2, 0.8, 0.1, 0], [0.1, 0, 0.7, 0], [0, 0, 0.5, 0.3]])
B = np.array([[0, 0], [0.4, 0], [0, 0.3], [0, 0]])
G = np.array([[0.002, 0], [0.01, 0], [0, 0.01], [0, 0]])  # fewer disturbances than states
X0, U0 = np.array([100, 0, 0, 0]), np.array([5, 0])
HEADER = ["a.x", "a.v", "b.é", "gauge.y", "a.f", "b.f"]


def like(**keys):
    return tomllib.loads(LIKE) | keys


def logged(steps=2000, seed=0, drift=0, lag=0, policy=lambda x, u: u, growth=0):
    rng = np.random.default_rng(seed)
    x, u = np.zeros((steps, 4)), rng.uniform(-1, 1, (steps, 2))
    for k in range(steps):
        u[k] = policy(x[k], u[k])
        w = rng.uniform(-1, 1, 2) * (1 + growth * (k > 0.97 * steps))
        x[k + 1 : k + 2] = A @ x[k] + B @ u[k - lag] + G @ w + drift
    return x + X0, u + U0


def largest_disturbance(network, x, u):
    """Of those that explain each step, as a share of the file's bounds."""
    matrix = nominal_matrix(network, network.agents).toarray()
    left_over = x[1:] - X0 - np.hstack([x - X0, u - U0])[:-1] @ matrix[:, :6].T
    w = np.linalg.solve(matrix[:, 6:], left_over.T).T
    lo, hi = np.vstack([model.disturbance_range for model in network.agents.values()]).T
    return np.abs((2 * w - lo - hi) / (hi - lo)).max()


def test_the_model_is_the_plants_and_its_bounds_are_tight_but_cover_fresh_data():
    found = identify(*logged(), like())
    network = found.network
    assert network.edges == (("a", "b"), ("b", "gauge"))
    assert_allclose(
        nominal_matrix(network, network.agents).toarray()[:, :6], np.hstack([A, B]), atol=0.01
    )
    assert (found.transitions, found.held_out, found.covered) == (1999, 399, 399)
    assert 0.6 < largest_disturbance(network, *logged(seed=1)) < 1
    assert np.linalg.svd(network.agents["a"].G[0])[1][1] < 1e-6  # the second axis stays thin
    guard = safemesh.SafetyFilter(safemesh.synthesize(network, sets=1))
    x, rng, accepted = X0, np.random.default_rng(2), 0
    for _ in range(200):
        decision = guard.filter(x, U0 + 1)
        x = X0 + A @ (x - X0) + B @ (decision.applied - U0) + G @ rng.choice([-1, 1], 2)
        accepted += decision.reason == "accepted"
        assert (np.abs(x - X0)[:3] <= [1, 2, 1]).all()
    assert accepted > 20


def test_an_operating_point_that_is_no_equilibrium_is_covered_and_named():
    drift = np.array([0, 0, 0.05, 0])
    with pytest.warns(InputWarning, match=r"agent 'b'.* no equilibrium.*'b.é' moves by 0.0(49|50)"):
        network = identify(*logged(drift=drift), like()).network
    assert largest_disturbance(network, *logged(seed=1, drift=drift)) < 1
    assert network.agents["b"].A[0, 0, 0] == pytest.approx(0.7, abs=0.01)


def test_held_out_data_can_fail_the_bounds_and_the_final_ones_cover_it():
    data = logged(growth=2)
    with pytest.warns(InputWarning, match="missed over 1%"):
        found = identify(*data, like())
    assert found.held_out - 60 <= found.covered < found.held_out - 20
    assert largest_disturbance(found.network, *data) < 1


def test_a_delay_pairs_each_step_with_the_input_that_acted():
    found = identify(*logged(lag=2), like(delay=0.2))
    assert (found.transitions, found.network.agents["b"].delay) == (1997, (2, 2))
    assert found.network.agents["b"].B.item() == pytest.approx(0.3, abs=0.01)


def test_a_new_start_must_be_marked():
    x, u = map(np.vstack, zip(logged(1000), logged(1000, seed=1), strict=True))
    with pytest.warns(InputWarning, match="the step after row 999 misses"):
        identify(x, u, like())
    found = identify(x[:, :, None], u[:-1], like(), episodes=["first"] * 1000 + ["second"] * 1000)
    assert found.transitions == 1998


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": 30}, "29 transitions cannot excite"),
        ({"policy": lambda x, u: [u[0], 0.5]}, "agent 'b': .* hardly moves 'b.f'"),
        ({"policy": lambda x, u: [round(-0.9 * x[1], 4), u[1]]}, "'a.f' follows from 'a.v'"),
        ({"steps": 200, "policy": lambda x, u: u * [1, 0.02]}, "lost in the noise"),
    ],
)
def test_data_that_does_not_excite_the_plant_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        identify(*logged(**options), like())


def test_arrays_that_do_not_fit_are_named():
    x, u = logged(200)
    with pytest.raises(InputError, match=r"states: expected shape \(steps, 4\), found \(4, 200\)"):
        identify(x.T, u, like())
    with pytest.raises(InputError, match="margin: expected 1 or more"):
        identify(x, u, like(), margin=0.2)
    x[7, 1] = np.nan
    with pytest.raises(InputError, match=r"row 7, column 'a\.v'"):
        identify(x, u, like())


X, U = logged(400)
ROWS = [[*map(repr, row), str(k // 200)] for k, row in enumerate(np.hstack([X, U]).tolist())]
CLEAN = "\n".join(map(",".join, [[*HEADER, "episode"], *ROWS])) + "\n"
EUROPEAN = (
    CLEAN.replace(",", ";")
    .replace(".", ",")
    .replace("a,", "a.")
    .replace("b,", "b.")
    .replace("e,y", "e.y")
)


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sheets, "_BATCH", 32)  # so that both ways to read a batch take turns

    def run(content):
        (tmp_path / "log.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        (tmp_path / "like.toml").write_text(LIKE, "utf-8")
        command(tmp_path / "log.csv", tmp_path / "like.toml", tmp_path / "out.toml")
        return safemesh.load_network(tmp_path / "out.toml"), capsys.readouterr().out

    return run


def with_cell(row, column, text):
    lines = [line.split(",") for line in CLEAN.splitlines()]
    lines[row - 1][column] = text
    return "\n".join(map(",".join, lines))


SAVED = {
    "clean": CLEAN,
    "a code fence": f"```csv\n{CLEAN}```\n",
    "semicolons and decimal commas": EUROPEAN.encode("cp1252"),
    "quoted decimal commas": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in EUROPEAN.splitlines()
    ),
    "a byte-order mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "a title and empty rows": "Rig 2, trial 7\n\n" + EUROPEAN.replace("\n", "\n;;;;;;\n", 9),
    "capitals and spaces": CLEAN.upper().replace(",", " , "),
    "more columns": "note," + CLEAN.replace("\n", "\nall is well,").removesuffix("all is well,"),
    "numpy's savetxt": "# " + CLEAN.replace(",", " "),
    "spaces, and a column named #": "# "
    + CLEAN.replace(",", " ").replace("\n", "\n7 ").rstrip("7 "),
    "no input after an episode's last state": with_cell(201, 4, ""),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_log_as_spreadsheets_save_it(way, run):
    network, output = run(SAVED[way])
    expected = identify(X, U, like(), episodes=np.arange(400) // 200)
    assert network.fingerprint == expected.network.fingerprint
    assert (
        f"{expected.covered} of {expected.held_out} held-out" in output
        and "evidence, not proof" in output
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (with_cell(9, 1, ""), "row 9, column 'a.v': the number is missing"),
        (with_cell(90, 1, ""), "row 90, column 'a.v': the number is missing"),
        (with_cell(90, 1, "0,5"), "row 90 has 8 cells"),
        (
            EUROPEAN.replace(ROWS[90][0].replace(".", ","), "1.234"),
            "row 92, column 'a.x' has '1.234'",
        ),
        (with_cell(9, 5, "inf"), "row 9, column 'b.f': the number is missing or not finite"),
        (
            "Title\n\n" + with_cell(300, 2, "#N/A"),
            "row 302, column 'b.é': expected a number, found '#N/A'",
        ),
        (with_cell(9, 1, "0,5"), "row 9 has 8 cells.*decimal comma"),
        (CLEAN.replace("a.v", "a.v [mm/s]"), "no column 'a.v'; its other columns are 'a.v \\[mm/s"),
        (CLEAN.replace("episode", "a.v"), "leaves open which column is 'a.v'"),
        (
            "Time [s] " + CLEAN.replace(",", " ").replace("\n", "\n7 ").rstrip("7 "),
            "spaces part the header into 9 names, and the rows into 8 cells",
        ),
        (CLEAN.partition("\n")[2], "found no header"),
        (CLEAN.partition("\n")[0], "no row below the header"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_log_is_named_and_nothing_is_written(content, cause, run, tmp_path):
    with pytest.raises(InputError, match=f"log.csv: .*{cause}"):
        run(content)
    assert not (tmp_path / "out.toml").exists()


def test_a_time_column_that_contradicts_dt(run):
    header, *lines = CLEAN.splitlines()
    content = "\n".join([f"Time,{header}", *(f"{k / 50},{line}" for k, line in enumerate(lines))])
    assert "its time goes up by 0.02 in a row" in run(content)[1]


@pytest.mark.parametrize(
    ("name", "time", "step"),
    [
        ("Time [s]", lambda k: k / 50, "0.02"),
        ("time_ms", lambda k: 20 * k, "0.02"),
        ("t (ms)", lambda k: 100 * k, None),
        ("timestamp", lambda k: f"2024-05-01 10:{k // 60:02}:{k % 60:02}", "1"),
    ],
)
def test_other_names_and_units_of_the_time_column(name, time, step, run):
    header, *lines = CLEAN.splitlines()
    content = "\n".join([f"{name},{header}", *(f"{time(k)},{x}" for k, x in enumerate(lines))])
    output = run(content)[1]
    assert f"its time goes up by {step} in a row" in output if step else "goes up" not in output


def test_inputs_in_the_wrong_row_are_doubted():
    with pytest.warns(InputWarning, match="agent '[ab]': .*input that was commanded at that state"):
        identify(*logged(lag=1), like())


def test_the_continuous_guarantee_is_not_dropped_in_silence():
    exact = like(time="continuous", discretization="exact")
    with pytest.warns(InputWarning, match="holds at the ticks only"):
        assert identify(*logged(), exact).network.to_document()["time"] == "discrete"

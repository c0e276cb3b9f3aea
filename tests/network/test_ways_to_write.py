"""Ordinary ways to write a number or a matrix give the right value; doubtful ones get a word."""

import io
import math
import zipfile

import numpy as np
import pytest

from safemesh import InputError, Network
from safemesh.errors import InputWarning
from safemesh.launch.commands.check import check
from safemesh.launch.jobs.fault_file import load_faults
from safemesh.launch.jobs.initial import read_initial
from safemesh.network.summary import summarize
from safemesh.reading import shapes, values
from safemesh.reading.documents import parse_document
from safemesh.reading.wording import unknown
from support import examples

pytestmark = pytest.mark.filterwarnings("error")

CART = """
time = "continuous"
dt = 0.02
[parameters]
m = 2
k = { nominal = 4, relative = 0.2 }
[[agents]]
name = "cart"
states = ["x", "v"]
inputs = ["f"]
A = [[0, 1], ["-k / m", -3]]
B = [[0], [0.5]]
G = [[0], [1]]
disturbance_bounds = [[-0.1, 0.1]]
operating_state = [0.25, 0]
state_bounds = [[-0.5, 0.5], [-inf, 3]]
constraints = [{ terms = { cart = [1, -2] }, max = 4 }]
"""


def edited(*changes):
    text = CART
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def read(text):
    return Network.from_document(parse_document(text if isinstance(text, bytes) else text.encode()))


@pytest.mark.parametrize(
    "changes",
    [
        ("dt = 0.02", 'dt = "1/50"'),
        ("dt = 0.02", 'dt = "1 / rate"', "m = 2", "m = 2\nRATE = 50"),
        ("m = 2", 'm = "sqrt(side^2 / 4)"\nside = "2 ** 2"'),
        ("relative = 0.2", 'relative = "20 %"', "nominal = 4", 'nominal = "m^2"'),
        ("[-0.5, 0.5]", '["-reach", "reach"]', "m = 2", 'm = 2\nreach = "1/m"'),
        ("max = 4", 'max = "2 * m"', "[0.25, 0]", '["2^-2", "pi - π"]'),
        ('[[0, 1], ["-k / m", -3]]', '"[0 1; -k/m -3]"', "[[0], [0.5]]", '"[0; 1/m]"'),
        (
            '[[0, 1], ["-k / m", -3]]',
            '"A = [0, 1; -k / m, -sqrt(9)];"',
            "[[0], [0.5]]",
            '"[0 .5]\'"',
        ),
        ("[[-0.5, 0.5], [-inf, 3]]", '"[-0.5 0.5; -Inf 3]"', "[[-0.1, 0.1]]", '"[-0.1 0.1]"'),
        ("[0.25, 0]", '"[0.25; 0]"', "[1, -2]", '"[1 -2]"'),
        ("[0.25, 0]", "[[0.25], [0]]"),
        (
            "constraints = [{ terms = { cart = [1, -2] }, max = 4 }]",
            "C = [1, -2]\noutput_bounds = [-inf, 4]",
        ),
    ],
)
def test_another_way_to_write_the_same_plant(changes):
    network = read(edited(*changes))
    assert network.fingerprint == read(CART).fingerprint
    assert Network.from_document(network.to_document()).fingerprint == network.fingerprint
    assert not any("no matrix uses" in warning for warning in summarize(network)["warnings"])


@pytest.mark.parametrize(
    ("text", "value"),
    [("-2^2", -4), ("2^-1*4", 2), ("(-2)^3", -8), ("pi/6", math.pi / 6), ("sqrt(2)", 2**0.5)],
)
def test_powers_bind_as_in_mathematics(text, value):
    assert values.number(text) == value


def test_a_parameter_named_pi_keeps_its_own_value():
    assert read(edited("m = 2", "pi = 2", "/ m", "/ pi")).fingerprint == read(CART).fingerprint


@pytest.mark.parametrize(
    "text",
    [
        "[1 - 1 1; -2 (-1 -2)]",
        "A =\n\n     0     1\n    -2    -3\n",
        "   1.0e+03 *\n\n         0    0.0010\n   -0.0020   -0.0030",
        "[[ 0.  1.]\n [-2. -3.]]",
        "[[0, 1], [-2, -3]]",
        "[0 −2; 1 ...\n −3].'",
    ],
)
def test_a_matrix_as_matlab_and_numpy_print_it(text):
    rows = shapes.matrix(text, 2, 2, "")
    assert [[values.number(entry) for entry in row] for row in rows] == [[0, 1], [-2, -3]]
    network = Network.from_matrices(text, "[0; 1]", [2], time="discrete", dt=1)
    assert network.agents["agent1"].A.tolist() == [[[0, 1], [-2, -3]]]
    assert (
        Network.from_blocks(
            {"agent1": {"A": text, "B": "[0; 1]"}}, time="discrete", dt=1
        ).fingerprint
        == network.fingerprint
    )


@pytest.mark.parametrize(
    ("old", "new", "doubt"),
    [
        ("relative = 0.2", "relative = 20", 'parameters: k: relative = 20 means ±2000%.*"20%"'),
        ("nominal = 4", "nominal = 0", "k: a share of a nominal 0"),
        ("m = 2", "m = 4 // 2", "// starts a comment"),
        ('"x"', '"\\theta"', "agent 'cart': .* is read as 'heta'.* backslash twice"),
        ('"x"', '"\\nu"', "is read as 'u'"),
        ('"continuous"', '"discrete"\ndiscretization = "zoh"', "has no effect"),
        ("-3]]", '"-3 +- 0.1"]]', "only subtracts"),
    ],
)
def test_what_is_doubtful_opens_with_a_warning(old, new, doubt, tmp_path, capsys):
    with pytest.warns(InputWarning, match=doubt) as caught:
        read(edited(old, new))
    assert caught[0].filename == __file__
    (tmp_path / "cart.toml").write_text(edited(old, new))
    check(tmp_path / "cart.toml")
    assert str(caught[0].message).removeprefix("network: ") in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("[-0.5, 0.5]", '["-k", "k"]', "'k' is uncertain, and this must be known"),
        ("m = 2", 'm = "2 * n"\nn = "m"', "depend on themselves"),
        ("m = 2", 'm = "1-3"', "write an interval as"),
        ("m = 2", 'm = "2 +/- 0.1"', "write an interval as"),
        ("max = 4", 'max = "M"', "unknown parameter 'M'"),
        (
            "max = 4 }]",
            'max = "m" }]\nparameter_vertices = [{ m = 1 }, { m = 2 }]',
            "only matrices",
        ),
        ("[[0], [0.5]]", '"[0,1 0,5]"', "decimal comma"),
        ("[[0], [0.5]]", "[0; 0.5]", "a MATLAB matrix in quotes"),
        ("[[0], [0.5]]", "[[0, 1]]", "found 1 x 2; it looks transposed$"),
        ("relative = 0.2", "relative = 20%", "percentages go in quotes"),
        ("dt = 0.02", "dt = 1/50", "go in quotes"),
        ("dt = 0.02", "Ts = 0.02", "did you mean 'dt'"),
        ("dt = 0.02", 'dt = 0.02\ndescription = "A cart"', "keep such text in a comment"),
        ("nominal = 4, relative = 0.2", "min = 3, max = 5", r"range = \[lo, hi\]$"),
        ("nominal = 4, ", "\nnominal = 4,\n", "stays on one line"),
        ("relative = 0.2", "\nrelative = 0.2", "stays on one line"),
        ("m = 2", "θ = 2", "letters other than A to Z goes in quotes"),
        ("{ cart =", "{ chariot_à =", "letters other than A to Z goes in quotes"),
        ('"x"', '"\\omega"', "backslash twice"),
        ('"x"', '"\\beta"', "backslash twice"),
        ("G =", "E =", "disturbance's matrix is G; for a mass matrix"),
        (CART, "# A cart\ntime: continuous\nagents:\n  - name: cart\n", "looks like YAML"),
        (CART, "x;v\n0,5;1\n", "looks like CSV"),
    ],
)
def test_a_mistake_gets_advice_that_fits(old, new, advice):
    with pytest.raises(InputError, match=advice):
        read(edited(old, new))


def test_a_workbook_is_called_one(run_import, tmp_path):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    (tmp_path / "plant.xlsx").write_bytes(stream.getvalue())
    for attempt in (lambda: read(stream.getvalue()), lambda: run_import("plant.xlsx")):
        with pytest.raises(InputError, match="spreadsheet; save each sheet as CSV"):
            attempt()


@pytest.mark.parametrize(
    ("typed", "known", "is_offered"),
    [
        ("output_bounds", "input_bounds", False),
        ("description", "discretization", False),
        ("speed_min", "speed_max", False),
        ("m4", "m1", False),
        ("tank12.level", "tank1.level", False),
        ("stateBounds", "state_bounds", True),
        ("m1.postion", "m1.position", True),
    ],
)
def test_a_near_name_is_offered_only_for_a_misspelling(typed, known, is_offered):
    assert ("did you mean" in str(unknown("key", typed, [known]))) == is_offered


@pytest.mark.parametrize(
    "content",
    [
        "0.5,-1.25\n",
        "0.5\n-1.25\n",
        "Start of trial 2\n\ncart.v;CART.X\n-1,25;0,5\n;\n",
        "state,value\ncart.v,-1.25\ncart.x,0.5\n",
        "5.000e-01 -1.250e+00\n",
        "# cart.v cart.x\n-1.25 0.5\n",
        "# cart.v,cart.x\n-1.25,0.5\n",
        ",cart.v,cart.x\n0,-1.25,0.5\n",
        ",0\ncart.v,-1.25\ncart.x,0.5\n",
    ],
)
def test_an_initial_state_from_a_sheet(content, tmp_path):
    (tmp_path / "start.CSV").write_bytes(content.encode("utf-16"))
    assert read_initial(str(tmp_path / "start.CSV"), read(CART)).tolist() == [0.5, -1.25]


@pytest.mark.parametrize("text", ["sqrt(1/4), -5/4", "[1/2; -1.25]", "cart.x=1/2 cart.v=-(5/4)"])
def test_an_initial_state_with_expressions(text):
    assert read_initial(text, read(CART)).tolist() == [0.5, -1.25]


def test_a_dotted_name_of_two_states_is_refused():
    agents = {"a": {"A": np.eye(2), "states": ["b.c", "d"]}, "a.b": {"A": 1, "states": "c"}}
    network = Network.from_blocks(agents, time="discrete", dt=1, links=["a", "a.b"])
    assert read_initial("a.d=2", network).tolist() == [0, 2, 0]
    with pytest.raises(InputError, match=r"a state of each of 'a', 'a\.b'"):
        read_initial("a.b.c=1", network)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ("from_step = 50", "the last step is 49"),
        ('phase = "synthesis"', "does not take place"),
        ('probability = "0%"', "probability is 0"),
        ('from_step = "50 - 1"', None),
    ],
)
def test_a_fault_that_can_never_strike(keys, reason, tmp_path, recwarn):
    (tmp_path / "faults.toml").write_text(f'[[faults]]\nkind = "duplicate"\n{keys}')
    load_faults(tmp_path / "faults.toml", examples.network("chain3"), True, {"run": 50})
    assert [reason in str(warning.message) for warning in recwarn] == [True] * bool(reason)

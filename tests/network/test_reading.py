"""Files as people save them read like clean ones, and bad ones get a message with the cause."""

import json
import re
import unicodedata

import pytest

from safemesh import InputError, Network, load_network
from safemesh.reading import limits
from safemesh.reading.documents import parse_document, read_document
from support import examples

SAMPLES = examples.ROOT / "tests/samples/format1"
TOML = (SAMPLES / "network.toml").read_text("utf-8")
JSON = (SAMPLES / "network.json").read_text("utf-8")
CLEAN = Network.from_document(json.loads(JSON)).to_document()


def read(content):
    content = content.encode() if isinstance(content, str) else content
    return Network.from_document(parse_document(content))


def edited(old, new, text=TOML):
    assert old in text
    return text.replace(old, new)


@pytest.mark.parametrize("text", [TOML, JSON], ids=["toml", "json"])
@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\n"),
        ("utf-16-be", "\r"),
        ("utf-32", "\n"),
        ("cp1252", "\r\n"),
    ],
)
def test_encodings_and_line_ends(text, encoding, line_end):
    assert read(text.replace("\n", line_end).encode(encoding)).to_document() == CLEAN


SPELLINGS = {
    "decomposed accents": unicodedata.normalize("NFD", TOML),
    "one stray byte": TOML.encode().replace("é".encode(), b"\xe9", 1),
    "a comment in another code page": "# Резервуары\n".encode("cp1251") + TOML.encode(),
    "typographic minus": TOML.replace("-", "−"),
    "dash in a code page": TOML.replace("-", "–").encode("cp1252"),
    "curly quotes": re.sub(r'"(.*?)"', r"“\1”", TOML),
    "no-break spaces": TOML.replace(" ", "\u00a0"),
    "stray spaces": re.sub(r'"(.*?)"', r'" \1  "', TOML),
    "numbers in quotes": re.sub(r"(?<=[ \[])(-?(?:[\d.]+|inf))(?=[,\] \n])", r'"\1"', TOML),
    "MATLAB's numbers": edited("-inf", "-Inf").replace("0.5", ".5").replace("= 2\n", "= 2.\n"),
    "choices in capitals": edited('"zoh"', '"ZOH"').replace("continuous", "Continuous"),
    "keys in capitals": re.sub(r"[\w.]+(?= =)|^\[.*", lambda m: m[0].upper(), TOML, flags=re.M),
    "keys in small letters": re.sub(r"^[ABG] ", lambda m: m[0].lower(), TOML, flags=re.M),
    "code fence": f"```toml\n{TOML}```\n",
    "JSON's extras": "// exported\n" + edited("\n  ]\n}", ",\n  ],\n}", JSON),
    "JSON's infinity": edited("null", "-Infinity", JSON),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(spelling):
    assert read(SPELLINGS[spelling]).to_document() == CLEAN


def as_matlab_writes(value):
    """jsonencode flattens rows and columns, and writes one of anything bare."""
    if isinstance(value, dict):
        return {key: as_matlab_writes(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    items = [as_matlab_writes(item) for item in value]
    return items[0] if len(items) == 1 else items


def test_what_jsonencode_writes():
    document = as_matlab_writes(CLEAN)
    every_key = {key: [] for agent in document["agents"] for key in agent}
    document["agents"] = [every_key | agent for agent in document["agents"]]  # a struct array
    assert document["agents"][1]["A"] == "-leak"
    assert read(json.dumps(document)).to_document() == CLEAN


def test_a_lone_agent_need_not_be_in_a_list_and_the_name_defaults_to_the_files(tmp_path):
    agent = {"name": "a", "states": "x", "inputs": ["u", "v"], "A": 0.5, "B": [1, 2]}
    (tmp_path / "Étang.TXT").write_text(json.dumps({"time": "discrete", "dt": 1, "agents": agent}))
    network = load_network(tmp_path / "Étang.TXT")
    assert (network.name, network.agents["a"].B.tolist()) == ("Étang", [[[1, 2]]])


MISTAKES = [
    ("state_bounds = [[0", "state_bound = [[0", "'aval': unknown key .*mean 'state_bounds'"),
    ("discretization", "discretisation", "did you mean 'discretization'"),
    (
        '"zoh"',
        '"tustin"',
        "discretization: unknown choice 'tustin'; expected one of 'zoh', 'euler'",
    ),
    ("coupling.amont", "coupling.amount", "'aval': coupling: unknown agent .*mean 'amont'"),
    ("coupling.amont", "coupling.aval", "not coupled to itself"),
    ('"-gain"', '"-gian"', "'aval': B: row 1, column 1, '-gian': .*mean 'gain'"),
    ('"-gain"', '"-Gain"', "unknown parameter 'Gain'"),
    ('"-gain"', '"gain * leak"', "'aval': B: .*not affine"),
    ('name = "jauge"', 'name = "aval"', "duplicate agent name 'aval'"),
    ('name = "jauge"', 'name = "Plant"', "reserved"),
    ('name = "jauge"', 'name = "\\u001b[2J"', "control character"),
    ('"pump", "heater"', '"pump", "pump"', "'amont': inputs: duplicate name 'pump'"),
    ("dt = 0.5", "dt = 0.5\nDT = 1", "duplicate key 'dt'"),
    ("dt = 0.5", "dt = 0.5\ndt = 1", "line 6.*given twice"),
    ("dt = 0.5", "", "'dt' is missing"),
    ("dt = 0.5", "dt = 0", "dt: expected a number above 0"),
    ("dt = 0.5", "dt = true", "dt: expected a number"),
    ("dt = 0.5", "dt = 0,5", "line 5.*decimal comma"),
    ("dt = 0.5", 'dt = "0,5"', "dt: .*decimal comma"),
    ("relative = 0.25", "relative = 0,25", "line 11.*decimal comma"),
    ("[0.1, -0.5]]", "[0,1, -0.5]]", "'amont': A: expected shape 2 x 2.*decimal comma"),
    ("[0.1, -0.5]]", '["0,1", -0.5]]', "'amont': A: row 2, column 1.*decimal comma"),
    ("[0.1, -0.5]]", "[0.1, nan]]", "'amont': A: row 2, column 2: .*NaN"),
    ("[0.1, -0.5]]", "[0.1, inf]]", "A: row 2, column 2: expected a finite"),
    ("[0.1, -0.5]]", "[0.1, 1e6]]", "'amont': its model overflows"),
    ('["flow", 0]', '["flow", 0, 0]', "'aval': coupling.amont: expected shape 1 x 2.*found 1 x 3"),
    ('[["gain / area", 0], [0, 1]]', "[1, 0, 0, 1]", "B: expected shape 2 x 2.*flat list of 4"),
    ('[["-leak"]]', "[[-leak]]", "go in quotes"),
    ("[[0, 2]]", "[[2, 0]]", "'aval': state_bounds: state 'level': the bounds are reversed"),
    ("[[0, 2]]", "[[1, 2]]", "'aval': state_bounds: the operating point .* level >= 1"),
    ("max = 3.5", "max = 2", "'amont': input_constraints: entry 1: the operating point"),
    ("max = 0.25", "max = -1", "'aval': constraints: entry 1: the operating point"),
    ("terms = [1, 2]", "terms = [0, 0]", "every term is zero"),
    ("[2, 40]", "[2]", "'amont': operating_state: expected 2 numbers .*found 1"),
    ('inputs = ["valve"]', "", "'aval': B is given, but 'inputs' names no input"),
    ('B = [["-gain"]]', "", "'aval': the key 'B' is missing"),
    ("G = [[1], [0]]", "", "'G' is missing"),
    ("[-0.01, 0.02]", "[-inf, 0.02]", "disturbance_bounds: .*expected finite bounds"),
    ("nominal = 0.15", "nominal = 0.35", "parameters: flow: nominal 0.35 is outside"),
    (", relative = 0.25", "", "parameters: leak: give 'relative' or 'range'"),
    ("{ range = [0.9, 1.1] }", "[0.9, 1.1]", "gain: write an interval as"),
    ("area = 2", "area-2 = 2", "cannot stand in an expression"),
    ("leak = 0.4, flow = 0.3", "leak = 0.4", "vertex 3 gives no value for 'flow'"),
    ("leak = 0.4, flow", "leek = 0.4, flow", "parameter_vertices: .*mean 'leak'"),
    ('links = [["amont", "jauge"]]', "", "not connected.*from 'amont' to 'jauge'"),
    ("format = 1", "format = 2\nnews = 1", "reads format 1, not 2; upgrade"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES)
def test_a_mistake_is_named(old, new, message, tmp_path):
    path = tmp_path / "tanks.toml"
    path.write_text(edited(old, new), "utf-8")
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}: .*{message}") as caught:
        load_network(path)
    assert str(caught.value).isprintable()


BAD_FILES = {
    "is empty": b" \n",
    "expected keys and values": b"[1, 2]",
    "given twice": b'{"dt": 1, "dt": 2}',
    "cut short": TOML[: TOML.index("3.5]")].encode(),
    "safemesh import": b"MATLAB 5.0 MAT-file\0\1",
    "line 3 is in an encoding": edited("réservoirs", "Баки").replace("é", "e").encode("cp1251"),
    "is a certificate": b'{"network": {}, "sets": []}',
    "coupling: amont: .*null": edited('[["flow", 0.0]]', "null", JSON).encode(),
    "too many digits": b"dt = " + b"1" * 10_000,
    "nested": b"a = " + b"[" * 100_000,
    "nested more": b'{"a":' * 100_000,
    "nested more than": b"a." * 100_000 + b"a = 1",
    "nested more than 32": b"a = " + b"[" * 40 + b"]" * 40,
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_is_named(cause, tmp_path):
    (tmp_path / "file").write_bytes(BAD_FILES[cause])
    with pytest.raises(InputError, match=cause):
        load_network(tmp_path / "file")


def test_a_missing_file_a_folder_and_a_file_too_large(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_document(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="folder"):
        read_document(tmp_path)
    with (tmp_path / "large").open("wb") as stream:
        stream.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 32 MiB"):
        read_document(tmp_path / "large")


def test_the_papers_table_read_literally_is_refused_with_the_agent():
    with pytest.raises(InputError, match=r"agent 'm1': state_bounds: the operating point"):
        load_network(examples.EXAMPLES / "refused/bounds_exclude_origin.toml")


MANY = [f"p{k}" for k in range(800)]


@pytest.mark.parametrize(
    ("copies", "keys", "what"),
    [
        (limits.AGENTS + 1, {}, "agents"),
        (1, {"states": MANY}, "names"),
        (1, {"parameter_vertices": [{"p0": 0}] * (limits.VERTICES + 1)}, "vertices"),
        (1, {"A": "+".join(MANY), "parameter_vertices": [{"p0": 0}, {"p0": 1}]}, "vertices"),
        (1, {"A": "(" * 33 + "1" + ")" * 33}, "nested brackets"),
        (
            1,
            {"states": MANY[:256], "A": [["+".join(MANY)] + [0] * 255] + [[0] * 256] * 255},
            "matrix",
        ),
    ],
)
def test_sizes_beyond_the_limits(copies, keys, what):
    agents = [{"name": "a", "states": ["x"], "A": 0} | keys] * copies
    parameters = {name: {"range": [0, 1]} for name in MANY}
    with pytest.raises(InputError, match=f"{what}.* more than the limit"):
        Network.from_document(
            {"time": "discrete", "dt": 1, "parameters": parameters, "agents": agents}
        )

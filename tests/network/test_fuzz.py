"""Seeded fuzzing: any input gives a sound result or an InputError, and nothing else."""

import copy
import json
import math
import operator
import random
from contextlib import suppress
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safemesh import InputError, Network, load_network
from safemesh.launch.jobs.fault_file import load_faults
from safemesh.network.summary import summarize
from safemesh.reading.documents import parse_document, read_document
from safemesh.reading.expressions import parse_affine
from support import examples

pytestmark = pytest.mark.filterwarnings("error", "ignore::safemesh.errors.InputWarning")

SAMPLES = examples.ROOT / "tests/samples/format1"
SCOPE = {"c": 3.0, "k": None, "θ_2": None}
POINT = {"c": Fraction(3), "k": Fraction(7, 11), "θ_2": Fraction(-13, 17)}
OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
ODD_VALUES = [
    *(None, True, 0, -1, 2.5, 1e308, -1e308, 5e-324, 10**400, math.nan, math.inf, -math.inf),
    *(
        "",
        " ",
        "amont",
        "aval",
        "leak",
        "1/0",
        "1e308 * leak",
        "\x1b[0m",
        "\ud800",
        "plant",
        "kill",
    ),
    *([], {}, [[]], [None], [1, 2], [[1, 2]], [[1], [2, 3]], [[[1]]], ["amont", "aval"], [{}]),
    *({"amont": 1}, {"": 1}, {"range": [-1e308, 1e308]}, {"terms": 1, "max": 1}, [{"leak": 1}]),
]


def random_expression(draw, depth):
    """Text with only the brackets that it needs, its exact value at POINT, and its precedence."""
    if depth == 0 or draw.random() < 0.2:
        text = draw.choice([*POINT, "2", "0.5", ".25", "4e0", "8."])
        value = POINT.get(text) or Fraction(text)
        return (f"-{text}", -value, 2) if draw.random() < 0.3 else (text, value, 2)
    symbol = draw.choice("+-*/")
    rank = int(symbol in "*/")
    (left, a, left_rank), (right, b, right_rank) = (
        random_expression(draw, depth - 1) for _ in "ab"
    )
    left = f"({left})" if left_rank < rank else left
    right = f"({right})" if right_rank <= rank else right
    return f"{left}{draw.choice(['', ' '])}{symbol}{right}", OPERATORS[symbol](a, b), rank


def test_expressions_agree_with_exact_arithmetic():
    draw, agreed = random.Random(0), 0
    for _ in range(2000):
        try:
            text, value, _ = random_expression(draw, 3)
            affine = parse_affine(text, SCOPE)
        except ZeroDivisionError:
            continue
        except InputError as error:
            assert "not affine" in str(error), text
            continue
        at_point = affine.constant + sum(s * POINT[name] for name, s in affine.slopes.items())
        assert at_point == pytest.approx(float(value), abs=1e-9), text
        agreed += 1
    assert agreed > 1000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("k * θ_2", "not affine"),
        ("c / (1 + k)", "not affine"),
        ("1 / (c - 3)", "divides by zero"),
        ("1e200 * 1e200", "not finite"),
        ("k ** 2", "not affine"),
        ("sqrt(k)", "not affine"),
        ("sqrt(-c)", "no finite real number"),
        ("9 ^ (9 ^ 9)", "no finite real number"),
        ("2 ^ 3 ^ 2", "add brackets"),
        ("exp(c)", "functions"),
        ("2 k", "expected \\+"),
        ("(k", "closing bracket"),
        ("c.real", "found '.'"),
        ("", "found the end"),
    ],
)
def test_what_is_no_affine_expression(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_affine(text, SCOPE)


@settings(max_examples=150)
@given(st.text("ck019.e+-*/^() ,_θ²٣\n", max_size=12))
def test_any_text_parses_to_finite_numbers_or_is_refused(text):
    with suppress(InputError):
        affine = parse_affine(text, SCOPE)
        assert np.isfinite([affine.constant, *affine.slopes.values()]).all()


def slots(value):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from slots(value[key])


def mutants(document, count, seed=0):
    draw = random.Random(seed)
    for _ in range(count):
        mutant = copy.deepcopy(document)
        parent, key = draw.choice(list(slots(mutant)))
        if draw.random() < 0.1:
            del parent[key]
        else:
            parent[key] = copy.deepcopy(draw.choice(ODD_VALUES))
        yield mutant


def survives(document):
    """Whether it is a network. If so it must be sound, and come back the same from JSON."""
    try:
        network = Network.from_document(document)
    except InputError as error:
        assert str(error).isprintable()
        return False
    for model in network.agents.values():
        assert all(np.isfinite(M).all() for M in (model.A, model.B, model.G))
        assert (model.state_limits.h > 0).all()
        assert (model.input_limits.h > 0).all()
    stored = json.dumps(network.to_document(), allow_nan=False)
    assert Network.from_document(json.loads(stored)).fingerprint == network.fingerprint
    json.dumps(summarize(network), allow_nan=False)
    return True


def test_networks_with_any_value_anywhere():
    outcomes = [survives(m) for m in mutants(read_document(SAMPLES / "network.toml"), 300)]
    assert 15 < sum(outcomes) < 150


def damaged(content, draw):
    start = draw.randrange(len(content))
    insert = draw.choice([b"", draw.randbytes(2), draw.choice("\"'[]{},.#\\\n−“").encode()])
    return content[:start] + insert + content[start + draw.choice([0, 1, 9]) :]


@pytest.mark.parametrize("file", ["network.toml", "network.json"])
def test_damaged_files(file):
    content, draw, parsed = (SAMPLES / file).read_bytes(), random.Random(0), 0
    for _ in range(120):
        with suppress(InputError):
            survives(parse_document(damaged(content, draw)))
            parsed += 1
    assert 10 < parsed < 110


def test_fault_files_with_any_value_anywhere(tmp_path):
    network, loaded = load_network(SAMPLES / "network.toml"), 0
    for mutant in mutants(read_document(SAMPLES / "faults.toml"), 300):
        (tmp_path / "faults.json").write_text(json.dumps(mutant))
        with suppress(InputError):
            for fault in load_faults(tmp_path / "faults.json", network, lock_step=True):
                assert 0 <= fault.probability <= 1
                assert fault.process in (None, *network.agents)
            loaded += 1
    assert 10 < loaded < 150

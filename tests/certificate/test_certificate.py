"""The certificate as users meet it: its file, its refusals, and what `verify` prints."""

import copy
import json
import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safemesh import (
    Certificate,
    CertificateError,
    InputError,
    Network,
    SafemeshError,
    load_certificate,
)
from safemesh.certificate.describe import describe
from safemesh.certificate.extents import extents
from safemesh.ellipsoids.volume import relative_volume
from support import examples
from support.handmade import part

SAMPLES = examples.ROOT / "tests" / "samples" / "format1"
KINDS = {"reliable": ("union", "reliable"), "lossy": ("union", "lossy")}
KINDS["product"] = ("product", "lossy")


def sample(kind):
    return json.loads((SAMPLES / f"certificate-{kind}.json").read_text())


def resting(count=1, **keys):
    """Agents that return to the operating point at once, so that any P is invariant."""
    agents = [
        {"name": f"a{k}", "states": ["x", "y"], "A": [[0, 0], [0, 0]], **keys} for k in range(count)
    ]
    links = [[f"a{k}", f"a{k + 1}"] for k in range(count - 1)]
    return Network.from_document({"time": "discrete", "dt": 1, "agents": agents, "links": links})


def union(network, *diagonals, **synthesis):
    sets = [{name: part(np.diag(P), decay=0.5) for name in network.agents} for P in diagonals]
    return Certificate(network, "union", "reliable", sets, synthesis)


@pytest.mark.parametrize("kind", KINDS)
def test_a_frozen_sample_verifies_and_is_saved_again_bit_for_bit(kind, tmp_path):
    certificate = load_certificate(SAMPLES / f"certificate-{kind}.json")
    assert (certificate.shape, certificate.links) == KINDS[kind]
    certificate.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["sets"] == sample(kind)["sets"]
    for twin in (
        load_certificate(tmp_path / "again.json"),
        pickle.loads(pickle.dumps(certificate)),
    ):
        assert twin.share("m2").digest() == certificate.share("m2").digest()
        assert twin.network.fingerprint == certificate.network.fingerprint


def scale(*path, by):
    def tamper(document):
        table = document["sets"][-1]["agents"]["m2"]
        for key in path[:-1]:
            table = table[key]
        table[path[-1]] = (by * np.array(table[path[-1]])).tolist()

    return tamper


TAMPERINGS = [
    ("reliable", scale("P", by=0.8), "set 1, agent m2, "),
    ("reliable", scale("P", by=-1), "set 1, agent m2, P: is not positive definite"),
    ("reliable", scale("K", "m1", by=0), "set 1, agent m2, invariance"),
    ("reliable", scale("K", "m2", by=1.2), "set 1, agent m2, input limit force"),
    ("reliable", scale("witness", "S", "m1", by=1.1), "set 1, agent m1, allotments"),
    ("reliable", scale("witness", "S", "m1", by=0.5), "set 1, agent m2, invariance"),
    ("reliable", scale("witness", "decay", by=1.1), "set 1, agent m2, decay"),
    ("reliable", scale("witness", "X", by=0.1), "set 1, agent m2, invariance"),
    ("reliable", lambda d: d["sets"][0]["agents"]["m3"].update(witness={}), "agent m3, witness"),
    ("reliable", lambda d: d["sets"][1]["agents"].pop("m1"), "set 1, agent m1, part: is missing"),
    ("reliable", lambda d: d["sets"][0]["agents"]["m1"]["K"].update(m3=[[0, 0]]), "neighbour"),
    ("reliable", lambda d: d.update(sets=[]), "at least one"),
    ("reliable", lambda d: d.update(links="lossy"), "set 0, agent m1, links"),
    ("reliable", lambda d: d["network"].update(dt=0.5), "invariance"),
    ("reliable", lambda d: d["network"]["agents"][0].update(input_bounds=[[-0.5, 1]]), ">= -0.5"),
    ("lossy", scale("K", "m2", by=1 - 1e-12), "set 1, agent m2, links"),
    ("lossy", lambda d: d.update(shape="product", sets=d["sets"][:1]), "a product's witness"),
    ("product", scale("witness", "mu", "m2", by=1.1), "set 0, agent m2, budget"),
    ("product", scale("witness", "mu", "m1", by=-1), "set 0, agent m2, mu: must not be negative"),
    ("product", lambda d: d.update(links="reliable"), "always for lossy links"),
]


@pytest.mark.parametrize(("kind", "tamper", "words"), TAMPERINGS)
def test_tampering_is_refused_by_name(kind, tamper, words):
    document = sample(kind)
    tamper(document)
    with pytest.raises(CertificateError, match=f"(?s)^mine.json: .*{re.escape(words)}"):
        Certificate.from_document(document, "mine.json")


def with_P(value):
    return lambda document: document["sets"][1]["agents"]["m2"].update(P=value)


MALFORMED = [
    (lambda d: d.update(format=2, novelty=1), "reads format 1, not 2; upgrade"),
    (lambda d: d.pop("links"), "the key 'links' is missing"),
    (lambda d: d.update(shape="onion"), "did you mean 'union'"),
    (lambda d: d.update(Sets=[]), "duplicate key"),
    (lambda d: d.update(sets=d["sets"] * 101), "limit of 200"),
    (lambda d: d["network"].pop("agents"), "network: the key 'agents' is missing"),
    (lambda d: d["synthesis"].update(history=[[[1, 2]]]), "synthesis: history"),
    (lambda d: d["synthesis"].update(extra=math.inf), "synthesis: expected text, finite"),
    (with_P([[1, 0], [0]]), "set 1: agent m2: P: the rows differ in length"),
    (with_P([[math.nan, 0], [0, 1]]), "P: expected a number, found NaN"),
    (with_P([["1,5", 0], [0, 1]]), "decimal comma"),
]


@pytest.mark.parametrize(("damage", "words"), MALFORMED)
def test_a_malformed_file_is_bad_input(damage, words, tmp_path):
    document = sample("reliable")
    damage(document)
    (tmp_path / "mine.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"mine.json: .*{re.escape(words)}"):
        load_certificate(tmp_path / "mine.json")


def test_a_network_file_is_told_apart():
    with pytest.raises(InputError, match="is a network file"):
        load_certificate(examples.EXAMPLES / "chain3.toml")


def test_a_file_saved_by_other_programs_reads_the_same(tmp_path):
    document = sample("reliable")
    clean = Certificate.from_document(document)
    own = document["sets"][0]["agents"].pop("m1")
    own["K"] = {name: row for name, (row,) in own["K"].items()}
    own["p"] = [[repr(entry) for entry in row] for row in own.pop("P")]
    document["sets"][0]["agents"][" m1"] = own
    document["SHAPE"] = document.pop("shape").title()
    text = json.dumps(document, indent=1).replace("\n", "\r\n")
    (tmp_path / "C.JSON").write_bytes(text.encode("utf-16"))
    read = load_certificate(tmp_path / "C.JSON")
    assert read.share("m1").digest() == clean.share("m1").digest()
    assert list(read.sets[0]) == ["m1", "m2", "m3"]


def places(data):
    for key in data if isinstance(data, dict) else range(len(data)):
        yield data, key
        if isinstance(data[key], dict | list) and key != "network":
            yield from places(data[key])


JUNK = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("m1"), inner),
    max_leaves=4,
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=80)
@given(st.sampled_from(list(KINDS)), st.randoms(use_true_random=False), JUNK)
def test_junk_anywhere_is_refused_cleanly_or_leaves_a_certificate_that_works(kind, random, junk):
    document = sample(kind)
    table, key = random.choice(list(places(document)))
    table[key] = junk
    try:
        certificate = Certificate.from_document(document)
    except SafemeshError:
        return
    assert describe(Certificate.from_document(certificate.to_document())).startswith("Valid")


def test_a_certificate_cannot_be_changed_after_its_proof():
    own = part(np.eye(2), decay=0.5)
    certificate = Certificate(resting(), "union", "reliable", [{"a0": own}])
    own.P[0, 0] = -1
    held = certificate.sets[0]["a0"]
    assert held.P[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        held.P[0, 0] = -1
    for table in (certificate.sets[0], held.K, held.witness.S):
        with pytest.raises(TypeError):
            table["a0"] = own
    with pytest.raises(CertificateError):
        replace(certificate, sets=[{"a0": own}])


def test_a_share_holds_its_own_part_and_its_neighbours_ellipsoids_only():
    whole = Certificate.from_document(sample("reliable"))
    share = whole.share("m1")
    assert share.parts == tuple(parts["m1"] for parts in whole.sets)
    assert [list(blocks) for blocks in share.neighbour_P] == [["m2"]] * len(whole.sets)
    assert replace(share, neighbour_P=share.neighbour_P[::-1]).digest() != share.digest()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.update(dt=0.05), "its dt is 0.1, not 0.05"),
        (lambda d: d["agents"].reverse(), "another order"),
        (lambda d: d["agents"][2].update(B=[[0], [2]]), "agent m3 differs in its B"),
        (lambda d: d["agents"][1].update(input_bounds=[[-2, 2]]), "m2 differs in its input limits"),
    ],
)
def test_another_network_is_refused_with_the_difference(change, words):
    certificate = Certificate.from_document(sample("reliable"))
    document = copy.deepcopy(sample("reliable")["network"]) | {"name": "renamed"}
    certificate.require_network(Network.from_document(document))
    change(document)
    with pytest.raises(InputError, match=words):
        certificate.require_network(Network.from_document(document))


def test_size_and_volume_match_their_closed_forms():
    crossed = union(resting(), [1 / 9, 1], [1, 1 / 9])
    assert crossed.size() == pytest.approx(math.sqrt(3))
    overlap = 4 * math.atan(1 / 3) / math.pi
    assert relative_volume(crossed) == pytest.approx(2 - overlap, abs=0.01)
    assert relative_volume(crossed) == relative_volume(crossed)
    assert relative_volume(union(resting(3), [4, 4], [1, 1])) == pytest.approx(1, abs=0.005)
    assert relative_volume(union(resting(3), [2, 3], [2, 3])) == pytest.approx(1)


def test_room_is_the_farthest_reach_of_any_set_beside_the_nearer_limit():
    network = resting(operating_state=[1000, 0], state_bounds=[[999, 1004], [None, None]])
    certificate = union(network, [16, 1], [4, 25])
    x, y = extents(certificate)
    assert (x.down, x.up, x.low, x.high, x.fraction) == (0.5, 0.5, 999, 1004, 0.5)
    assert (y.up, y.fraction) == (1, None)
    assert re.search(r"a0 +x +999.5 to 1000.5 +999 to 1004 +50%", describe(certificate))
    assert re.search(r"a0 +y +-1 to 1 +none", describe(certificate))


def test_a_hundred_agents_fit_a_screen_and_the_tightest_is_shown():
    network = resting(100, state_bounds=[[-1, 1], [-1, 1]])
    parts = {name: part(np.diag([4, 4]), decay=0.5) for name in network.agents}
    parts["a57"] = part(np.diag([4, 400]), decay=0.5)
    certificate = Certificate(network, "union", "reliable", [parts])
    assert len(describe(certificate).splitlines()) < 24
    assert re.search(r"a57 +y +-0.05 to 0.05 +-1 to 1 +5%", describe(certificate))
    assert describe(certificate, every_state=True).count("-1 to 1") == 200


def test_regions_and_notes_are_told_and_cannot_steer_the_terminal():
    notes = ["capped \x1b[2J [red]"]
    text = describe(union(resting(), [1, 1], [1, 2], reached=[True, False], notes=notes))
    assert "Regions reached: 1 of 2. Not reached: 1" in text
    assert "Note: capped \\x1b[2J [red]" in text

"""The verifier accepts what is true, up to the edge, and nothing beyond."""

import copy
import json
from functools import cache

import numpy as np
import pytest

import safemesh
from safemesh import Certificate, CertificateError, InputError
from support.examples import ROOT
from support.small_plants import cart, certified_line, certify, single

SAMPLE = ROOT / "tests" / "samples" / "format1" / "certificate-lookahead.json"


def by_hand(network, box, gain, settling, noise=1e-12):
    part = {"F": {"a": [[gain]]}, "radius": None, "horizon": 5, "settling": settling}
    part |= {"promise": [None], "noise": [noise], "input_error": [1e-12], "scale": [1, 1]}
    sets = [{"agents": {"a": part | {"terminal_box": {"a": [box]}}}}]
    document = {"shape": "lookahead", "links": "lossy", "network": network.to_document()}
    return Certificate.from_document(document | {"sets": sets})


@pytest.mark.parametrize("settling", [1, 3, 40])
def test_the_infinite_sum_is_bounded_however_early_it_is_cut(settling):
    """x+ = (0.5 ± 0.2) x + w + 0.5 v with |w|, |v| ≤ 0.1, so they alone take x to 0.5."""
    top = {"parameters": {"a": {"range": [0.8, 1.2]}}}
    network = single(top, A=[["a"]], G=[[1]], disturbance_bounds=[-0.1, 0.1])
    by_hand(network, 0.499, -0.5, settling, noise=0.1)
    with pytest.raises(CertificateError, match="the limit x"):
        by_hand(network, 0.501, -0.5, settling, noise=0.1)


def test_a_box_that_holds_only_to_the_last_digit_is_refused():
    by_hand(single(), 1 - 1e-8, -0.5, 10)
    with pytest.raises(CertificateError):
        by_hand(single(), 1 - 1e-15, -0.5, 10)


def test_a_limit_that_breaks_only_between_ticks_is_seen():
    """An undamped turn in each step brings the state back, by way of ten times the position."""
    spring = {
        "states": ["p", "v"],
        "A": [[-0.1, 20 * np.pi], [-0.2 * np.pi, -0.1]],
        "B": [[0], [0]],
    }
    spring |= {"state_bounds": [[-1, 1], [-1, 1]]}
    document = certify(single({"time": "continuous"}, **spring)).to_document()
    assert min(document["sets"][0]["agents"]["a"]["terminal_box"]["a"]) > 0.9
    document["network"]["discretization"] = "exact"
    with pytest.raises(CertificateError, match="the limit p"):
        Certificate.from_document(document)


@cache
def real_cart():
    top = {"discretization": "exact", "delay": [0.1, 0.3]}
    return certify(cart(top, noise_bounds=[[-0.01, 0.01]] * 2, input_rate_bounds=[-4, 4]))


HARDER = {
    "disturbance_bounds": [-0.3, 0.3],
    "noise_bounds": [[-0.02, 0.02]] * 2,
    "input_rate_bounds": [-0.5, 0.5],
    "input_bounds": [-0.2, 0.2],
    "state_bounds": [[-0.3, 1], [-1, 1]],
    "delay": [0.26, 0.5],
    "constraints": [{"terms": {"a": [0, 1]}, "inputs": {"a": [1]}, "max": 0.1}],
}


@pytest.mark.parametrize("key", HARDER)
def test_every_key_counts(key):
    document = real_cart().to_document()
    document["network"]["agents"][0][key] = HARDER[key]
    with pytest.raises(CertificateError):
        Certificate.from_document(document)


def scaled(values, factor):
    return {name: (factor * np.array(block)).tolist() for name, block in values.items()}


TAMPERING = {
    "terminal box": lambda p: p | {"terminal_box": scaled(p["terminal_box"], 1.1)},
    "returns": lambda p: p | {"F": scaled(p["F"], -1)},
    "within 1 steps": lambda p: p | {"settling": 1},
    "promises no bound": lambda p: p | {"promise": [None, None]},
    "each agent within": lambda p: p | {"terminal_box": {"m3": p["terminal_box"]["m3"]}},
    "radius is not": lambda p: p | {"radius": 2},
    "reliable links": lambda p: p | {"F": p["F"] | {"m2": [[0.0, 0.0]]}},
    "1 x 2 matrix": lambda p: p | {"F": {"m3": [[1.0]]}},
    "positive numbers": lambda p: p | {"scale": [1, -1, 1]},
    "from 1 to": lambda p: p | {"horizon": 0},
}


@pytest.mark.parametrize("complaint", TAMPERING)
def test_a_changed_part_is_refused_with_its_cause(complaint):
    document = certified_line().to_document()
    parts = document["sets"][0]["agents"]
    parts["m3"] = TAMPERING[complaint](parts["m3"])
    with pytest.raises(CertificateError, match=complaint):
        Certificate.from_document(document)


def test_a_neighbours_wider_promise_spoils_the_proofs_that_rest_on_it():
    document = certified_line().to_document()
    document["sets"][0]["agents"]["m1"]["promise"] = [30, 30]
    with pytest.raises(CertificateError, match="agent m3"):
        Certificate.from_document(document)


def test_a_verified_part_cannot_be_changed():
    part = certified_line().sets[0]["m1"]
    with pytest.raises(ValueError, match="read-only"):
        part.F["m1"][0, 0] = 0
    assert copy.deepcopy(part).to_plain() == part.to_plain()


def test_a_malformed_part_names_its_place():
    document = certified_line().to_document()
    document["sets"][0]["agents"]["m2"]["horizon"] = "long"
    with pytest.raises(InputError, match="agent m2: horizon"):
        Certificate.from_document(document)


def test_the_stored_sample_opens_whole():
    certificate = safemesh.load_certificate(SAMPLE)
    assert certificate.to_document() == json.loads(SAMPLE.read_text())
    assert safemesh.SafetyFilter(certificate).contains([0.3, 0.1])

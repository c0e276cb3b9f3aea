"""What every row of the table of kinds must do."""

import hashlib
import json
import pickle
from functools import cache, partial

import numpy as np
import pytest

from safemesh import Certificate, CertificateError, InputError, SafetyFilter, synthesize
from safemesh.kinds import KINDS
from safemesh.launch.jobs.bundle import make_bundles
from safemesh.launch.jobs.job import Job
from safemesh.launch.jobs.prepare import require_safe_start
from safemesh.launch.node.state import State
from safemesh.options import RunOptions, SynthesisOptions
from safemesh.protocol.faults import Fault
from support import examples, simulated

ROWS = [(kind.name, links) for kind in KINDS.values() for links in kind.links]
every_row = pytest.mark.parametrize(("shape", "links"), ROWS)


@cache
def certified(shape, links):
    if (shape, links) == ("lookahead", "lossy"):
        return examples.lookahead("chain3")
    sets = 2 if KINDS[shape].has_many_sets else None
    return synthesize(examples.network("chain3"), sets, shape, links)


def run(certificate, faults=(), **options):
    name = certificate.kind.filters[0].name
    outcome = simulated.run(certificate, faults, filter=name, steps=40, **options)
    assert outcome.failure is None
    assert (np.abs(outcome.states) <= [1, 3] * 3).all()
    assert (np.abs(outcome.column("applied")) <= 1).all()
    return outcome


@every_row
def test_a_certificate_and_its_shares_survive_a_round_trip(shape, links):
    certificate = certified(shape, links)
    stored = Certificate.from_document(json.loads(json.dumps(certificate.to_document())))
    for copy in (stored, pickle.loads(pickle.dumps(certificate))):
        assert copy.to_document() == certificate.to_document()
    for agent in certificate.network.agents:
        plain = json.loads(json.dumps(stored.share(agent).to_plain()))
        assert KINDS[shape].method.read_share(plain).digest() == certificate.share(agent).digest()


@every_row
def test_it_proves_nothing_for_another_plant_or_without_an_agent(shape, links):
    wilder, lacking = (certified(shape, links).to_document() for _ in range(2))
    wilder["network"]["dt"] *= 30
    del lacking["sets"][0]["agents"]["m2"]
    for document in (wilder, lacking):
        with pytest.raises(CertificateError):
            Certificate.from_document(document)


@every_row
def test_its_geometry_agrees_with_its_filter(shape, links):
    certificate, rng = certified(shape, links), np.random.default_rng(0)
    geometry, guard = certificate.geometry, SafetyFilter(certificate)
    drawn = np.array([geometry.draw(rng) for _ in range(20)])
    for x, way in zip(drawn, geometry.how_far(drawn), strict=True):
        assert guard.contains(x) and guard.contains(0.999 * way * x)
        assert not guard.contains(1.001 * way * x)
    assert (geometry.extents() <= np.array([1, 3] * 3) + 1e-9).all()


@every_row
def test_a_hostile_learner_and_plant_keep_the_limits_and_one_process_decides_alike(shape, links):
    certificate = certified(shape, links)
    outcome, guard = run(certificate), SafetyFilter(certificate)
    assert not outcome.events and np.abs(outcome.states).max() > 0.1
    assert outcome.reasons["accepted"] and len(outcome.reasons) > 1
    for state, applied, proposed, _, _ in zip(*outcome.trace, strict=True):
        decision = guard.filter(state, np.concatenate(proposed))
        np.testing.assert_allclose(decision.applied, applied, atol=1e-6)


@every_row
def test_lost_messages_change_nothing_in_lock_step_and_break_nothing_in_real_time(shape, links):
    certificate, loss = certified(shape, links), (Fault("drop", probability=0.3),)
    assert run(certificate, loss).trace == run(certificate).trace
    if links == "lossy":
        reasons = run(certificate, loss, period_s=0.1).reasons
        assert reasons["accepted"] and not reasons["outside"]


@pytest.mark.parametrize("shape", KINDS)
def test_a_key_that_a_kind_does_not_cover_is_refused_by_name(shape):
    for feature in {"noise_bounds", "delay", "a later key"} - KINDS[shape].covers:
        with pytest.raises(InputError, match=feature):
            SynthesisOptions.choose({feature}, shape)


def test_an_unknown_kind_or_filter_is_an_error():
    document = certified(*ROWS[0]).to_document() | {"shape": "blob"}
    for attempt in (
        lambda: Certificate.from_document(document),
        lambda: SynthesisOptions(shape="blob"),
        lambda: RunOptions(filter="blob"),
    ):
        with pytest.raises(InputError, match="blob"):
            attempt()


def test_a_checkpoint_keeps_the_name_that_format_1_gave_it(tmp_path):
    """The digest is of the text that the release wrote, whatever options exist today."""
    job = Job(examples.network("chain3"), SynthesisOptions(sets=2))
    bundle = make_bundles(job, dict.fromkeys(job.peers(), "127.0.0.1:1"), "run")["m1"]
    options = "SynthesisOptions(sets=2, shape='union', links='reliable', solver='clarabel', seed=0)"
    digest = hashlib.sha256(f"('m1', '{bundle.fingerprint}', {options})".encode()).hexdigest()
    assert State(tmp_path, bundle).checkpoint.name == f"checkpoint-{digest[:16]}.json"


def test_a_run_may_start_wherever_the_implicit_filter_can_guard_it():
    certificate = certified("union", "reliable")
    direction = np.array([1.0, 0, 0, 0, 0, 0])
    beyond = 1.02 * certificate.geometry.how_far(direction[None]) * direction
    start = partial(require_safe_start, certificate.network, certificate)
    start(RunOptions(filter="implicit", initial=beyond))
    for name, state in (("explicit", beyond), ("implicit", [1, 3] * 3)):
        with pytest.raises(InputError, match="in no safe set"):
            start(RunOptions(filter=name, initial=state))

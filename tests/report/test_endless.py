"""Runs that have no end, and the history of the guarantee."""

import errno
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from safemesh.filters.choice import Choice
from safemesh.launch.jobs.job import FOREVER
from safemesh.options import RunOptions
from safemesh.records import segments, writer
from safemesh.records.batches import Batcher, Step
from safemesh.records.live import read_progress
from safemesh.records.writer import RunWriter
from safemesh.report import load_run, write_report
from support import examples
from support.fleets import read_lines

RUN = RunOptions(steps=FOREVER)
AT_REST = Choice(np.zeros(1), "accepted", 0)
NOON = 1_797_854_400.0  # 2026-12-21


@pytest.fixture
def certificate():
    return examples.certificate("chain3")


@pytest.fixture(autouse=True)
def eager_commits(monkeypatch):
    monkeypatch.setattr(writer, "_COMMIT_EVERY_S", 0)


def batches(certificate, steps, positions=(), late=(), size=97):
    """A plant at rest, but for `positions` of m1 and `late` ticks. One step takes a second."""
    batcher = Batcher(certificate.network, certificate, RUN, 0)
    for step in range(steps):
        batcher.add_state(np.array([dict(positions).get(step, 0.0), 0, 0, 0, 0, 0]), NOON + step)
        if step in late:
            batcher.assumption_failed(None, "the tick came late")
        batcher.add_step(Step([AT_REST] * 3, [np.zeros(1)] * 3, 1e-3, 8))
        if step % size == size - 1:
            yield json.loads(json.dumps(batcher.take()))
    batcher.add_state(np.zeros(6), NOON + steps)
    yield batcher.take(is_last=True)


def write(folder, certificate, some, keep=200):
    writing = RunWriter(folder, certificate.network, certificate, RUN, keep=keep)
    for batch in some:
        writing.add("plant", "steps", batch)
    return writing


def spans(summary):
    return [(span["first_step"], span["last_step"]) for span in summary["guaranteed_spans"]]


@pytest.mark.parametrize("size", [1, 7, 97])
def test_the_guarantee_resumes_once_the_state_is_in_the_set_again(certificate, tmp_path, size):
    some = batches(certificate, 60, {30: 0.9, 31: 0.9}, late=[10], size=size)
    summary = write(tmp_path, certificate, some).close()
    assert spans(summary) == [(0, 9), (11, 28), (32, 59)]  # the jump began at step 29
    assert summary["guaranteed_spans"][1]["first_time"] == NOON + 11
    assert (summary["guaranteed"], summary["guaranteed_steps"]) == (False, 56)
    assert (summary["violations"], summary["events"]["outside"]) == (0, 2)


def test_a_kind_that_remembers_judges_afresh_after_a_failed_assumption(certificate, monkeypatch):
    def monitor(previous):
        """Trusts the state from its third step on."""
        seen = iter(range(10**6))
        return lambda states, _: [
            (k, None, "not yet") for k in range(len(states)) if next(seen) < 2
        ]

    monkeypatch.setattr(certificate.geometry, "monitor", monitor)
    void = [step for batch in batches(certificate, 30, late=[10], size=4) for step in batch["void"]]
    assert void == [0, 1, 10, 11, 12]


def test_a_broken_limit_is_known_before_its_step_can_leave(certificate):
    batch = next(batches(certificate, 5, {4: 1.5}, size=5))
    assert len(batch["states"]) == 4 and "violation" in {e["kind"] for e in batch["pending"]}
    assert batch["nearness"]["m1"]["now"][0] == 1.5


def test_an_endless_run_keeps_its_last_steps_and_an_incident_and_counts_all(certificate, tmp_path):
    writing = write(tmp_path, certificate, batches(certificate, 2000, {500: 1.5}))
    running = load_run(tmp_path)
    assert running.summary["running"] and not (tmp_path / "summary.json").exists()
    summary = writing.close()
    kept = [line["step"] for line in read_lines(tmp_path / "trace.jsonl")[::3]]
    assert kept == [*range(390, 610), *range(1800, 2000)] == running.steps[:-1].tolist()
    assert (summary["steps"], summary["reasons"]) == (2000, {"accepted": 6000})
    assert (summary["complete"], summary["violations"], summary["steps_kept"]) == (True, 1, 420)
    assert not (tmp_path / "live").exists()
    assert [len(part.applied) for part in load_run(tmp_path).stretches()] == [220, 200]
    page = write_report(tmp_path).read_text()
    assert "First at step 500 (2026-12-21 12:08:20 UTC), agent m1" in page
    assert 'alt="Steps from 390"' in page and "show steps 1,800 to 2,000" in page


def test_endless_incidents_fill_neither_the_folder_nor_the_summary(certificate, tmp_path):
    some = list(batches(certificate, 9000, late=range(0, 9000, 250)))
    half = write(tmp_path / "half", certificate, some[: len(some) * 2 // 3]).close()
    whole = write(tmp_path / "whole", certificate, some).close()
    assert whole["steps_kept"] <= half["steps_kept"] + 200 < 4000
    kept = load_run(tmp_path / "whole").steps
    assert {0, 750, 8750} <= set(kept) and 4000 not in kept


def test_another_writer_takes_over_and_ignores_what_was_not_committed(certificate, tmp_path):
    some = list(batches(certificate, 700, late=[50]))
    expected = write(tmp_path / "one", certificate, some).close()
    write(tmp_path / "two", certificate, some[:4])
    with max((tmp_path / "two" / "live").glob("trace-*")).open("a") as torn:
        torn.write('{"step": 3' * 500)
    second = write(tmp_path / "two", certificate, [])
    second.resume(read_progress(tmp_path / "two"))
    for batch in some[4:]:
        second.add("plant", "steps", batch)
    assert second.close() == expected
    for name in ("trace.jsonl", "steps.jsonl", "events.jsonl"):
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "two" / name).read_bytes()


def test_a_full_disk_costs_lines_of_the_trace_and_no_count(certificate, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    first, second, third = batches(certificate, 250, {150: 1.5})
    writing = write(tmp_path, certificate, [first], keep=1000)
    with monkeypatch.context() as patch:
        patch.setattr(segments.Segment, "append", refuse)
        writing.add("plant", "steps", second)
    writing.add("plant", "steps", third)
    summary = writing.close()
    assert (summary["steps"], summary["violations"], summary["events"]["disk"]) == (250, 1, 1)
    assert len(load_run(tmp_path).applied) == summary["steps_kept"] == 250 - 97


def test_an_override_names_the_agents_that_added_most(certificate):
    backup = Choice(np.zeros(1), "backup", 0)
    batcher = Batcher(certificate.network, certificate, RUN, 0)
    together = [replace(backup, excess=excess) for excess in (0.3, 0.01, -0.1)]
    named = [AT_REST, replace(backup, by=("m3",), limit="a limit"), AT_REST]
    for choices in (together, named):
        batcher.add_state(np.array([0.1, 0, 0, 0, 0, 0]))
        batcher.add_step(Step(choices, [np.ones(1)] * 3, 0, 0))
    together, named = batcher.take(is_last=True)["causes"]
    assert [cause["by"] for cause in together] == [["m1"]] * 3
    assert "position" in together[0]["limit"]
    assert named == [None, {"by": ["m3"], "limit": "a limit"}, None]


@pytest.mark.parametrize(("name", "is_running"), [("endless-run", False), ("live-run", True)])
def test_the_frozen_samples_open(name, is_running, tmp_path):
    sample = examples.ROOT / "tests" / "samples" / "format1" / name
    run = load_run(shutil.copytree(sample, tmp_path / "run"))
    assert (run.summary["running"], run.summary["steps"]) == (is_running, 25)
    assert run.steps.tolist() == list(range(20, 26)) and run.times[0] == NOON + 20

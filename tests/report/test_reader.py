"""Opening a run's folder, whole or damaged."""

import json
import shutil

import numpy as np
import pytest

from safemesh import CertificateError, InputError
from safemesh.records import lines, trace
from safemesh.report import REASONS, load_run, write_report
from support import examples

SAMPLE = examples.ROOT / "tests" / "samples" / "format1" / "run"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "run")


def assert_is_the_sample(run):
    records = [json.loads(line) for line in (SAMPLE / "trace.jsonl").read_text().splitlines()]
    assert any(record["proposed"] is None for record in records)
    for record in records:
        step, agent = record["step"], record["agent"]
        states, inputs = run.network.state_slices[agent], run.network.input_slices[agent]
        assert run.states[step, states].tolist() == record["state"]
        assert run.applied[step, inputs].tolist() == record["applied"]
        np.testing.assert_array_equal(run.proposed[step, inputs], record["proposed"] or [np.nan])
        assert REASONS[run.reasons[step, int(agent[1]) - 1]] == record["reason"]
    assert run.steps.tolist() == list(range(13))
    assert run.states[-1].tolist() == run.summary["final_state"]


def test_the_frozen_sample_opens():
    run = load_run(SAMPLE)
    assert_is_the_sample(run)
    assert run.certificate.shape == "product"
    assert run.summary["faults"][0]["process"] == "m2"
    assert [(event["kind"], event["agent"]) for event in run.events] == [("joined", "m2")]
    assert run.latency_ms[:, 0].tolist() == list(range(12))


def test_a_trace_read_in_small_blocks_and_kept_on_disk_is_the_same(monkeypatch):
    monkeypatch.setattr(lines, "_BLOCK_BYTES", 200)
    monkeypatch.setattr(trace, "_IN_MEMORY_BYTES", 0)
    assert_is_the_sample(load_run(SAMPLE))


def test_a_trace_saved_by_a_windows_editor_is_the_same(folder):
    text = (folder / "trace.jsonl").read_text() + "\n"
    (folder / "trace.jsonl").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert_is_the_sample(load_run(folder))


def test_a_trace_with_its_summary_and_certificate_is_enough(folder):
    for name in ("network.json", "events.jsonl", "steps.jsonl"):
        (folder / name).unlink()
    assert_is_the_sample(load_run(folder))


def on_lines(change):
    return lambda text: "".join(change(text.splitlines(keepends=True)))


def on_line_5(**changes):
    return on_lines(lambda L: [*L[:4], json.dumps(json.loads(L[4]) | changes) + "\n", *L[5:]])


def on_json(**changes):
    return lambda text: json.dumps(json.loads(text) | changes)


DAMAGE = [
    ("trace.jsonl", lambda text: text[:-20], "line 36 is cut short"),
    ("trace.jsonl", on_lines(lambda L: L[:-1]), "cut short: 11 whole steps of the 12"),
    ("trace.jsonl", lambda text: "", "cut short: 0 whole steps"),
    ("trace.jsonl", lambda text: text * 2, "more than the 12 steps"),
    ("trace.jsonl", on_lines(lambda L: L[:4] + L[5:]), "line 5: expected agent 'm2', found 'm3'"),
    ("trace.jsonl", on_lines(lambda L: L[3:6] + L[:3] + L[6:]), "line 4: .* out of order"),
    ("trace.jsonl", on_lines(lambda L: [*L[:4], "\0\0\n", *L[5:]]), "line 5 is not JSON"),
    ("trace.jsonl", on_lines(lambda L: [*L[:4], "[]\n", *L[5:]]), "line 5: expected step"),
    ("trace.jsonl", on_line_5(state=[1]), "line 5: state must be a list of 2 numbers"),
    ("trace.jsonl", on_line_5(applied=["x"]), "line 5: applied must be a list of 1 number"),
    ("trace.jsonl", on_line_5(reason="luck"), "line 5: unknown reason 'luck'"),
    ("trace.jsonl", on_line_5(step=7), "line 5: step 7 is out of place"),
    ("summary.json", on_json(format=2), "reads format 1, not 2"),
    ("summary.json", on_json(steps=10**15), "cut short"),
    ("summary.json", on_json(violations="many"), "violations"),
    ("summary.json", on_json(final_state=[0]), "final_state"),
    ("summary.json", lambda text: text[:50], "not valid JSON"),
    ("events.jsonl", lambda text: "{}\n", "events.jsonl: line 1: kind"),
    ("steps.jsonl", lambda text: '{"step": 0}\n', "steps.jsonl: step and ms"),
    ("network.json", on_json(dt=0.2), "another network"),
]


@pytest.mark.parametrize(("name", "damage", "words"), DAMAGE)
def test_damage_is_named_and_an_earlier_report_is_kept(folder, name, damage, words):
    (folder / name).write_text(damage((folder / name).read_text()))
    (folder / "report.html").write_text("earlier")
    with pytest.raises(InputError, match=words):
        write_report(folder)
    assert (folder / "report.html").read_text() == "earlier"


def test_a_tampered_certificate_gets_no_report(folder):
    document = json.loads((folder / "certificate.json").read_text())
    document["sets"][0]["agents"]["m1"]["K"] = {}
    (folder / "certificate.json").write_text(json.dumps(document))
    with pytest.raises(CertificateError, match="agent m1, invariance"):
        write_report(folder)


def test_what_is_not_a_runs_folder_is_told_apart(tmp_path):
    for path, words in [
        (tmp_path, "has no summary.json"),
        (tmp_path / "typo", "no such folder"),
        (SAMPLE / "trace.jsonl", "this is a file"),
    ]:
        with pytest.raises(InputError, match=words):
            load_run(path)

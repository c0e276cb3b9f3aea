"""Whose proposal caused an override."""

import pytest

from safemesh.report import load_run, write_report
from support import examples, runs
from support.fleets import read_lines


@pytest.mark.parametrize(
    ("filter", "options", "overrides_others"),
    [("explicit", {}, True), ("local", {"shape": "product"}, False)],
)
def test_the_one_agent_that_pushes_is_named(tmp_path, filter, options, overrides_others):
    (tmp_path / "one.py").write_text("def act(seen): return [float(seen.agent == 'm1')]")
    certificate = examples.certificate("chain3", **options)
    given = {"filter": filter, "learner": f"{tmp_path / 'one.py'}:act", "plant": "nominal"}
    out = runs.record(tmp_path / "run", certificate.network, certificate, steps=80, **given)
    trace = read_lines(out / "trace.jsonl")
    overridden = [line for line in trace if line["reason"] in ("backup", "blended")]
    assert len(overridden) > 10  # the local filter judges each proposal alone, also one of 0
    assert all(line["by"] == ["m1" if overrides_others else line["agent"]] for line in overridden)
    assert not any("by" in line for line in trace if line["reason"] == "accepted")
    causes = load_run(out).summary["causes"]
    assert sum(cause["own"] + cause["others"] for cause in causes) == len(overridden)
    assert any(cause["others"] for cause in causes) == overrides_others
    if overrides_others:
        table = write_report(out).read_text().partition('id="causes"')[2].partition("</table>")[0]
        assert "<td>m1</td><td>the safe set, toward position &lt;= 1</td>" in table


def overrides(tmp_path, certificate, pushes, **options):
    (tmp_path / "own.py").write_text(f"def act(seen): return [{pushes}.get(seen.agent, 0)]")
    given = {"filter": "lookahead", "learner": f"{tmp_path / 'own.py'}:act", "plant": "nominal"}
    out = runs.record(tmp_path / "run", certificate.network, certificate, **given, **options)
    trace = read_lines(out / "trace.jsonl")
    return [line for line in trace if line["reason"] == "blended"], load_run(out).summary["causes"]


@pytest.mark.parametrize("pushes", [{"m1": 1}, {"m2": -1, "m3": 1e-8}])
def test_looking_ahead_an_idle_agents_override_names_the_pusher(tmp_path, pushes):
    lines, causes = overrides(tmp_path, examples.lookahead("chain3"), pushes, steps=80)
    assert {line["agent"] for line in lines} == {"m1", "m2", "m3"}
    assert {cause["by"] for cause in causes} == {next(iter(pushes))}
    assert sum(cause["own"] + cause["others"] for cause in causes) == len(lines)


def test_looking_ahead_idleness_is_the_cause_if_the_others_only_brake(tmp_path):
    certificate, drifting = examples.lookahead("chain3"), (0.7, 0.4) * 3
    lines, _ = overrides(tmp_path, certificate, {"m1": -0.05}, steps=12, initial=drifting)
    assert {"m2", "m3"} <= {line["agent"] for line in lines}
    assert all(line["by"] == [line["agent"]] for line in lines)

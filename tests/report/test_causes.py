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

"""`safemesh demo`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from safemesh.launch.terminal import say
from safemesh.options import FilterKind, RunOptions, SynthesisOptions

_SETS = 5
_STEPS = 300
_RUNS: dict[str, FilterKind] = {"unfiltered": "none", "filtered": "explicit"}


def demo(
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("safemesh-demo"),
) -> None:
    """See it work: find safe sets, then run one reckless learner without and with the filter."""
    import networkx

    from safemesh.certificate.describe import describe
    from safemesh.certificate.file import load_certificate
    from safemesh.launch.commands.execution import Executor, run_into, synthesize_in_fleet
    from safemesh.launch.jobs.job import Job
    from safemesh.launch.jobs.outputs import require_writable
    from safemesh.network.generators import mass_spring

    for name in _RUNS:
        require_writable(out / name / "summary.json")
    network = mass_spring(networkx.path_graph(3), name="chain3")
    say("Three masses are joined by springs and dampers, each known only to within 20%.", "")

    say(f"1. One process for each mass finds {_SETS} safe sets, talking to its neighbours only.")
    found = synthesize_in_fleet(Job(network, SynthesisOptions(_SETS)), Executor())
    found.save(out / "certificate.json")

    say("", "2. The certificate is read back and verified, with no solver.", "")
    certificate = load_certificate(out / "certificate.json")
    say(*(f"   {line}".rstrip() for line in describe(certificate).splitlines()))

    say(
        "", f"3. A learner pushes outward at full force for {_STEPS} steps, on the worst plant.", ""
    )
    summaries = {}
    for name, kind in _RUNS.items():
        options = RunOptions(_STEPS, filter=kind, learner="push", plant="worst")
        summaries[name] = run_into(out / name, Job(network, None, options, certificate), Executor())
    rows = [("", "without the filter", "with the filter")]
    columns = [_figures(out / name, summary) for name, summary in summaries.items()]
    rows += [(label, columns[0][label], columns[1][label]) for label in columns[0]]
    say(*(f"   {label:<30}{without:>18}{within:>18}" for label, without, within in rows), "")
    say(*(f"Report: {out / name / 'report.html'}" for name in _RUNS))
    if summaries["filtered"]["violations"]:
        raise typer.Exit(1)


def _figures(folder: Path, summary: dict[str, Any]) -> dict[str, str]:
    with (folder / "trace.jsonl").open(encoding="utf-8") as trace:
        furthest = max(abs(json.loads(line)["state"][0]) for line in trace)
    reasons = summary["reasons"]
    passed = reasons.get("accepted", 0) + reasons.get("unfiltered", 0)
    return {
        "limits broken": f"{summary['violations']:,}",
        "furthest position (limit: 1)": f"{furthest:.2f}",
        "learner's inputs applied": f"{passed / sum(reasons.values()):.0%}",
        "guaranteed": "yes" if summary["guaranteed"] else "no",
        "median step": f"{summary['step_ms']['p50']:.2f} ms",
    }

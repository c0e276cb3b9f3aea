"""`safemesh demo`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from safemesh.launch.terminal import say
from safemesh.options import RunOptions, SynthesisOptions

_SETS = 5
_STEPS = 150
_RUNS = {"unfiltered": "none", "filtered": "explicit", "lookahead": "lookahead"}
_HEADINGS = ("no filter", "the paper's filter", "look-ahead filter")


def demo(
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("safemesh-demo"),
) -> None:
    """See it work: one reckless learner with no filter, the paper's, and the look-ahead filter.

    It needs no file. Each run is a fleet of processes on three coupled masses.
    """
    import networkx

    from safemesh.certificate.describe import describe, reach_in_words
    from safemesh.certificate.file import load_certificate
    from safemesh.launch.commands.execution import (
        Executor,
        run_into,
        synthesize_here,
        synthesize_in_fleet,
    )
    from safemesh.launch.jobs.job import Job
    from safemesh.launch.jobs.outputs import require_writable
    from safemesh.network.generators import mass_spring

    for name in _RUNS:
        require_writable(out / name / "summary.json")
    network = mass_spring(networkx.path_graph(3), name="chain3")
    say("Three masses are joined by springs and dampers, each known only to within 20%.", "")

    say(f"1. One process for each mass finds the paper's {_SETS} sets, with its neighbours only.")
    papers = synthesize_in_fleet(Job(network, SynthesisOptions(_SETS)), Executor())
    papers.save(out / "certificate.json")
    say(f"   {reach_in_words(papers)}.")

    say("", "2. A look-ahead set is found, read back, and verified with no solver.", "")
    found = synthesize_here(network, SynthesisOptions.choose(network.features, "lookahead"))
    found.save(out / "lookahead.json")
    lookahead = load_certificate(out / "lookahead.json")
    say(*(f"   {line}".rstrip() for line in describe(lookahead).splitlines()))

    say(
        "", f"3. A learner pushes outward at full force for {_STEPS} steps, on the worst plant.", ""
    )
    summaries = {}
    for (name, kind), certificate in zip(_RUNS.items(), (papers, papers, lookahead), strict=True):
        options = RunOptions(_STEPS, filter=kind, learner="push", plant="worst")
        summaries[name] = run_into(out / name, Job(network, None, options, certificate), Executor())
    columns = [_figures(out / name, summary) for name, summary in summaries.items()]
    rows = {"": _HEADINGS} | {label: tuple(one[label] for one in columns) for label in columns[0]}
    for label, cells in rows.items():
        say(f"   {label:<28}" + "".join(f"{cell:>20}" for cell in cells))
    say("", *(f"Report: {out / name / 'report.html'}" for name in _RUNS))
    if summaries["filtered"]["violations"] or summaries["lookahead"]["violations"]:
        raise typer.Exit(1)


def _figures(folder: Path, summary: dict[str, Any]) -> dict[str, str]:
    with (folder / "trace.jsonl").open(encoding="utf-8") as trace:
        furthest = max(abs(json.loads(line)["state"][0]) for line in trace)
    reasons = summary["reasons"]
    passed = reasons.get("accepted", 0) + reasons.get("unfiltered", 0)
    return {
        "limits broken": f"{summary['violations']:,}",
        "furthest position (limit: 1)": f"{furthest:.3f}",
        "inputs applied whole": f"{passed / sum(reasons.values()):.0%}",
        "inputs applied in part": f"{reasons.get('blended', 0) / sum(reasons.values()):.0%}",
        "guaranteed": "yes" if summary["guaranteed"] else "no",
        "median step": f"{summary['step_ms']['p50']:.2f} ms",
    }

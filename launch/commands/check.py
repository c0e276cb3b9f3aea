"""`safemesh check`: read a network file and summarise it."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

_MAX_ROWS = 40


def check(
    network: Annotated[Path, typer.Argument(help="The network file, in TOML or JSON.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Check a network file, and summarise its agents, limits and discretisation."""
    from safemesh.network.file import load_network
    from safemesh.network.summary import summarize

    summary = summarize(load_network(network))
    typer.echo(json.dumps(summary, indent=2, allow_nan=False) if as_json else describe(summary))


def describe(summary: dict[str, Any]) -> str:
    """The summary as plain text, so that no name is read as markup."""
    from safemesh.reading.wording import counted

    sizes = [counted(len(summary["agents"]), "agent")]
    sizes += [counted(summary["states"], "state"), counted(summary["inputs"], "input")]
    lines = [
        f"{summary['name']}: {', '.join(sizes)}",
        f"graph           {counted(len(summary['edges']), 'edge')}, diameter {summary['diameter']}",
        f"time            {summary['time']}, dt = {summary['dt']:g} s",
    ]
    if summary["discretization"]:
        error = summary["discretization_error"]
        distance = "too large and stiff to compare with the exact discretisation"
        if error is not None:
            distance = f"one step is {_percent(error)} from the exact discretisation"
        lines.append(f"discrete model  {summary['discretization']}; {distance}")
    if (radius := summary["spectral_radius"]) is not None:
        verdict = "stable" if radius < 1 else "unstable"
        verdict = "marginal" if abs(radius - 1) < 1e-6 else verdict
        lines.append(f"open loop       {verdict}, spectral radius {radius:.6g}")
    lines += ["", *_table(summary["agents"])]
    remarks = [f"note: {note}" for note in summary["notes"]]
    remarks += [f"warning: {warning}" for warning in summary["warnings"]]
    return "\n".join([*lines, "", *remarks] if remarks else lines)


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.2%}"


def _table(agents: list[dict[str, Any]]) -> list[str]:
    from rich.cells import cell_len

    header = "agent states inputs limits parameters disturbances error neighbours"
    rows = [header.split(), *map(_row, agents[:_MAX_ROWS])]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]
    if len(agents) > _MAX_ROWS:
        lines.append(f"and {len(agents) - _MAX_ROWS} more; --json lists them all")
    return lines


def _row(agent: dict[str, Any]) -> list[str]:
    near = agent["neighbours"]
    counts = [
        len(agent["states"]),
        len(agent["inputs"]),
        len(agent["state_limits"]) + len(agent["input_limits"]),
        len(agent["uncertain_parameters"]),
        agent["disturbances"],
    ]
    neighbours = ", ".join(near[:4]) + (f" and {len(near) - 4} more" if len(near) > 4 else "")
    return [agent["name"], *map(str, counts), _percent(agent["discretization_error"]), neighbours]

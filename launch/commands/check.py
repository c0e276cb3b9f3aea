"""`safemesh check`: read a network file and summarise it."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safemesh.errors import InputError
from safemesh.launch.terminal import say
from safemesh.options import SynthesisOptions

if TYPE_CHECKING:
    from safemesh.network.network import Network

_MAX_ROWS = 40


def check(
    network: Annotated[
        Path | None, typer.Argument(metavar="NETWORK", help="The network file, in TOML or JSON.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    equipment: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Read and time every sensor, and write nothing."),
    ] = None,
    certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Hold the equipment against this proof.")
    ] = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Read this agent's equipment only. May be repeated."),
    ] = None,
) -> None:
    """Check a network file and summarise it, or check the equipment."""
    from safemesh.network.file import load_network
    from safemesh.network.summary import summarize
    from safemesh.reading.wording import collected_doubts

    if equipment is not None:
        loaded_network = None if network is None else load_network(network)
        return _check_equipment(equipment, loaded_network, certificate, agent or [], as_json)
    if network is None or certificate or agent:
        raise InputError("give a NETWORK alone, or --equipment FILE")
    with collected_doubts() as doubts:
        loaded = load_network(network)
        summary = summarize(loaded)
    try:
        options = SynthesisOptions.choose(loaded.features)
        cost = options.kind.method.cost_warning(loaded, options)
    except InputError as refusal:  # the file itself is sound
        cost = str(refusal)
    summary["warnings"] += [*doubts, cost] if cost else doubts
    typer.echo(json.dumps(summary, indent=2, allow_nan=False) if as_json else describe(summary))
    return None


def _check_equipment(
    path: Path, network: "Network | None", certificate: Path | None, only: list[str], as_json: bool
) -> None:
    from safemesh.launch.commands.check_equipment import check_equipment, describe_equipment

    found = check_equipment(path, network, certificate, only)
    if as_json:
        typer.echo(json.dumps(found, indent=2, allow_nan=False))
    else:
        say(*describe_equipment(found))
    if found["shortfall"]:
        raise InputError(found["shortfall"])
    if found["problems"]:
        raise typer.Exit(1)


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
    if summary["discretization"] == "exact":
        lines.append("discrete model  exact; the guarantee holds between ticks too")
    elif summary["discretization"]:
        error = summary["discretization_error"]
        distance = "too large and stiff to compare with the exact discretisation"
        if error is not None:
            distance = f"one step is {_percent(error)} from the exact discretisation"
        lines.append(f"discrete model  {summary['discretization']}; {distance}")
    if (radius := summary["spectral_radius"]) is not None:
        verdict = "stable" if radius < 1 else "unstable"
        verdict = "marginal" if abs(radius - 1) < 1e-6 else verdict
        lines.append(f"open loop       {verdict}, spectral radius {radius:.6g}")
    lines += [*_optional_lines(summary), "", *_table(summary["agents"])]
    remarks = [f"note: {note}" for note in summary["notes"]]
    remarks += [f"warning: {warning}" for warning in summary["warnings"]]
    return "\n".join([*lines, "", *remarks] if remarks else lines)


def _optional_lines(summary: dict[str, Any]) -> list[str]:
    from safemesh.reading.wording import counted, listed

    agents = summary["agents"]
    found = {}
    if delays := [agent["delay"] for agent in agents if agent["delay"]]:
        lo, hi = min(ends[0] for ends in delays), max(ends[1] for ends in delays)
        span = f"{lo:g}" if lo == hi else f"{lo:g} to {hi:g}"
        found["delay"] = f"{span} s, in {counted(len(delays), 'agent')}"
    for title, key in (
        ("noise", "noise_bounds"),
        ("rate limits", "rate_limits"),
        ("mixed limits", "mixed_limits"),
    ):
        if count := sum(bool(agent[key]) for agent in agents):
            found[title] = f"in {counted(count, 'agent')}"
    if summary["shared_parameters"]:
        found["shared"] = listed(summary["shared_parameters"])
    return [f"{title:16}{text}" for title, text in found.items()]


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
        sum(len(agent[f"{kind}_limits"]) for kind in ("state", "input", "rate", "mixed")),
        len(agent["uncertain_parameters"]),
        agent["disturbances"],
    ]
    neighbours = ", ".join(near[:4]) + (f" and {len(near) - 4} more" if len(near) > 4 else "")
    return [agent["name"], *map(str, counts), _percent(agent["discretization_error"]), neighbours]

"""`safemesh status`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from safemesh.launch.terminal import say, tell


def status(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder that a fleet writes its results to.")
    ] = Path("results"),
    as_json: Annotated[bool, typer.Option("--json", help="Print it all as JSON.")] = False,
) -> None:
    """Show each agent's phase, step, links, deadline misses and interventions."""
    from rich.console import Console

    from safemesh.coordinator.status import SILENT_AFTER_S, read_status
    from safemesh.launch.commands.views import status_table

    snapshot = read_status(folder)
    is_stale = snapshot["state"] == "running" and snapshot["age_s"] > SILENT_AFTER_S
    if as_json:
        typer.echo(json.dumps(snapshot, indent=2))
    else:
        cause = f": {snapshot['cause']}" if snapshot["cause"] else "."
        say(f"As of {snapshot['age_s']:.0f} s ago, the job is {snapshot['state']}{cause}")
        console = Console()
        if not console.is_terminal:
            console.width = 1000  # one line for each process
        console.print(status_table(snapshot))
    if is_stale:
        tell(
            "The coordinator has stopped reporting. The agents do not need it, and may be running."
        )
    if is_stale or snapshot["state"] == "failed":
        raise typer.Exit(1)

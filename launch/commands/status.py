"""`safemesh status`."""

from __future__ import annotations

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safemesh.errors import InputError
from safemesh.launch.terminal import say, tell

if TYPE_CHECKING:
    from safemesh.coordinator.status import Snapshot

_WAIT_S = 8.0  # for a fleet that is starting


def status(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder that a fleet writes its results to.")
    ] = Path("results"),
    as_json: Annotated[bool, typer.Option("--json", help="Print it all as JSON.")] = False,
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="Exit with 1 on a broken limit, a void guarantee or a dead process."
        ),
    ] = False,
) -> None:
    """Show whether the fleet is safe, and each agent's phase, links and nearness to its limits.

    It reads status.json in DIR, opens no socket, and waits up to 8 s for a fleet that is starting.

    A phase is absent (never heard), synthesis, waiting, run, done, left, or silent (unheard for
    0.75 s in a run, else 5 s). Deadline misses are the steps whose reason was timeout or watchdog,
    and interventions the share of steps in which the learner's input was changed, both since the
    process started. Only links that are not up are listed.

    --check exits with 1 for the rest of the run after a broken limit, and for a minute after the
    guarantee resumes. Without it, the status is 1 only if the job failed or the coordinator is
    silent. --json has troubles, violations, guaranteed (throughout), guaranteed_now, nearness, and
    each process's reasons and dropped messages.
    """
    from rich.console import Console

    from safemesh.coordinator.status import SILENT_AFTER_S
    from safemesh.launch.commands.views import status_table

    snapshot = _await_status(folder, of_everyone=check)
    is_stale = snapshot["state"] == "running" and snapshot["age_s"] > SILENT_AFTER_S
    if is_stale:
        snapshot["guaranteed_now"] = None
        snapshot["troubles"].append("the coordinator is silent, so the rest is out of date")
    if as_json:
        typer.echo(json.dumps(snapshot, indent=2))
    else:
        say(_headline(snapshot))
        console = Console()
        if not console.is_terminal:
            console.width = 1000  # one line for each process
        console.print(status_table(snapshot))
        for trouble in snapshot["troubles"]:
            say(f"! {trouble}")
    if is_stale:
        tell(
            "The coordinator has stopped reporting. The agents do not need it, and may be running."
        )
    is_unwell = snapshot["troubles"] or snapshot["state"] == "stopped"
    if is_stale or snapshot["state"] == "failed" or (check and is_unwell):
        raise typer.Exit(1)


def _await_status(folder: Path, of_everyone: bool) -> Snapshot:
    from safemesh.coordinator.status import STATUS_FILE, read_status

    give_up_at_s = time.monotonic() + _WAIT_S
    while time.monotonic() < give_up_at_s:
        if folder.is_file() or (folder / STATUS_FILE).exists():
            snapshot = read_status(folder)
            phases = {entry["phase"] for entry in snapshot["processes"].values()}
            if not (of_everyone and "absent" in phases) or snapshot["troubles"]:
                return snapshot
        time.sleep(0.1)
    if (folder / "summary.json").exists() and not (folder / STATUS_FILE).exists():
        raise InputError(f"no fleet is reporting to {folder}: its run is over; see summary.json")
    return read_status(folder)


def _headline(snapshot: Snapshot) -> str:
    cause = f": {snapshot['cause']}" if snapshot["cause"] else "."
    line = f"As of {snapshot['age_s']:.0f} s ago, the job is {snapshot['state']}{cause}"
    if snapshot["troubles"]:
        return f"{line} NOT ALL IS WELL: see below."
    if snapshot["guaranteed_now"]:
        lapses = f", but for {snapshot['void_steps']:,} step(s)" if snapshot["void_steps"] else ""
        return f"{line} No limit was broken, and the guarantee has held{lapses}."
    return line

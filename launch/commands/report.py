"""`safemesh report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder from `safemesh run`.")],
) -> None:
    """Write report.html for a run: one page that needs no other file."""
    from safemesh.report import write_report

    typer.echo(f"Wrote {write_report(folder)}")

"""`safemesh identify`: make a network file from a log of the plant."""

from pathlib import Path
from typing import Annotated

import typer


def identify(
    log: Annotated[
        Path, typer.Argument(help="A CSV file with a column AGENT.NAME for each state and input.")
    ],
    like: Annotated[
        Path,
        typer.Option(
            metavar="NETWORK", help="Gives dt, names, limits and neighbours. It needs no matrices."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The network file to write: .toml or .json.")
    ],
    margin: Annotated[
        float,
        typer.Option(metavar="FACTOR", help="How much wider the bounds are than the residuals."),
    ] = 1.2,
) -> None:
    """Fit a model to a log, bound what it leaves over, and write a network file."""
    from safemesh.identification.identify import identify_log
    from safemesh.identification.log import read_log
    from safemesh.identification.template import read_template
    from safemesh.launch.commands.check import describe
    from safemesh.launch.jobs.outputs import require_writable
    from safemesh.network.summary import summarize
    from safemesh.reading.wording import collected_doubts

    require_writable(output, log, like)
    with collected_doubts() as doubts:
        template = read_template(like)
        found = identify_log(read_log(log, template), template, margin)
    summary = summarize(found.network)
    summary["warnings"] += doubts
    found.network.save(output)
    typer.echo(f"{describe(summary)}\n\n{found}\nWrote {typer.format_filename(output)}")

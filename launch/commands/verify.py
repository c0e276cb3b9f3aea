"""`safemesh verify`."""

from pathlib import Path
from typing import Annotated

import typer


def verify(
    certificate: Annotated[Path, typer.Argument(help="A certificate, from `safemesh synth`.")],
    every_state: Annotated[
        bool, typer.Option("--all", help="List every state, however many there are.")
    ] = False,
) -> None:
    """Prove a certificate with no solver, and say how much room it leaves.

    Above 24 states, the table keeps the agents with the least and the most room for each name of a
    state. The volume of a union is a Monte Carlo estimate, left out for very large certificates. A
    region that was not reached has no bearing on safety.

    The exit status is 1 if the proof fails, with the set, agent and inequality. It is 2 if the file
    is unreadable, malformed or of a later format.
    """
    from safemesh.certificate.describe import describe
    from safemesh.certificate.file import load_certificate

    typer.echo(describe(load_certificate(certificate), every_state))

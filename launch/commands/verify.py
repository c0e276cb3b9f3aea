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
    """Prove a certificate with no solver, and say how much room it leaves."""
    from safemesh.certificate.describe import describe
    from safemesh.certificate.file import load_certificate

    typer.echo(describe(load_certificate(certificate), every_state))

"""`safemesh synth`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safemesh.errors import InputError
from safemesh.kinds import KINDS
from safemesh.launch.commands import flags
from safemesh.launch.terminal import say
from safemesh.options import PATIENCE_S, Links, SynthesisOptions

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate


def synth(
    network: flags.NetworkFile,
    output: Annotated[
        Path, typer.Option("--output", "--out", "-o", metavar="FILE", help="The certificate.")
    ],
    sets: flags.Sets = None,
    shape: Annotated[
        str | None,
        flags.choice(
            list(KINDS),
            "Try lookahead first.  [default: union, if it covers the network and it has no delay]",
        ),
    ] = None,
    links: Annotated[
        str | None,
        flags.choice(
            Links, "Lossy sets stay safe if messages are lost.  [default: lossy, but for a union]"
        ),
    ] = None,
    method: Annotated[
        str,
        flags.choice(
            ["distributed", "admm", "central"],
            "A process for each agent (also admm), or one in all.",
        ),
    ] = "distributed",
    solver: Annotated[
        str | None,
        typer.Option(
            metavar="clarabel|scs|cvxpy:NAME", help="The conic solver.  [default: clarabel]"
        ),
    ] = None,
    horizon: Annotated[
        int | None, typer.Option(metavar="STEPS", help="How far to look ahead.  [default: chosen]")
    ] = None,
    radius: Annotated[
        int | None, typer.Option(metavar="HOPS", help="How far an agent sees.  [default: chosen]")
    ] = None,
    seed: flags.Seed = 0,
    faults: flags.Faults = None,
    patience: flags.Patience = PATIENCE_S,
    in_process: flags.InProcess = False,
) -> None:
    """Find safe sets and their backups, verify them, and write the certificate.

    An existing file is replaced only by a verified one. If no set is found, the message gives the
    likely cause and the agents at fault. --sets and --solver are for ellipsoids, and --horizon and
    --radius for a look-ahead set. --faults takes those with phase = "synthesis".
    """
    from safemesh.launch.commands.execution import Executor, synthesize_here, synthesize_in_fleet
    from safemesh.launch.jobs.fault_file import load_faults
    from safemesh.launch.jobs.job import Job
    from safemesh.launch.jobs.outputs import require_writable
    from safemesh.launch.jobs.prepare import require_patience
    from safemesh.network.file import load_network

    require_patience(patience)
    if faults is not None and method == "central":
        raise InputError("--faults needs --method admm: central synthesis sends no messages")
    loaded = load_network(network)
    solver = solver and solver.strip().lower()
    options = SynthesisOptions.choose(
        loaded.features,
        shape,
        links,
        seed,
        sets=sets,
        solver=solver,
        horizon=horizon,
        radius=radius,
    )
    injected = () if faults is None else load_faults(faults, loaded, False, {"synthesis": math.inf})
    if injected and all(fault.phase != "synthesis" for fault in injected):
        raise InputError(f'{faults}: no fault has phase = "synthesis", so none would strike')
    require_writable(output, network, faults)
    if method == "central":
        certificate = synthesize_here(loaded, options)
    else:
        job = Job(loaded, options, faults=injected, patience_s=patience)
        certificate = synthesize_in_fleet(job, Executor(in_process))
    certificate.save(output)
    say(*describe_synthesis(certificate), f"Wrote {output}")


def describe_synthesis(certificate: Certificate) -> list[str]:
    from safemesh.certificate.describe import kind_of, reach_in_words

    how, size_name = "centrally", certificate.geometry.size_name
    if certificate.synthesis["method"] != "central":
        iterations = sum(certificate.synthesis["iterations"])
        how = f"by {certificate.kind.algorithm} in {iterations:,} iterations"
    return [
        f"Found {kind_of(certificate)}, {how}. It is verified.",
        f"{reach_in_words(certificate)}.",
        f"The size of set 0, {size_name}, is {certificate.size():.4g}.",
        *(f"Note: {note}" for note in certificate.synthesis.get("notes", ())),
    ]

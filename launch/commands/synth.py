"""`safemesh synth`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, cast

import typer

from safemesh.errors import InputError
from safemesh.launch.commands import flags
from safemesh.launch.terminal import say
from safemesh.options import PATIENCE_S, Links, Shape, Solver, SynthesisOptions

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.network.network import Network


def synth(
    network: flags.NetworkFile,
    output: Annotated[
        Path, typer.Option("--output", "--out", "-o", metavar="FILE", help="The certificate.")
    ],
    sets: flags.Sets = None,
    shape: Annotated[
        str, flags.choice(Shape, "Fleet-wide ellipsoids, or one for each agent (always lossy).")
    ] = "union",
    links: Annotated[
        str, flags.choice(Links, "Lossy gives smaller sets that stay safe if messages are lost.")
    ] = "reliable",
    method: Annotated[
        str, flags.choice(Literal["admm", "central"], "One process for each agent, or one in all.")
    ] = "admm",
    solver: Annotated[str, flags.choice(Solver, "The conic solver.")] = "clarabel",
    seed: flags.Seed = 0,
    faults: flags.Faults = None,
    patience: flags.Patience = PATIENCE_S,
    in_process: flags.InProcess = False,
) -> None:
    """Find safe sets and their backups, verify them, and write the certificate."""
    from safemesh.launch.commands.execution import Venue, synthesize_by_admm
    from safemesh.launch.commands.outputs import require_writable
    from safemesh.launch.jobs.fault_file import load_faults
    from safemesh.launch.jobs.job import Job
    from safemesh.launch.jobs.prepare import require_patience
    from safemesh.network.file import load_network

    count = SynthesisOptions.sets if sets is None else sets
    options = SynthesisOptions(
        count, cast(Shape, shape), cast(Links, links), cast(Solver, solver), seed
    )
    require_patience(patience)
    if faults is not None and method == "central":
        raise InputError("--faults needs --method admm: central synthesis sends no messages")
    loaded = load_network(network)
    injected = () if faults is None else load_faults(faults, loaded, lock_step=False)
    if injected and all(fault.phase != "synthesis" for fault in injected):
        raise InputError(f'{faults}: no fault has phase = "synthesis", so none would strike')
    require_writable(output, network, faults)
    if method == "central":
        certificate = _central(loaded, options)
    else:
        job = Job(loaded, options, faults=injected, patience_s=patience)
        certificate = synthesize_by_admm(job, Venue(in_process))
    certificate.save(output)
    say(*describe_synthesis(certificate), f"Wrote {output}")


def describe_synthesis(certificate: Certificate) -> list[str]:
    from safemesh.certificate.describe import kind_of

    how = "centrally"
    if certificate.synthesis["method"] == "admm":
        how = f"by ADMM in {sum(certificate.synthesis['iterations']):,} iterations"
    return [
        f"Found {kind_of(certificate)}, {how}. It is verified.",
        f"The size of set 0, the geometric mean of its semi-axes, is {certificate.size():.4g}.",
        *(f"Note: {note}" for note in certificate.synthesis.get("notes", ())),
    ]


def _central(network: Network, options: SynthesisOptions) -> Certificate:
    from dataclasses import asdict

    from safemesh.ellipsoids.synthesis.central import synthesize
    from safemesh.launch.commands import views

    bar, done = views.Bar("Central synthesis", options.sets, "sets"), [0]
    with views.live(lambda: bar.at(done[-1])):
        return synthesize(network, **asdict(options), progress=done.append)

"""`safemesh deploy`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from safemesh.errors import InputError
from safemesh.launch.commands import flags
from safemesh.launch.terminal import say
from safemesh.options import RunOptions

_PATIENCE_S = 600.0  # machines are started one by one, and may reboot


def deploy(
    network: flags.NetworkFile,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="The folder for the deployment.")
    ],
    target: Annotated[
        str, flags.choice(Literal["compose", "swarm", "hosts"], "What will start the processes.")
    ] = "compose",
    inventory: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Places the agents on machines, for swarm and hosts."),
    ] = None,
    certificate: flags.CertificateFile = None,
    steps: flags.Steps = RunOptions.steps,
    seed: flags.Seed = 0,
    initial: flags.Initial = None,
    filter: flags.Filter = None,
    intervention: flags.Intervention = RunOptions.intervention,
    consensus: flags.Consensus = RunOptions.consensus,
    learner: flags.Learner = RunOptions.learner,
    plant: flags.Plant = RunOptions.plant,
    period: flags.Period = None,
    deadline: flags.Deadline = RunOptions.deadline,
    sets: flags.Sets = None,
    patience: flags.Patience = _PATIENCE_S,
    metrics: flags.Metrics = None,
    include: flags.Include = None,
    requirements: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The packages that your code needs, for pip."),
    ] = None,
    forever: flags.Forever = False,
    keep: flags.Keep = None,
    equipment: flags.Equipment = None,
) -> None:
    """Write a fleet for Docker Compose, Docker Swarm or plain hosts."""
    from safemesh.launch.deploy.containers import require_reachable
    from safemesh.launch.deploy.folder import DeploymentFolder
    from safemesh.launch.deploy.inventory import load_inventory
    from safemesh.launch.deploy.modules import gather_modules, read_requirements
    from safemesh.launch.deploy.plan import Plan
    from safemesh.launch.deploy.targets import write_deployment
    from safemesh.launch.jobs.job import run_length
    from safemesh.launch.jobs.prepare import metrics_address, prepare_run
    from safemesh.network.file import load_network

    if inventory is not None and target == "compose":
        raise InputError("Compose runs on one machine: --inventory needs --target swarm or hosts")
    steps, keep = run_length(steps, forever, keep)
    job = prepare_run(
        load_network(network),
        certificate=certificate,
        steps=steps,
        seed=seed,
        initial=initial,
        filter=filter,
        intervention=intervention,
        consensus=consensus,
        learner=learner,
        plant=plant,
        period_s=period,
        deadline=deadline,
        sets=sets,
        patience_s=patience,
        equipment=equipment,
        on_one_host=inventory is None,
    )
    job = replace(job, keep=keep)
    assert job.run is not None
    has_requirements = requirements is not None
    run, wired, modules = gather_modules(job.run, include or (), has_requirements, job.equipment)
    hosts = () if inventory is None else load_inventory(inventory, job.network, bool(job.sites))
    folder = DeploymentFolder(out, target)
    if wired is not None and target != "hosts":
        require_reachable(wired)
    if job.sites and job.synthesis is not None:  # a site has no backup until there is a certificate
        from safemesh.launch.commands.execution import synthesize_here

        job = replace(job, synthesis=None, certificate=synthesize_here(job.network, job.synthesis))
    plan = Plan(
        replace(job, equipment=wired),
        run,
        modules,
        requirements=None if requirements is None else read_requirements(requirements),
        hosts=hosts,
        metrics=metrics_address(metrics),
        folder=folder,
    )
    say(*write_deployment(plan, target))

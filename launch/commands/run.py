"""`safemesh run`."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safemesh.errors import InputError
from safemesh.launch.commands import flags
from safemesh.launch.terminal import say
from safemesh.options import BUILT_IN_LEARNERS, PATIENCE_S, SIMULATED_PLANTS, RunOptions

if TYPE_CHECKING:
    from safemesh.launch.commands.execution import Executor
    from safemesh.launch.jobs.job import Job


def run(
    network: flags.NetworkFile,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="The folder for the results.")
    ],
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
    faults: flags.Faults = None,
    patience: flags.Patience = PATIENCE_S,
    in_process: flags.InProcess = False,
    metrics: flags.Metrics = None,
    forever: flags.Forever = False,
    keep: flags.Keep = None,
    equipment: flags.Equipment = None,
) -> None:
    """Filter a learner's inputs, with one process for each agent."""
    from safemesh.launch.commands.execution import Executor, run_into
    from safemesh.launch.jobs.job import run_length
    from safemesh.launch.jobs.outputs import RUN_FILES, require_writable
    from safemesh.launch.jobs.prepare import metrics_address, prepare_run
    from safemesh.launch.jobs.results import describe_run
    from safemesh.network.file import load_network

    if in_process and metrics is not None:
        raise InputError("--metrics needs a coordinator, and --in-process has none")
    if in_process and equipment is not None:
        raise InputError("--equipment needs the real clock, and --in-process has a simulated one")
    executor = Executor(in_process, metrics_address(metrics))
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
        faults=faults,
        patience_s=patience,
        equipment=equipment,
    )
    job = replace(job, keep=keep)
    for name in RUN_FILES:
        require_writable(out / name, faults, equipment)
    _try_equipment(job)
    if job.synthesis is not None:
        job = _with_certificate(job, executor, out)
    summary = run_into(out, job, executor)
    say(*describe_run(summary, out))
    if summary["violations"]:
        raise typer.Exit(1)


def _try_equipment(job: Job) -> None:
    """No site writes until every device has been read."""
    from safemesh.launch.equipment.probe import probe

    for agent in job.sites.values():
        assert job.equipment is not None
        if error := probe(job.equipment, agent, job.network.dt, reads=1)["error"]:
            with job.equipment.blaming(agent):
                raise InputError(error)


def _with_certificate(job: Job, executor: Executor, out: Path) -> Job:
    """Synthesise first, in a fleet of its own, so that the filtering agents load no solver."""
    from safemesh.launch.commands.execution import synthesize_in_fleet
    from safemesh.launch.commands.synth import describe_synthesis
    from safemesh.launch.jobs.prepare import require_safe_start

    assert job.run is not None
    _find_users_code(job.run)
    certificate = synthesize_in_fleet(job, executor, out)
    say(*describe_synthesis(certificate))
    try:
        require_safe_start(job.network, certificate, job.run)
    except InputError as error:
        spare = out / "certificate.unused.json"
        certificate.save(spare)
        raise InputError(f"{error}. The certificate is kept in {spare}") from None
    return replace(job, synthesis=None, certificate=certificate)


def _find_users_code(run: RunOptions) -> None:
    """Fail on a mistyped MODULE:NAME now, and not after a long synthesis."""
    from safemesh.agent.learner.loading import SOCKET_PREFIX
    from safemesh.agent.learner.user_code import load_object
    from safemesh.launch.jobs.fmu_mapping import fmu_files
    from safemesh.launch.jobs.job import EQUIPMENT

    path = sys.path.copy()
    try:
        if run.learner not in BUILT_IN_LEARNERS and not run.learner.startswith(SOCKET_PREFIX):
            load_object(run.learner, "--learner")
        if run.plant not in (*SIMULATED_PLANTS, EQUIPMENT) and not fmu_files(run.plant):
            load_object(run.plant, "--plant")
    finally:
        sys.path[:] = path

"""The coordinator as a process, and the results that it writes when no supervisor does."""

import logging
from collections.abc import Callable
from pathlib import Path

from safemesh.coordinator.coordinator import Coordinator, first_failure
from safemesh.coordinator.status import STATUS_FILE
from safemesh.launch.commands.outputs import require_writable, set_aside
from safemesh.launch.jobs.bundle import Bundle
from safemesh.launch.local.supervisor_pipe import SupervisorPipe
from safemesh.launch.node.roles import whole_problem
from safemesh.launch.node.state import State
from safemesh.protocol.journal import Mirror, MirrorReader
from safemesh.protocol.messages import PLANT
from safemesh.protocol.transport.links import Links

_log = logging.getLogger("safemesh.node")


def coordinate(
    bundle: Bundle,
    state: State,
    open_links: Callable[[], Links],
    results: Path | None,
    pipe: SupervisorPipe | None,
) -> bool:
    """Serve until the job ends or a signal comes, and write the results. True if it ended."""
    status_file = None if results is None else results / STATUS_FILE
    if status_file is not None:
        require_writable(status_file)
    is_new_deployed_run = pipe is None and not state.mirrors.exists()
    if results is not None and is_new_deployed_run and (place := set_aside(results)):
        _log.info("moved the earlier run to %s", place)
    mirrors = {name: Mirror(state.mirror(name)) for name in bundle.peers}
    serving: list[Coordinator] = []
    if bundle.metrics is not None:
        from safemesh.coordinator.metrics import serve_metrics

        serve_metrics(bundle.metrics, lambda: serving[0].snapshot if serving else {"processes": {}})
    links = open_links()
    coordinator = Coordinator(
        links, mirrors, state.ending, state.health, status_file, bundle.patience_s
    )
    serving.append(coordinator)
    coordinator.run()
    if results is None or (pipe is not None and not pipe.is_cut):
        return coordinator.ending is not None
    if pipe is not None:
        for leftover in (*results.glob(".*.draft"), results / STATUS_FILE):
            leftover.unlink(missing_ok=True)
    cause = "the coordinator was stopped" if pipe is None else "the supervisor died"
    _write_results(bundle, state, results, coordinator, cause)
    if coordinator.ending is not None:
        state.forget_job()
    return coordinator.ending is not None


def _write_results(
    bundle: Bundle, state: State, results: Path, coordinator: Coordinator, cause: str
) -> None:
    from safemesh.launch.jobs.job import Job
    from safemesh.launch.jobs.results import RunFolder, describe_run
    from safemesh.records.synthesis import SynthesisLog

    network, certificate = whole_problem(bundle)
    ending = coordinator.ending or {}
    records = (
        (name, kind, data)
        for name in bundle.peers
        for kind, data in MirrorReader(state.mirror(name)).new_records()
        if kind != "finish"  # those of earlier incarnations no longer count
    )
    if failure := first_failure(ending):
        cause = failure["cause"]
        _log.error("the job failed: %s", cause)
    if bundle.run is not None:
        job = Job(network, bundle.synthesis, bundle.run, certificate, bundle.faults)
        with RunFolder(results, job) as folder:
            folder.writer.plant_goes_on = coordinator.snapshot["processes"][PLANT]["phase"] == "run"
            for record in records:
                folder.writer.add(*record)
            summary = folder.finish(cause)
        for line in describe_run(summary, results) if summary else ():
            _log.info("%s", line)
    elif bundle.synthesis is not None and ending and not failure:
        log = SynthesisLog(network, bundle.synthesis)
        for record in records:
            log.add(*record)
        log.certificate().save(results / "certificate.json")
        _log.info("wrote %s", results / "certificate.json")

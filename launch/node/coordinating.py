"""The coordinator as a process, and the results that it writes when no supervisor does."""

import logging
from collections.abc import Callable
from pathlib import Path

from safemesh.coordinator.coordinator import Coordinator, first_failure
from safemesh.coordinator.status import STATUS_FILE, fleet_status
from safemesh.launch.jobs.bundle import Bundle
from safemesh.launch.jobs.outputs import require_writable, set_aside
from safemesh.launch.node.roles import whole_problem
from safemesh.launch.node.state import State
from safemesh.launch.node.supervisor_pipe import SupervisorPipe
from safemesh.protocol.journal import Mirror, Mirrors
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
    writing = None
    if results is not None and pipe is None:
        if not state.mirrors.exists():  # a new run. One that goes on must outlast a full disk
            require_writable(results / STATUS_FILE)
            if place := set_aside(results):
                _log.info("moved the earlier run to %s", place)
        writing = _Results(bundle, state, results)
    mirrors = {name: Mirror(state.mirror(name)) for name in bundle.peers}
    serving: list[Coordinator] = []
    if bundle.metrics is not None:
        from safemesh.coordinator.metrics import serve_metrics

        blank = fleet_status("running", None, {})
        serve_metrics(bundle.metrics, lambda: serving[0].snapshot if serving else blank)
    audit = None
    if "sites" in bundle.contents:
        from safemesh.launch.node.site_audit import SiteAudit

        audit = SiteAudit(bundle, state)
    links = open_links()
    coordinator = Coordinator(
        links, mirrors, state.ending, state.health, status_file, bundle.patience_s
    )
    serving.append(coordinator)
    if audit is not None:
        coordinator.plants, coordinator.audit = tuple(bundle.contents["sites"]), audit
        coordinator.outlasts_failures = pipe is None
    if writing is not None:
        coordinator.collect = writing.collect
    elif pipe is not None:  # a supervisor keeps each state within its bundle's folder
        coordinator.notes["bundles"] = str(state.folder.parents[1])
    coordinator.run()
    if writing is not None:
        writing.finish(coordinator, None, may_resume=coordinator.ending is None)
        if coordinator.ending is not None:
            state.forget_job()
    elif results is not None and pipe is not None and pipe.is_cut:
        (results / STATUS_FILE).unlink(missing_ok=True)
        _Results(bundle, state, results).finish(coordinator, "the supervisor died", False)
    return coordinator.ending is not None


class _Results:
    """Writes them from the mirrors, going on from where an earlier writer of the run stopped."""

    def __init__(self, bundle: Bundle, state: State, folder: Path) -> None:
        from safemesh.launch.jobs.job import Job
        from safemesh.launch.jobs.results import RunFolder
        from safemesh.records.live import read_progress
        from safemesh.records.synthesis import SynthesisLog

        network, certificate = whole_problem(bundle)
        self._folder, self._is_endless, source = folder, bundle.keep is not None, None
        self._sink: RunFolder | SynthesisLog
        if bundle.run is None:
            assert bundle.synthesis is not None
            self._sink = SynthesisLog(network, bundle.synthesis)
        else:
            job = Job(
                network,
                None,
                bundle.run,
                certificate,
                bundle.faults,
                bundle.patience_s,
                bundle.keep,
            )
            self._sink = RunFolder(folder, job, bundle.contents.get("sites"))
            progress = read_progress(folder)
            if progress is not None and (progress["source"] or {}).get("run_id") == bundle.run_id:
                self._sink.resume(progress)
                source = progress["source"]
        self._mirrors = Mirrors(bundle.run_id, {n: state.mirror(n) for n in bundle.peers}, source)

    def collect(self) -> None:
        self._mirrors.pass_on(self._sink.add)

    def finish(self, coordinator: Coordinator, cause: str | None, may_resume: bool) -> None:
        from safemesh.launch.jobs.results import RunFolder, describe_run

        self.collect()
        if failure := first_failure(coordinator.ending or {}):
            cause = failure["cause"]
            _log.error("the job failed: %s", cause)
        elif not self._is_endless:  # a stop is how an endless run ends
            cause = cause or "the coordinator was stopped"
        if isinstance(self._sink, RunFolder):
            phases = {
                coordinator.snapshot["processes"][name]["phase"] for name in coordinator.plants
            }
            self._sink.writer.plant_goes_on = "run" in phases
            summary = self._sink.finish(cause, may_resume=may_resume)
            for line in describe_run(summary, self._folder) if summary else ():
                _log.info("%s", line)
        elif coordinator.ending and not failure:
            self._sink.certificate().save(self._folder / "certificate.json")
            _log.info("wrote %s", self._folder / "certificate.json")

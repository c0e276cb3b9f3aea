"""A job as real processes on this machine, under a supervisor that has no part in control."""

import selectors
import signal
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from time import monotonic

from safemesh.coordinator.coordinator import Finishes, first_failure, read_ending
from safemesh.coordinator.status import STATUS_FILE
from safemesh.errors import FleetError
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.children import Child, Children
from safemesh.launch.signals import deferred_signals
from safemesh.model import Plain
from safemesh.protocol.faults import ProcessFaults
from safemesh.protocol.journal import Mirror, Mirrors
from safemesh.protocol.messages import COORDINATOR, PLANT

Recorder = Callable[[str, str, Plain], None]
Printer = Callable[[str, str], None]

MAX_RESTARTS = 5
"""Of one process within ten minutes, not counting those that a fault file asks for."""

_RESTARTS_WITHIN_S = 600.0
_POLL_S = 0.05
_COLLECT_EVERY_S = 0.2
_PHASES = ("waiting", "synthesis", "run", "over")


def run_fleet(
    job: Job,
    recorder: Recorder,
    results: Path | None = None,
    metrics: str | None = None,
    printer: Printer = lambda name, line: None,
) -> Finishes:
    """Do the job, passing each record to `recorder`. Returns the "finish" records, in order.

    However it ends, no process is left, and the trace so far has reached `recorder`.

    Parameters
    ----------
    results
        Where the status is shown meanwhile, and where the trace goes if this process is killed.
    metrics
        HOST:PORT for Prometheus metrics.
    printer
        Gets each line that a process prints, after that process's name.
    """
    try:
        with deferred_signals() as signals, closing(Children(job, metrics)) as children:
            if results is not None:
                children.by_name[COORDINATOR].arguments = [f"--results={results.absolute()}"]
            return _Supervisor(job, children, recorder, printer).run(signals)
    except OSError as error:
        raise FleetError(f"the fleet cannot run: {error}") from None
    finally:
        if results is not None and results.is_dir():
            (results / STATUS_FILE).unlink(missing_ok=True)


class _Supervisor:
    def __init__(self, job: Job, children: Children, recorder: Recorder, printer: Printer) -> None:
        self._job = job
        self._children = children
        self._recorder = recorder
        self._printer = printer
        self._coordinator = children.by_name[COORDINATOR]
        mirror = self._coordinator.state.mirror
        self._folders = {name: mirror(name) for name in job.peers()[COORDINATOR]}
        self._mirrors = Mirrors(children.bundles[COORDINATOR].run_id, self._folders)
        options = job.run or job.synthesis
        self._faults = ProcessFaults(job.faults, options.seed if options else 0)
        self._progress = (0, 0)  # the furthest phase and step
        self._selector = selectors.DefaultSelector()
        self._restarts: dict[str, list[float]] = {}
        self._has_begun = False

    def run(self, signals: list[int]) -> Finishes:
        ending = None
        try:
            ending = self._supervise(signals)
        finally:
            self._selector.close()
            # After a good end, learners may be saving what they learnt.
            has_ended_well = ending and first_failure(ending) is None
            self._children.stop(self._job.patience_s if has_ended_well else 0, lambda: signals)
            for name, folder in self._folders.items():
                Mirror(folder).complete(self._children.by_name[name].state.journal)
            self._collect()
        if ending is None:
            raise FleetError("the fleet was stopped by a signal")
        for name, finish in ending.items():
            self._recorder(name, "finish", finish)
        return ending

    def _supervise(self, signals: list[int]) -> Finishes | None:
        for child in self._children:
            if not signals:
                self._start(child)
        loaded_by_s = monotonic() + max(self._children.loading_s, self._job.patience_s)
        collect_at_s = 0.0
        while not signals:
            for key, _ in self._selector.select(_POLL_S):
                self._listen(key.data)
            self._strike()
            for child in self._children:
                if child.has_died() and (ending := self._mourn(child)) is not None:
                    return ending
            if not self._has_begun and monotonic() > loaded_by_s:
                late = ", ".join(child.name for child in self._children if not child.is_up)
                raise FleetError(f"{late} did not finish loading; --patience allows more time")
            if monotonic() >= collect_at_s:
                self._collect()
                collect_at_s = monotonic() + _COLLECT_EVERY_S
        return None

    def _start(self, child: Child) -> None:
        child.start()
        assert child.pipe is not None
        self._selector.register(child.pipe, selectors.EVENT_READ, child)

    def _unwatch(self, child: Child) -> None:
        if child.pipe is not None and child.pipe in self._selector.get_map():
            self._selector.unregister(child.pipe)

    def _kill(self, child: Child) -> None:
        self._unwatch(child)
        child.kill()

    def _listen(self, child: Child) -> None:
        lines = child.said()
        if lines is None:
            self._unwatch(child)
        for word, *where in map(str.split, lines or ()):
            if word != "up":
                phase, step = where or (word, "0")
                self._progress = max(self._progress, (_PHASES.index(phase), int(step)))
                self._strike()
            if self._has_begun:
                child.answer()
        if not self._has_begun and all(each.is_up for each in self._children):
            self._has_begun = True
            for each in self._children:
                each.answer()

    def _strike(self) -> None:
        phase, step = self._progress
        for action, name in self._faults.advance(_PHASES[phase], step, monotonic()):
            child = self._children.by_name[name]
            if action == "kill":
                self._kill(child)
            elif action != "restart":
                child.signal(signal.SIGSTOP if action == "pause" else signal.SIGCONT)
            elif name == COORDINATOR or _PHASES[phase] != "over" or self._job.run is None:
                self._start(child)

    def _mourn(self, child: Child) -> Finishes | None:
        """Deal with a process that has ended. Returns how the job ended, if that is why."""
        ending = read_ending(self._coordinator.state.ending)
        if ending is not None:
            self._kill(child)
            return ending if child is self._coordinator else None
        if not self._has_begun:
            child.said()
            raise child.death("at its start")
        if child.name == PLANT:
            raise child.death("during the run")
        since_s = monotonic() - _RESTARTS_WITHIN_S
        recent = [at_s for at_s in self._restarts.get(child.name, ()) if at_s > since_s]
        if len(recent) >= MAX_RESTARTS and self._job.sites and child is not self._coordinator:
            self._printer("supervisor", f"giving up, since {child.death('again')}")
            self._kill(child)  # and no more: the other sites must go on guarding
            return None
        if len(recent) >= MAX_RESTARTS:
            raise child.death(f"after {MAX_RESTARTS} restarts")
        self._restarts[child.name] = [*recent, monotonic()]
        self._printer("supervisor", f"restarting, since {child.death('unexpectedly')}")
        self._kill(child)
        self._start(child)
        return None

    def _collect(self) -> None:
        self._mirrors.pass_on(self._recorder)
        for child in self._children:
            if child.is_up and self._has_begun and not child.has_died():
                for line in child.new_output():
                    self._printer(child.name, line)

"""Does a job for the command line, on processes or in the simulator, and shows its progress."""

from dataclasses import dataclass, replace
from pathlib import Path

from rich.console import RenderableType

from safemesh.certificate.certificate import Certificate
from safemesh.coordinator.coordinator import Finishes, first_failure
from safemesh.errors import FleetError, SafemeshError, SynthesisError
from safemesh.launch.commands import views
from safemesh.launch.jobs.fault_file import doubt_late_faults
from safemesh.launch.jobs.job import Job
from safemesh.launch.jobs.results import RunFolder, describe_run, shares
from safemesh.launch.local.in_process import simulate
from safemesh.launch.local.supervisor import Recorder, run_fleet
from safemesh.launch.terminal import say, tell
from safemesh.model import Plain
from safemesh.network.network import Network
from safemesh.options import SynthesisOptions
from safemesh.records.synthesis import SynthesisLog
from safemesh.synthesis import synthesize_centrally


@dataclass(frozen=True)
class Executor:
    """Where a job runs. `metrics` is HOST:PORT, for a fleet of processes."""

    in_process: bool = False
    metrics: str | None = None

    def perform(self, job: Job, recorder: Recorder, folder: Path | None) -> Finishes:
        if self.in_process:
            return simulate(job, recorder)
        return run_fleet(job, recorder, folder, self.metrics, views.relay)


def synthesize_in_fleet(job: Job, executor: Executor, folder: Path | None = None) -> Certificate:
    """The verified certificate that the agents find. The status is shown in `folder`."""
    options = job.synthesis
    assert options is not None
    _warn_of_cost(job.network, options)
    log, bar = (
        SynthesisLog(job.network, options),
        views.Bar(options.kind.algorithm, options.sets, "sets"),
    )

    def render() -> RenderableType:
        latest = log.latest
        if latest is None:
            return bar.at(0, f"starting {len(job.network.agents)} agents")
        size = "" if latest["size"] is None else f", size {latest['size']:.4g}"
        return bar.at(log.sets_done, f"iteration {latest['iteration']}{size}")

    with views.live(render):
        finishes = executor.perform(replace(job, run=None), log.add, folder)
    error = _error(finishes)
    if isinstance(error, SynthesisError):
        with views.live(lambda: bar.at(log.sets_done, "no set found: looking for the cause")):
            raise options.kind.method.diagnose(job.network, options, error)
    if error is not None:
        raise error
    certificate = log.certificate()
    doubt_late_faults(job.faults, sum(certificate.synthesis["iterations"]))
    return certificate


def synthesize_here(network: Network, options: SynthesisOptions) -> Certificate:
    _warn_of_cost(network, options)
    bar, done = views.Bar("Central synthesis", options.sets, "sets"), [0]
    with views.live(lambda: bar.at(done[-1])):
        return synthesize_centrally(network, options, done.append)


def _warn_of_cost(network: Network, options: SynthesisOptions) -> None:
    if warning := options.kind.method.cost_warning(network, options):
        tell(f"Warning: {warning}")


def run_into(folder: Path, job: Job, executor: Executor) -> Plain:
    """Run, write the folder and return its summary. A run that ends early keeps its trace."""
    assert job.run is not None
    with RunFolder(folder, job) as results:
        tally = results.writer.tally
        bar = views.Bar("Run", job.run.steps if job.keep is None else None, "steps")

        def render() -> RenderableType:
            inputs = shares(dict(tally.reasons))
            return views.run_view(bar, tally.steps, tally.violations, inputs, folder)

        try:
            with views.live(render):
                if error := _error(executor.perform(job, results.add, folder)):
                    raise error
        except (SafemeshError, KeyboardInterrupt) as stop:
            # Whoever interrupts wants the prompt back, and a long run's report takes a while.
            is_interrupted = isinstance(stop, KeyboardInterrupt)
            cause: str | None = "the run was interrupted" if is_interrupted else str(stop)
            if is_interrupted and job.keep is not None:  # which is how an endless run ends
                cause = None
            if summary := results.finish(cause, with_report=not is_interrupted):
                say(*describe_run(summary, folder))
            raise
        summary = results.finish(None)
    if summary is None or not summary["complete"] or summary["events"].get("disk"):
        raise FleetError("the run ended, but part of its trace was lost; is the disk full?")
    return summary


def _error(finishes: Finishes) -> SafemeshError | None:
    """The error that ended a job, if one did."""
    failure = first_failure(finishes)
    if failure is None:
        return None
    if "outcome" in failure:
        agents = (agent for finish in finishes.values() for agent in finish.get("agents", ()))
        return SynthesisError(failure["cause"], failure["outcome"], list(dict.fromkeys(agents)))
    error = FleetError(failure["cause"])
    error.exit_status = failure["exit_status"]
    return error

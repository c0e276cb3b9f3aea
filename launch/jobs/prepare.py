"""From a user's options to a checked job. `run` and `deploy` both start here."""

import math
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from safemesh.agent.learner.loading import SOCKET_PREFIX, socket_folder
from safemesh.agent.learner.user_code import split_spec
from safemesh.certificate.certificate import Certificate
from safemesh.certificate.file import load_certificate
from safemesh.errors import InputError
from safemesh.kinds import kind_covering, kind_with, suitable_filter
from safemesh.launch.equipment.coverage import covers_timing, schedules, timing_advice
from safemesh.launch.equipment.file import EquipmentFile, load_equipment_file
from safemesh.launch.jobs.fault_file import load_faults
from safemesh.launch.jobs.fmu_mapping import fmu_files, map_fmu
from safemesh.launch.jobs.initial import read_initial
from safemesh.launch.jobs.job import EQUIPMENT, Job
from safemesh.network.network import Network
from safemesh.options import (
    BUILT_IN_LEARNERS,
    PATIENCE_S,
    SIMULATED_PLANTS,
    Consensus,
    Intervention,
    RunOptions,
    SynthesisOptions,
)
from safemesh.plant.audit import Audit
from safemesh.plant.simulated import SimulatedPlant
from safemesh.protocol.faults import FaultPhase
from safemesh.protocol.transport.sockets import split_address
from safemesh.reading.wording import at, doubt, listed, unknown
from safemesh.safety_filter import SafetyFilter


def prepare_run(
    network: Network,
    *,
    certificate: Path | None = None,
    steps: int = RunOptions.steps,
    seed: int = 0,
    initial: str | None = None,
    filter: str | None = None,
    intervention: str = RunOptions.intervention,
    consensus: str = RunOptions.consensus,
    learner: str = RunOptions.learner,
    plant: str = RunOptions.plant,
    period_s: float | None = None,
    deadline: float = RunOptions.deadline,
    sets: int | None = None,
    faults: Path | None = None,
    patience_s: float = PATIENCE_S,
    equipment: Path | None = None,
    on_one_host: bool = True,
) -> Job:
    """Check all that can be checked before any work. None of the user's code is imported.

    Without a certificate, the job first synthesises the kind that its other options need.
    """
    require_patience(patience_s)
    if equipment is not None:
        if plant != RunOptions.plant:
            raise InputError("give --plant or --equipment, not both")
        period_s = network.dt if period_s is None else period_s
    held = None if certificate is None else load_certificate(certificate)
    kind = kind_covering(network.features) if held is None else held.kind
    run = RunOptions(
        steps=steps,
        seed=seed,
        filter=filter or kind.filters[0].name,
        intervention=cast(Intervention, intervention),
        consensus=cast(Consensus, consensus),
        learner=checked_spec(learner, "--learner", BUILT_IN_LEARNERS),
        plant=EQUIPMENT if equipment else checked_spec(plant, "--plant", SIMULATED_PLANTS),
        initial=None if initial is None else tuple(read_initial(initial, network)),
        period_s=period_s,
        deadline=deadline,
    )
    _require_consistent(network, run)
    if sets is not None and (held is not None or not run.traits.votes):
        raise InputError("--sets applies only to the explicit filter, without --certificate")
    synthesis = None
    if held is not None:
        with at(str(certificate)):
            held.require_network(network)
            is_real_time = period_s is not None
            suitable_filter(held.shape, held.links, run.filter, run.intervention, is_real_time)
    elif run.is_filtered:
        synthesis = _synthesis_for(network, run, sets)
    require_safe_start(network, held, run)
    phases: dict[FaultPhase, float] = {"synthesis": math.inf} if synthesis else {}
    phases["run"] = run.steps
    job = Job(network, synthesis, run, held, (), patience_s)
    if equipment is not None:
        job = _on_equipment(job, load_equipment_file(equipment, network, on_one_host))
    if faults is None:
        return job
    return replace(job, faults=load_faults(faults, network, period_s is None, phases, job.sites))


def _on_equipment(job: Job, equipment: EquipmentFile) -> Job:
    job, network = replace(job, equipment=equipment), job.network
    assert job.run is not None
    for name in job.sites.keys() & network.agents.keys():
        raise InputError(f"the agent {name} has the name of another agent's site; rename it")
    schedules(
        network, job.certificate.share if job.certificate else None, equipment, job.run.is_filtered
    )
    if job.run.is_filtered and not covers_timing(network):
        doubt(
            "this run will not be guaranteed, since no proof for this network covers skew and "
            f"latency. In the network file, {timing_advice(network, equipment)}"
        )
    return job


def require_patience(patience_s: float) -> None:
    if not (math.isfinite(patience_s) and patience_s > 0):
        raise InputError(f"--patience must be a positive number of seconds, not {patience_s:g}")


def metrics_address(text: str | None) -> str | None:
    """The HOST:PORT that `--metrics` means. A port alone is on loopback."""
    if text is None:
        return None
    host, _, port = text.strip().rpartition(":")
    address = f"{host or '127.0.0.1'}:{port}"
    with at("--metrics"):
        if split_address(address)[1] == 0:
            raise InputError("the port must be above 0")
    return address


def require_safe_start(network: Network, certificate: Certificate | None, run: RunOptions) -> None:
    """Refuse an initial state from which the filter could promise nothing."""
    if run.initial is None or not run.is_filtered:
        return
    state = np.array(run.initial)
    for event in Audit(network, None).violations(state[None], None, 0):
        raise InputError(f"--initial breaks a limit of {event.agent}: {event.text}")
    if certificate is None:
        return
    guard = SafetyFilter(certificate, run.filter)
    if guard.contains(state):
        return
    if run.traits.finds_sets and guard.filter(state, network.operating_input).reason != "outside":
        return
    way = certificate.geometry.how_far((state - network.operating_state)[None])[0]
    raise InputError(
        f"--initial is in no safe set: its level is {guard.level(state):.4g}, and must be at most "
        f"1. In that direction the sets reach {math.floor(100 * way)}% of the way from the "
        "operating point"
    )


def checked_spec(spec: str, option: str, built_in: tuple[str, ...]) -> str:
    """A built-in learner or plant by its plain name, or the well-formed name of the user's."""
    spec = spec.strip()
    if spec.lower() in built_in:
        return spec.lower()
    if option == "--plant" and fmu_files(spec):
        return spec
    if ":" not in spec:
        raise InputError(f"{unknown(option, spec, built_in)} (your own is MODULE:NAME)")
    if option == "--learner" and spec.startswith(SOCKET_PREFIX):
        socket_folder(spec)
    else:
        split_spec(spec, option)
    return spec


def _require_consistent(network: Network, run: RunOptions) -> None:
    if not run.traits.votes and (run.intervention, run.consensus) != ("switch", "exact"):
        flag = "--intervention blend" if run.intervention != "switch" else "--consensus iterative"
        raise InputError(f"{flag} applies to the explicit filter only, not to {run.filter}")
    if run.traits.finds_sets and run.period_s is not None:
        raise InputError(
            f"the {run.filter} filter needs every message, so it cannot run with --period; "
            "use --filter explicit or --filter local"
        )
    if files := fmu_files(run.plant):
        map_fmu(files, network)
    if run.plant in SIMULATED_PLANTS:
        SimulatedPlant(network, run.plant, None, run.seed)  # refuses what it cannot simulate
    elif run.initial is not None:
        raise InputError("--initial applies to simulated plants only: your own is measured")
    elif run.period_s is not None and not math.isclose(run.period_s, network.dt, rel_tol=1e-6):
        raise InputError(
            f"--period {run.period_s:g} is not the network's dt of {network.dt:g} s. "
            "On your own plant they must be equal, since the guarantee is for steps of dt"
        )
    elif run.period_s is not None and run.is_filtered and run.plant != EQUIPMENT:
        _warn_of_delays(network)


def _warn_of_delays(network: Network) -> None:
    """On a real clock an input never acts at once, nor at exactly one instant."""
    delays = {name: one.delay or (0.0, 0.0) for name, one in network.agents.items() if one.inputs}
    dt, exact = network.dt, 'discretization = "exact"'
    exact = exact if network.continuous else f"the continuous model, {exact}"
    if prompt := [name for name, (_, hi) in delays.items() if not hi]:
        doubt(
            f"the network gives no delay for {listed(prompt)}, so the proof has each input act at "
            "its tick. Your plant gets the backup first and the command later, which it does not "
            f"cover. Add {exact} and, say, delay = [{dt / 2:g}, {0.75 * dt:g}], in seconds"
        )
    if fixed := {name: hi for name, (lo, hi) in delays.items() if lo == hi > 0}:
        first = next(iter(fixed.values())) * dt
        doubt(
            f"the delay of {listed(list(fixed))} is one instant, which no real clock can hit. "
            "Unless your plant is a simulation that moves in `advance`, the guarantee will end. "
            f"Give a range: {exact} and, say, delay = [{first:g}, {first + dt / 4:g}]"
        )


def _synthesis_for(network: Network, run: RunOptions, sets: int | None) -> SynthesisOptions:
    links = None if run.period_s is None else "lossy"
    sets = 1 if run.traits.finds_sets else sets  # it needs only one to start from
    shape = kind_with(run.traits).name
    options = SynthesisOptions.choose(network.features, shape, links, run.seed, sets=sets)
    options.kind.method.cost_warning(network, options)  # refuses what would never end
    return options

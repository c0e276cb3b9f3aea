"""The look-ahead filter beside ampyc's PSF and the paper's filter, and as a fleet grows."""

import statistics
import time
from collections.abc import Callable, Iterator

import networkx
import numpy as np

import safemesh
from benchmarks.ampyc_filter import AmpycFilter
from benchmarks.plants import certified, example
from benchmarks.rows import Row, duration, faster
from safemesh.certificate.reach import reach, states_on_the_limits
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.in_process import simulate
from safemesh.learning import Observation
from safemesh.model import Array, Plain
from safemesh.options import RunOptions
from safemesh.plant.learners import PushLearner
from safemesh.plant.simulated import SimulatedPlant

STEPS = 100
_PSF_DIRECTIONS = 15


def rows() -> Iterator[Row]:
    for name, times in (("chain3", 20), ("platoon7", 10), ("chain25", 10)):
        yield from _beside_ampyc(name, times)
    yield _one_large_agent()
    for count in (25, 100, 400):
        yield _weak_line(count)


def _timed_synthesis(network: safemesh.Network) -> tuple[safemesh.Certificate, float]:
    began_s = time.process_time()
    return safemesh.synthesize(network, shape="lookahead"), time.process_time() - began_s


def _beside_ampyc(name: str, times: float) -> Iterator[Row]:
    network = example(name)
    certificate, took_s = _timed_synthesis(network)
    yield Row(f"Synthesis, {name}, processor time", duration(took_s))
    peer, papers = AmpycFilter(network), certified(network)
    peers = statistics.median(map(peer.how_far, states_on_the_limits(network, _PSF_DIRECTIONS)))
    reaches = f"{reach(certificate):.2f}", f"{peers:.2f}", f"the paper's: {reach(papers):.2f}"
    yield Row(f"Reach, {name}, against PSF", *reaches)

    guard, explicit = safemesh.SafetyFilter(certificate), safemesh.SafetyFilter(papers)
    own, own_s = _attack(certificate, lambda x, u: guard.filter(x, u).applied)
    theirs, theirs_s = _attack(certificate, peer.filter)
    paper, _ = _attack(certificate, lambda x, u: explicit.filter(x, u).applied)
    outcome = f"the paper's: {paper}; PSF had no plan in {peer.unsolved} steps"
    yield Row(f"Under attack for {STEPS} steps, {name}, against PSF", own, theirs, outcome)
    yield faster(f"A decision under that attack, {name}, against PSF", own_s, theirs_s, times)


def _attack(
    certificate: safemesh.Certificate, filter: Callable[[Array, Array], Array]
) -> tuple[str, float]:
    """What the limits saw with `push` on the worst plant, and a decision's median time."""
    network = certificate.network
    plant, state = SimulatedPlant(network, "worst", certificate, 0), network.operating_state
    learners = [PushLearner(model, 0) for model in network.agents.values()]
    uses, times_s = [], []
    for step in range(STEPS):
        proposed = np.concatenate(list(_proposals(network, learners, state, step)))
        began_s = time.process_time()
        applied = filter(state, proposed)
        times_s.append(time.process_time() - began_s)
        state = plant.move(state, applied, step)
        uses.append(_use(network, state))
    broken = sum(use > 1 for use in uses)
    return f"{max(uses):.1%} of a limit, {broken} steps past it", statistics.median(times_s)


def _proposals(
    network: safemesh.Network, learners: list[PushLearner], state: Array, step: int
) -> Iterator[Array]:
    own = {name: state[places] for name, places in network.state_slices.items()}
    for (name, model), learner in zip(network.agents.items(), learners, strict=True):
        neighbours = {other: own[other] for other in model.neighbours}
        yield learner.propose(Observation(name, step, own[name], neighbours))


def _use(network: safemesh.Network, state: Array) -> float:
    x = state - network.operating_state
    return max(
        (
            m.state_limits.H
            @ np.hstack([x[network.state_slices[j]] for j in m.blocks])
            / m.state_limits.h
        ).max()
        for m in network.agents.values()
    )


def _one_large_agent() -> Row:
    """Fifty masses on springs, with a force on every fifth."""
    springs = -networkx.laplacian_matrix(networkx.path_graph(50)).toarray() - 0.5 * np.eye(50)
    A = np.block([[np.zeros((50, 50)), np.eye(50)], [springs, 0.5 * springs]])
    network = safemesh.Network.from_matrices(
        A,
        np.eye(100)[:, 50::5],
        [100],
        time="continuous",
        dt=0.1,
        state_bounds=[[-1, 1]] * 100,
        input_bounds=[[-1, 1]] * 10,
    )
    certificate, took_s = _timed_synthesis(network)
    outcome = f"reach {reach(certificate):.2f}"
    return Row("Synthesis, one agent of 100 states, processor time", duration(took_s), "", outcome)


def _weak_line(count: int) -> Row:
    network = safemesh.mass_spring(networkx.path_graph(count), stiffness=0.1, damping=0.05)
    certificate, steps = _timed_synthesis(network)[0], max(2000 // count, 10)
    marks: dict[str, float] = {}
    messages: list[int] = []

    def record(_: str, kind: str, data: Plain) -> None:
        marks.setdefault(kind, time.process_time())
        messages.extend(data["messages"] if kind == "steps" else ())

    run = RunOptions(steps, filter="lookahead", learner="push")
    simulate(Job(network, None, run, certificate), record)
    each_s = (marks["finish"] - marks["started"]) / steps / count
    radius = certificate.sets[0]["m1"].radius
    outcome = f"{statistics.mean(messages) / count:.2f} messages; radius {radius}"
    return Row(f"An agent's step, weakly coupled line of {count}", duration(each_s), "", outcome)

"""The fault campaign: random plants under random faults in the simulator. `make faults` runs it.

Each trial has a stormy phase and then a healed one, since a filter that always applied the backup
would pass every test of safety. The checks here use the certificate's matrices and nothing else of
safemesh, so that they stand apart from the audit and the filters. The look-ahead set may be left
harmlessly, so it is judged by the limits alone.
"""

import argparse
import random
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial

import networkx as nx
import numpy as np

import safemesh
from safemesh.plant.learners import PushLearner
from safemesh.protocol.faults import Fault
from support import simulated
from support.random_networks import random_network
from support.real_networks import random_real_network

PERIOD_S = 0.2
SCHEDULES_A_PLANT = 6
LOOKAHEAD_SCHEDULES = 12
HEALED_STEPS = 40
_GENTLE_STEPS = 15
_SETTLING_STEPS = 5  # outlasts the longest delay, and a restart


class CampaignFailure(AssertionError):
    pass


@dataclass
class Trial:
    seed: int
    certificate: safemesh.Certificate
    options: dict
    faults: list


@cache
def _certificate(plant_seed, shape, links):
    try:
        network = random_network(plant_seed)
        return safemesh.synthesize(network, sets=3, shape=shape, links=links, seed=plant_seed)
    except safemesh.SynthesisError:
        return None


@cache
def _lookahead_certificate(plant_seed):
    """Masses on a line, or a random plant. Short horizons lean hardest on the terminal box."""
    chance = random.Random(plant_seed)
    horizon, radius = chance.choice([1, 8, 20, 40]), chance.choice([None, 1, 1, 2])
    if plant_seed % 2:
        network = random_real_network(plant_seed)
    else:
        springs = {"stiffness": chance.choice([0.2, 0.5]), "damping": chance.choice([0.1, 0.5])}
        line = nx.path_graph(chance.randint(3, 5))
        brakes = {"max_force": 1} if plant_seed % 4 else {"max_force": 3, "ground_stiffness": 0.5}
        network = safemesh.mass_spring(line, **springs, **brakes, dt=0.2)
    try:
        return safemesh.synthesize(network, shape="lookahead", horizon=horizon, radius=radius)
    except safemesh.SynthesisError:
        return None


def draw_lookahead_trial(seed, steps):
    chance, certificate = random.Random(seed), _lookahead_certificate(seed // LOOKAHEAD_SCHEDULES)
    if certificate is None:
        return None
    is_real_time = chance.random() < 0.9
    options = {
        "steps": steps,
        "seed": seed,
        "filter": "lookahead",
        "learner": "support.campaign:" + chance.choice(["Pusher", "Restless"]),
        "period_s": PERIOD_S if is_real_time else None,
    }
    faults = [
        _draw_fault(chance, certificate.network, steps - HEALED_STEPS, is_real_time)
        for _ in range(chance.randint(1, 6))
    ]
    return Trial(seed, certificate, options, faults)


def draw_ellipsoid_trial(seed, steps):
    """The trial with this seed, or None if its plant has no certificate of the kind drawn."""
    chance = random.Random(seed)
    kind = chance.choices(["lossy", "product", "reliable"], [5, 2, 1])[0]
    shape, links = ("product", "lossy") if kind == "product" else ("union", kind)
    certificate = _certificate(seed // SCHEDULES_A_PLANT, shape, links)
    if certificate is None:
        return None
    is_real_time = kind != "reliable"
    is_iterative = kind != "product" and chance.random() < 0.04  # dear: 20 times the messages
    options = {
        "steps": steps,
        "seed": seed,
        "filter": "local" if kind == "product" else "explicit",
        "intervention": "switch" if kind == "product" else chance.choice(["switch", "blend"]),
        "consensus": "iterative" if is_iterative else "exact",
        "learner": "support.campaign:" + chance.choice(["Pusher", "Pusher", "Restless"]),
        "period_s": (PERIOD_S * (10 if is_iterative else 1)) if is_real_time else None,
    }
    faults = [
        _draw_fault(chance, certificate.network, steps - HEALED_STEPS, is_real_time)
        for _ in range(chance.randint(2, 8))
    ]
    return Trial(seed, certificate, options, faults)


class Pusher:
    """The built-in `push`, easing off at the very end: on some plants no full input is safe."""

    trial: Trial
    lives = 0

    def __init__(self, setup):
        Pusher.lives += 1
        self._setup = setup
        self._push = PushLearner(self.trial.certificate.network.agents[setup.agent], setup.seed)

    def propose(self, observation):
        if observation.step >= self.trial.options["steps"] - _GENTLE_STEPS:
            return self._setup.operating_input
        return self._full_input(observation)

    def _full_input(self, observation):
        return self._push.propose(observation)


class Restless(Pusher):
    """Pushes either way, and differently after a restart: the case that sitting out is for."""

    def __init__(self, setup):
        super().__init__(setup)
        self._random = np.random.default_rng([setup.seed, Pusher.lives])
        self._sign = 1

    def _full_input(self, observation):
        if self._random.random() < 0.02:
            raise RuntimeError("no idea")
        self._sign *= -1 if self._random.random() < 0.15 else 1
        centre = self._setup.operating_input
        return centre + self._sign * 2 * (self._push.propose(observation) - centre)


def _draw_fault(chance, network, healed_from, is_real_time):
    agents = list(network.agents)
    start = chance.randrange(healed_from - 1)
    fault = {"from_step": start, "to_step": chance.randint(start + 1, healed_from)}
    kind = chance.choice(["drop", "drop", "delay", "duplicate", "corrupt", "cut", "kill", "pause"])
    if kind in ("kill", "pause"):
        fault["process"] = chance.choice(agents)
    else:
        links = [None, (chance.choice(agents), "plant"), *chance.choices(network.edges or [None])]
        link = chance.choice(links)
        fault["link"] = link and tuple(chance.sample(link, 2))
        fault["one_way"] = link is not None and chance.random() < 0.5
    if kind in ("cut", "kill", "pause"):
        # Short ones too: an agent that is back within the step is the hard case.
        if not is_real_time or chance.random() < 0.5:
            fault["for_seconds"] = chance.choice([0.002, 0.02, 0.5, 2.0])
        fault["to_step"] = min(fault["to_step"], start + 30)
    else:
        fault["probability"] = chance.uniform(0.05, 0.9 if is_real_time else 0.3)
        fault["seconds"] = chance.choice([0.01, 0.1, 0.5]) if kind == "delay" else 0.0
    return Fault(kind, **fault)


def levels(certificate, states):
    """Each state's level in the set that holds it best."""
    network = certificate.network
    deviations = states - network.operating_state
    terms = np.array(
        [
            [
                np.einsum("ki,ij,kj->k", deviations[:, block], parts[a].P, deviations[:, block])
                for a, block in network.state_slices.items()
            ]
            for parts in certificate.sets
        ]
    )
    return (terms.max(axis=1) if certificate.shape == "product" else terms.sum(axis=1)).min(axis=0)


def _breaks_a_limit(network, states, applied):
    deviations, inputs = states - network.operating_state, applied - network.operating_input
    for name, model in network.agents.items():
        x_N = np.hstack([deviations[:, network.state_slices[j]] for j in model.blocks])
        u = inputs[:, network.input_slices[name]]
        for limits, values in ((model.state_limits, x_N), (model.input_limits, u)):
            if not (values @ limits.H.T <= limits.h).all():
                return True
    return False


def check_trial(trial):
    """Run it, raise CampaignFailure if anything is wrong, and return its counts."""

    def require(condition, problem):
        if not condition:
            raise CampaignFailure(f"seed {trial.seed}: {problem}")

    Pusher.trial, Pusher.lives = trial, 0
    outcome = simulated.run(trial.certificate, trial.faults, patience_s=60, **trial.options)
    require(outcome.failure is None, outcome.failure)
    network, states, reasons = trial.certificate.network, outcome.states, outcome.column("reasons")
    require(len(reasons) == trial.options["steps"], "the trace has a hole")
    if trial.certificate.shape != "lookahead":
        level = levels(trial.certificate, states)
        require((level <= 1).all(), f"left the set at step {np.argmax(~(level <= 1))}")
    applied = np.array(outcome.column("applied"))
    require(not _breaks_a_limit(network, states, applied), "a limit was broken")
    alarms = [event for event in outcome.events if event["kind"] not in ("joined", "learner")]
    require(not alarms and not outcome.reasons["outside"], f"a false alarm: {alarms[:1]}")
    calm_from = len(reasons) - HEALED_STEPS + _SETTLING_STEPS
    healed = Counter(reason for step in reasons[calm_from:] for reason in step)
    require(not healed["timeout"] and not healed["watchdog"], f"no recovery: {dict(healed)}")
    passes = any(healed[reason] for reason in simulated.PASSED)
    is_held_out = not passes and _is_held_out(trial.certificate, states[calm_from:])
    require(passes or is_held_out, "no input passes after healing")
    return outcome.reasons + Counter({"trials": 1, "held out of the set": int(is_held_out)})


def _is_held_out(certificate, states):
    """A steady disturbance can keep a state safe, yet too far from a short horizon's box.

    No input may pass then. This alone asks the filter, so such trials are counted apart.
    """
    guard = safemesh.SafetyFilter(certificate)
    return certificate.shape == "lookahead" and not any(map(guard.contains, states))


FAMILIES = {
    "ellipsoids": (draw_ellipsoid_trial, SCHEDULES_A_PLANT),
    "lookahead": (draw_lookahead_trial, LOOKAHEAD_SCHEDULES),
}


def run_seeds(seeds, steps, family="ellipsoids"):
    counts = Counter()
    for seed in seeds:
        trial = FAMILIES[family][0](seed, steps)
        if trial is None:
            counts["no certificate"] += 1
        else:
            counts += check_trial(trial)
            counts["agent-steps"] += steps * len(trial.certificate.network.agents)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--agent-steps", type=int, default=1_000_000)
    parser.add_argument("--steps", type=int, default=300, help="of each trial")
    parser.add_argument("--seed", type=int, help="replay this one trial")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--family", choices=FAMILIES, help="of sets; by default each in turn")
    arguments = parser.parse_args()
    for family in [arguments.family] if arguments.family else FAMILIES:
        run = partial(run_seeds, steps=arguments.steps, family=family)
        try:
            counts = run([arguments.seed]) if arguments.seed is not None else _many(run, arguments)
        except CampaignFailure as failure:
            replay = f"PYTHONPATH=tests python -m support.campaign --family {family} --seed SEED"
            sys.exit(f"{failure}\nReplay: {replay}")
        print(f"{family}: no limit broken and no guarantee lost: {dict(counts)}")


def _many(run, arguments):
    counts, began_s, each = Counter(), time.monotonic(), FAMILIES[run.keywords["family"]][1]
    with ProcessPoolExecutor(arguments.workers) as pool:
        while counts["agent-steps"] < arguments.agent_steps:
            plants = range(counts["plants"], counts["plants"] + 4 * arguments.workers)
            seeds = [range(plant * each, (plant + 1) * each) for plant in plants]
            counts = sum(pool.map(run, seeds), counts + Counter(plants=len(plants)))
            took_s = time.monotonic() - began_s
            print(f"{counts['agent-steps']:>9,} agent-steps, {took_s:.0f} s", flush=True)
    return counts


if __name__ == "__main__":
    # Under its own name, so that the learner above is the one that the agents import.
    from support import campaign

    campaign.main()

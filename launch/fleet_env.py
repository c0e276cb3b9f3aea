"""Environments whose every decision is made by a fleet, with one process for each agent."""

from typing import Any

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.envs import NetworkEnv, ParallelNetworkEnv
from safemesh.envs.core import Core, require_certificate
from safemesh.filters.choice import RANKED_REASONS
from safemesh.launch.local.hosted import HostedFleet
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.options import Consensus, FilterKind, Intervention
from safemesh.plant.watch import Watch
from safemesh.safety_filter import Decision

__all__ = ["FleetEnv", "ParallelFleetEnv"]


class FleetEnv(NetworkEnv):
    """`NetworkEnv`, with the filter run by real agent processes in lock-step.

    This process is their plant and their learner. With exact consensus, the explicit and the local
    filter give the episodes of `NetworkEnv`. `close` ends the processes, as does leaving a ``with``
    block. If an agent dies or stays silent, `step` raises an error and the plant does not move.

    Parameters
    ----------
    network, certificate
        As for `NetworkEnv`, but the certificate is required.
    consensus
        "exact" or "iterative".
    **options
        Those of `NetworkEnv`.

    Raises
    ------
    SafemeshError
        If the fleet cannot start.

    Examples
    --------
    >>> from safemesh.launch.fleet_env import FleetEnv
    >>> with FleetEnv(network, certificate) as env:
    ...     observation, info = env.reset(seed=0)
    ...     env.step([1, 1])[4]["cost"]
    0.0
    """

    def __init__(
        self,
        network: Network,
        certificate: Certificate,
        *,
        consensus: Consensus = "exact",
        **options: Any,
    ) -> None:
        super().__init__(network, require_certificate(certificate), **options)
        self._fleet = _start_fleet(self._core, certificate, consensus, options)

    def close(self) -> None:
        """End the agents' processes."""
        self._fleet.close()


class ParallelFleetEnv(ParallelNetworkEnv):
    """`FleetEnv` for PettingZoo: `ParallelNetworkEnv`, filtered by real agent processes.

    Parameters
    ----------
    network, certificate, consensus, **options
        As for `FleetEnv`.

    Raises
    ------
    SafemeshError
        If the fleet cannot start.

    Examples
    --------
    >>> from safemesh.launch.fleet_env import ParallelFleetEnv
    >>> with ParallelFleetEnv(network, certificate) as env:
    ...     list(env.reset(seed=0)[0])
    ['a', 'b']
    """

    def __init__(
        self,
        network: Network,
        certificate: Certificate,
        *,
        consensus: Consensus = "exact",
        **options: Any,
    ) -> None:
        super().__init__(network, require_certificate(certificate), **options)
        self._fleet = _start_fleet(self._core, certificate, consensus, options)

    def close(self) -> None:
        """End the agents' processes."""
        self._fleet.close()


class _FleetGuard:
    """A `safemesh.envs.core.Guard`."""

    def __init__(self, network: Network, fleet: HostedFleet) -> None:
        self._places = list(network.input_slices.values())
        self._fleet = fleet
        self._watch = Watch(network)

    def filter(self, state: Array, proposed: Array) -> Decision:
        self._watch.see(state)
        choices = self._fleet.choose(state, [proposed[place] for place in self._places])
        reasons = tuple(choice.reason for choice in choices)
        applied = np.concatenate([choice.applied for choice in choices])
        self._watch.commit(state, applied, "outside" in reasons)
        return Decision(applied, max(reasons, key=RANKED_REASONS.index), reasons, choices[0].set)

    def reset(self) -> None:
        self._fleet.reset()
        self._watch.reset()


def _start_fleet(
    core: Core, certificate: Certificate, consensus: Consensus, options: dict[str, Any]
) -> HostedFleet:
    kind: FilterKind | None = options.get("filter")
    intervention: Intervention = options.get("intervention", "switch")
    fleet = HostedFleet(
        core.network, certificate, filter=kind, intervention=intervention, consensus=consensus
    )
    core.guard = _FleetGuard(core.network, fleet)
    return fleet

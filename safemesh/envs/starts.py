"""Random states from which an episode begins, as deviations from the operating point."""

import numpy as np
from scipy.linalg import solve_triangular

from safemesh.certificate.certificate import Certificate
from safemesh.envs.ranges import state_indices, state_reach
from safemesh.model import Array
from safemesh.network.network import Network


class SafeSetStarts:
    """Uniform in one of the certificate's sets, which is itself drawn at random."""

    def __init__(self, certificate: Certificate) -> None:
        self._is_product = certificate.shape == "product"
        self._from_ball = [
            [_ball_to_ellipsoid(parts[name].P) for name in certificate.network.agents]
            for parts in certificate.sets
        ]
        self._places = list(certificate.network.state_slices.values())

    def draw(self, rng: np.random.Generator) -> Array:
        maps = self._from_ball[rng.integers(len(self._from_ball))]
        if self._is_product:
            return np.concatenate([T @ _in_ball(rng, len(T)) for T in maps])
        point = _in_ball(rng, self._places[-1].stop)
        return np.concatenate([T @ point[at] for T, at in zip(maps, self._places, strict=True)])


class LimitStarts:
    """Within the limits, for want of a safe set. A state with no limit starts at rest."""

    def __init__(self, network: Network) -> None:
        reach = state_reach(network)
        self._reach = np.where(np.isfinite(reach), reach, 0.0)
        self._limits = [
            (state_indices(network, name), model.state_limits)
            for name, model in network.agents.items()
        ]

    def draw(self, rng: np.random.Generator) -> Array:
        x = self._reach * _in_ball(rng, len(self._reach))
        used = [np.max(limit.H @ x[at] / limit.h, initial=1.0) for at, limit in self._limits]
        return x / float(max(used))


def _ball_to_ellipsoid(P: Array) -> Array:
    return np.asarray(solve_triangular(np.linalg.cholesky(P).T, np.eye(len(P))))


def _in_ball(rng: np.random.Generator, size: int) -> Array:
    direction = rng.standard_normal(size)
    return direction * float(rng.random() ** (1 / size) / np.linalg.norm(direction))

"""How much a union's further sets add to its largest one."""

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.options import require_count


def relative_volume(certificate: Certificate, samples: int = 20_000) -> float:
    """The volume of the union of the sets, as a multiple of the largest set's.

    A point that lies in c of the sets counts 1/c toward each, so that ::

        vol(union) = Σ_j vol(set j) · mean of 1/c over set j.

    Each mean is estimated from `samples` uniform points in that set, so the standard error is
    below √sets / (2 √samples) in any number of dimensions.
    """
    require_count("samples", samples, 1)
    sets, slices = certificate.sets, certificate.network.state_slices
    if len(sets) == 1:
        return 1.0
    n = sum(len(part.P) for part in sets[0].values())
    factors = {a: np.linalg.cholesky([parts[a].P for parts in sets]) for a in slices}
    log_sizes = np.log([certificate.size(index) for index in range(len(sets))])
    volumes = np.exp(n * (log_sizes - log_sizes.max()))
    random = np.random.default_rng(0)
    total = 0.0
    for index, volume in enumerate(volumes):
        # Normal points, scaled to the ball afterwards, so that one agent's are held at a time.
        levels = np.zeros((len(sets), samples))
        for L in factors.values():
            normal = random.standard_normal((L.shape[1], samples))
            levels += ((L.mT @ np.linalg.inv(L[index].T) @ normal) ** 2).sum(axis=1)
        levels = levels / levels[index] * random.random(samples) ** (2 / n)
        total += volume * np.mean(1 / (levels <= 1).sum(axis=0))
    return float(total)

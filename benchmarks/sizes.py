"""The size of set 0 by both methods, against reference sizes found separately with cvxpy."""

from collections.abc import Iterator
from typing import Any

import safemesh
from benchmarks.plants import by_admm, example
from benchmarks.rows import Row
from safemesh.ellipsoids.volume import relative_volume
from safemesh.options import SynthesisOptions

KINDS: dict[str, dict[str, Any]] = {
    "reliable": {"shape": "union", "links": "reliable"},
    "lossy": {"shape": "union", "links": "lossy"},
    "product": {"shape": "product", "links": "lossy"},
}
REFERENCE = {
    "chain3": (0.7305, 0.4550, 0.3821),
    "chain25": (0.6228, 0.3479, 0.3023),
    "plane3": (7.336, 6.892, 5.306),
    "power4": (4.646, 4.461, 2.501),
    "microgrid6": (2.031, 2.031, 2.030),
    "platoon7": (1.667, 1.578, 0.3354),
}


def rows() -> Iterator[Row]:
    for name, references in REFERENCE.items():
        for (kind, options), reference in zip(KINDS.items(), references, strict=True):
            central = safemesh.synthesize(example(name), sets=1, **options)
            yield _share(f"{name}, {kind}, central", central.size(), reference, 0.97)
            fleet = by_admm(example(name), SynthesisOptions(sets=1, **options))
            work = f"{name}, {kind}, ADMM in {fleet.synthesis['iterations'][0]} iterations"
            yield _share(work, fleet.size(), reference, 0.95)
    for method, certificate in (
        ("central", safemesh.synthesize(example("plane3"), sets=10)),
        ("ADMM", by_admm(example("plane3"), SynthesisOptions(sets=10))),
    ):
        volume = relative_volume(certificate)
        work = f"plane3, the union of 10 sets over the largest, {method}"
        yield Row(work, f"{volume:.2f}", target="1.4", met=volume >= 1.4)


def _share(work: str, size: float, reference: float, least: float) -> Row:
    share = size / reference
    return Row(
        work, f"{size:.4g}", f"{reference:g}", f"{share:.1%}", f"{least:.0%}", share >= least
    )

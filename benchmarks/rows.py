"""One line of the benchmarks' output. Each benchmark module has a `rows()` that yields them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """`outcome` compares the two figures, such as "31 times faster". `met` is None if no target."""

    work: str
    safemesh: str
    baseline: str = ""
    outcome: str = ""
    target: str = ""
    met: bool | None = None


def duration(seconds: float) -> str:
    for unit, size_s in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size_s:
            return f"{seconds / size_s:,.{0 if seconds >= 100 * size_s else 1}f} {unit}"
    return f"{seconds * 1e6:.{0 if seconds >= 1e-5 else 1}f} µs"


def faster(work: str, safemesh_s: float, baseline_s: float, times: float) -> Row:
    """A row whose target is to be `times` as fast as the baseline."""
    ratio = baseline_s / safemesh_s
    outcome = f"{ratio:,.{0 if ratio >= 20 else 1}f} times as fast"
    return Row(
        work, duration(safemesh_s), duration(baseline_s), outcome, f"{times:g}", ratio >= times
    )

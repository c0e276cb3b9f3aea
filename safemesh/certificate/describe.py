"""A verified certificate in plain words, for the terminal."""

import math
import textwrap
from collections.abc import Iterator, Sequence

from safemesh.certificate.certificate import Certificate
from safemesh.certificate.extents import Extent, extents
from safemesh.certificate.reach import reach
from safemesh.errors import printable
from safemesh.reading.wording import counted

EXTENT_HEADER = ("agent", "state", "can go", "limits", "share of the way to the nearer limit")

_MOST_ROWS = 24
_WIDTH = 96


def describe(certificate: Certificate, every_state: bool = False) -> str:
    """What the certificate proves, how much room it leaves, and how it was found."""
    paragraphs = [_claim(certificate), _extents(certificate, every_state), _origin(certificate)]
    lines = (line for paragraph in paragraphs for line in (*paragraph, ""))
    return "\n".join(map(printable, lines)).rstrip()


def kind_of(certificate: Certificate) -> str:
    """Such as "a union of 10 ellipsoids, for reliable links"."""
    return f"{certificate.geometry.title()}, for {certificate.links} links"


def reach_in_words(certificate: Certificate) -> str:
    if (fraction := reach(certificate)) is None:
        return "Reach: no state has a limit to measure it by"
    return f"Reach: {fraction:.3f} of the way to the limits, in the median direction"


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def _claim(certificate: Certificate) -> Iterator[str]:
    network = certificate.network
    agents = counted(len(network.agents), "agent")
    yield f"Valid: {network.name} ({agents}) has {kind_of(certificate)}."
    messages = {
        "reliable": "The backup needs the neighbours' states, so every message must arrive.",
        "lossy": "The backup needs no message.",
    }
    yield from _wrapped(f"{certificate.geometry.claim()} {messages[certificate.links]}")


def _extents(certificate: Certificate, every_state: bool) -> Iterator[str]:
    everything = extents(certificate)
    listed = everything if every_state or len(everything) <= _MOST_ROWS else _extremes(everything)
    yield "How far each state can go:"
    yield from _aligned([EXTENT_HEADER, *map(extent_row, listed)])
    if len(listed) < len(everything):
        yield (
            f"  These {len(listed)} of {len(everything):,} states have the least and the most room "
            "of their kind; --all lists every one."
        )
    yield ""
    yield from _wrapped(extent_note(certificate))


def extent_note(certificate: Certificate) -> str:
    """Whether the extents in the table can all be used at once."""
    if len(certificate.network.agents) == 1:
        return "This is the room for one state at a time."
    return certificate.geometry.extent_note()


def _extremes(everything: Sequence[Extent]) -> list[Extent]:
    """For each name of a state, the agents with the least and the most room."""

    def tightness(extent: Extent) -> tuple[float, float]:
        return extent.fraction or math.inf, extent.down + extent.up

    by_name: dict[str, list[Extent]] = {}
    for extent in sorted(everything, key=tightness):
        by_name.setdefault(extent.state, []).append(extent)
    ends = [extent for kind in by_name.values() for extent in dict.fromkeys((kind[0], kind[-1]))]
    half = _MOST_ROWS // 2
    return ends if len(ends) <= _MOST_ROWS else ends[:half] + ends[-half:]


def extent_row(extent: Extent) -> tuple[str, ...]:
    """The cells under `EXTENT_HEADER`."""
    # Enough digits to tell the ends apart beside a large operating point.
    digits = 3 + math.ceil(
        math.log10(max(1.0, abs(extent.centre) / min(extent.down, extent.up, 1e300)))
    )
    low, high = (float(f"{extent.centre + way:.{digits}g}") for way in (-extent.down, extent.up))
    limits = f"{extent.low:.10g} to {extent.high:.10g}"
    if math.isinf(extent.low):
        limits = "none" if math.isinf(extent.high) else f"at most {extent.high:.10g}"
    elif math.isinf(extent.high):
        limits = f"at least {extent.low:.10g}"
    return (
        extent.agent,
        extent.state,
        f"{low:.14g} to {high:.14g}",
        limits,
        percent(extent.fraction),
    )


def percent(fraction: float | None) -> str:
    """A fraction, with more digits where it would round to nothing or to the whole."""
    if fraction is None:
        return ""
    for digits in range(3):
        if float(f"{100 * fraction:.{digits}f}") not in (0, 100):
            return f"{fraction:.{digits}%}"
    return "<0.01%" if 0 < fraction < 0.5 else f"{fraction:.0%}"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "   ".join(map(str.ljust, row, widths)).rstrip()


def _origin(certificate: Certificate) -> Iterator[str]:
    synthesis, count = certificate.synthesis, len(certificate.sets)
    yield from _wrapped(reach_in_words(certificate))
    yield f"Size of set 0 ({certificate.geometry.size_name}): {certificate.size():.4g}"
    yield from certificate.geometry.details()
    if count > 1 and len(reached := synthesis.get("reached", ())) == count:
        line = f"Regions reached: {sum(reached)} of {count}"
        if missed := [str(index) for index, is_reached in enumerate(reached) if not is_reached]:
            line += f". Not reached: {', '.join(missed)} (those sets are safe all the same)"
        yield from _wrapped(line)
    if "method" in synthesis:
        solver = f", with {synthesis['solver']}" if "solver" in synthesis else ""
        total = sum(synthesis.get("iterations", ()))
        effort = f", in {counted(total, 'iteration')}" if synthesis["method"] != "central" else ""
        yield f"Method: {synthesis['method']}{solver}{effort if total else ''}"
    for note in synthesis.get("notes", ()):
        yield from _wrapped(f"Note: {note}")

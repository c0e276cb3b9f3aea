"""A verified certificate in plain words, for the terminal."""

import math
import textwrap
from collections.abc import Iterator, Sequence

from safemesh.certificate.certificate import Certificate
from safemesh.ellipsoids.room import Room, rooms
from safemesh.ellipsoids.volume import relative_volume
from safemesh.reading.wording import counted

ROOM_HEADER = ("agent", "state", "can go", "limits", "share of the way to the nearer limit")

_MOST_ROWS = 24
_WIDTH = 96
_VOLUME_WORK = 4e7  # samples × states × sets², which takes a fraction of a second
_LEAST_SAMPLES = 2000


def describe(certificate: Certificate, every_state: bool = False) -> str:
    """What the certificate proves, how much room it leaves, and how it was found."""
    paragraphs = [_claim(certificate), _room(certificate, every_state), _origin(certificate)]
    lines = (line for paragraph in paragraphs for line in (*paragraph, ""))
    return "\n".join(map(printable, lines)).rstrip()


def kind_of(certificate: Certificate) -> str:
    """Such as "a union of 10 ellipsoids, for reliable links"."""
    shape = f"a union of {len(certificate.sets)} ellipsoids"
    if certificate.shape == "product":
        shape = "a product of one ellipsoid for each agent"
    elif len(certificate.sets) == 1:
        shape = "one ellipsoid"
    return f"{shape}, for {certificate.links} links"


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a file cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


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
    yield from _wrapped(
        "From any state in the safe set, the backup keeps the network in it and within every "
        "limit, for all the parameters and disturbances of the discrete model. "
        + messages[certificate.links]
    )


def _room(certificate: Certificate, every_state: bool) -> Iterator[str]:
    everything = rooms(certificate)
    listed = everything if every_state or len(everything) <= _MOST_ROWS else _extremes(everything)
    yield "How far each state can go:"
    yield from _aligned([ROOM_HEADER, *map(room_row, listed)])
    if len(listed) < len(everything):
        yield (
            f"  These {len(listed)} of {len(everything):,} states have the least and the most room "
            "of their kind; --all lists every one."
        )
    yield ""
    yield from _wrapped(sharing(certificate))


def sharing(certificate: Certificate) -> str:
    """Whether the room in the table can all be used at once."""
    count = len(certificate.network.agents)
    if count == 1:
        return "This is the room for one state at a time."
    if certificate.shape == "product":
        return "Each agent has this room whatever the others do, for one of its states at a time."
    return (
        "The agents share this room: one gets all of it only while the others rest at the "
        f"operating point. When all move alike, each has about {count**-0.5:.0%} of it."
    )


def _extremes(everything: Sequence[Room]) -> list[Room]:
    """For each name of a state, the agents with the least and the most room."""

    def tightness(room: Room) -> tuple[float, float]:
        return room.share or math.inf, room.reach

    by_name: dict[str, list[Room]] = {}
    for room in sorted(everything, key=tightness):
        by_name.setdefault(room.state, []).append(room)
    ends = [room for kind in by_name.values() for room in dict.fromkeys((kind[0], kind[-1]))]
    half = _MOST_ROWS // 2
    return ends if len(ends) <= _MOST_ROWS else ends[:half] + ends[-half:]


def room_row(room: Room) -> tuple[str, ...]:
    """The cells under `ROOM_HEADER`."""
    # Enough digits to tell the ends apart beside a large operating point.
    digits = 3 + math.ceil(math.log10(max(1.0, abs(room.centre) / room.reach)))
    low, high = (float(f"{room.centre + side * room.reach:.{digits}g}") for side in (-1, 1))
    limits = f"{room.low:.10g} to {room.high:.10g}"
    if math.isinf(room.low):
        limits = "none" if math.isinf(room.high) else f"at most {room.high:.10g}"
    elif math.isinf(room.high):
        limits = f"at least {room.low:.10g}"
    return room.agent, room.state, f"{low:.14g} to {high:.14g}", limits, percent(room.share)


def percent(share: float | None) -> str:
    """A share, with more digits where it would round to nothing or to the whole."""
    if share is None:
        return ""
    for digits in range(3):
        if float(f"{100 * share:.{digits}f}") not in (0, 100):
            return f"{share:.{digits}%}"
    return "<0.01%" if 0 < share < 0.5 else f"{share:.0%}"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "   ".join(map(str.ljust, row, widths)).rstrip()


def _origin(certificate: Certificate) -> Iterator[str]:
    synthesis, count = certificate.synthesis, len(certificate.sets)
    yield f"Size of set 0 (the geometric mean of its semi-axes): {certificate.size():.4g}"
    samples = int(_VOLUME_WORK / (len(certificate.network.operating_state) * count**2))
    if count > 1 and samples >= _LEAST_SAMPLES:
        volume = relative_volume(certificate, min(samples, 20_000))
        yield f"Volume of the union: about {volume:.2f} times that of its largest set"
    if count > 1 and len(reached := synthesis.get("reached", ())) == count:
        line = f"Regions reached: {sum(reached)} of {count}"
        if missed := [str(index) for index, is_reached in enumerate(reached) if not is_reached]:
            line += f". Not reached: {', '.join(missed)} (those sets are safe all the same)"
        yield from _wrapped(line)
    if "method" in synthesis:
        solver = f", with {synthesis['solver']}" if "solver" in synthesis else ""
        total = sum(synthesis.get("iterations", ()))
        effort = f", in {counted(total, 'iteration')}" if synthesis["method"] == "admm" else ""
        yield f"Method: {synthesis['method']}{solver}{effort if total else ''}"
    for note in synthesis.get("notes", ()):
        yield from _wrapped(f"Note: {note}")

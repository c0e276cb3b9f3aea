"""Carries the library's distributed programs over the protocol's talks."""

from collections.abc import Callable

import numpy as np

from safemesh.collective import Agree, Exchange, Program, Progress, Result
from safemesh.errors import SynthesisError
from safemesh.model import Array, Place
from safemesh.protocol.consensus import fold_over_tree
from safemesh.protocol.conversation import Dialogue, Talk


def as_dialogue(
    program: Program[Result], place: Place, on_progress: Callable[[Progress], None] | None = None
) -> Dialogue[Result]:
    reply: object = None
    while True:
        try:
            request = program.send(reply)
        except StopIteration as stop:
            result: Result = stop.value
            return result
        if isinstance(request, Exchange):
            outgoing = {peer: _snapshot(values) for peer, values in request.outgoing.items()}
            heard = yield Talk(outgoing, request.sizes)
            # In the order asked for, not that of arrival, which must change nothing.
            reply = {peer: heard[peer].copy() for peer in request.sizes}
        elif isinstance(request, Agree):
            reply = yield from _agree(request, place)
        else:
            if on_progress is not None:
                on_progress(request)
            yield Talk({}, {})  # a turn for the driver, even in a fleet of one
            reply = None


def _agree(request: Agree, place: Place) -> Dialogue[tuple[Array, Array]]:
    split = request.sums.size

    def combine(ours: Array, theirs: Array) -> Array:
        return _snapshot(
            np.append(ours[:split] + theirs[:split], np.minimum(ours[split:], theirs[split:]))
        )

    values = _snapshot(np.append(request.sums, request.minima))
    agreed = yield from fold_over_tree(values, combine, place.parent, place.children)
    return agreed[:split].copy(), agreed[split:].copy()


def _snapshot(values: Array) -> Array:
    """A copy that is safe to keep for sending again."""
    if not np.isfinite(values).all():
        # Peers would drop it, and then wait for it until their patience ran out.
        raise SynthesisError("ADMM reached a number that is not finite", "numerical failure")
    return np.array(values, dtype=float)

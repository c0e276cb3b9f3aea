"""Fleet-wide sums and minima over the spanning tree, in 2(N - 1) messages.

Every agent that finishes holds the same bits. No agent is ever left out of a sum: its term is
positive, so that would pass unsafe inputs. While one is silent, the agreement does not end.
"""

import numpy as np

from safemesh.collective import Agree, Program, exchange
from safemesh.model import Array, Place


def agree_over_tree(request: Agree, place: Place) -> Program[tuple[Array, Array]]:
    """Combine all agents' values on the way up, and pass the result down. It only exchanges."""
    values, split = np.concatenate([request.sums, request.minima], None), request.sums.size
    parent, children, size = place.parent, place.children, len(values)
    if children:
        heard = yield from exchange({}, dict.fromkeys(children, size))
        for child in children:  # in a fixed order, so that timing cannot change the rounding
            if split:
                values[:split] += heard[child][:split]
            if split < size:
                values[split:] = np.minimum(values[split:], heard[child][split:])
    if parent is not None:
        values = (yield from exchange({parent: values}, {parent: size}))[parent]
    if children:
        yield from exchange(dict.fromkeys(children, values), {})
    return values[:split], values[split:]

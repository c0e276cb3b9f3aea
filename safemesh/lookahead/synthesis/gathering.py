"""Spreads each agent's plain data a number of hops, from neighbour to neighbour."""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from safemesh.collective import Program, exchange
from safemesh.model import Array, Plain

_BYTES = 6  # in each number of a message: whole numbers below 2^48 are exact floats


def gather(own: Mapping[str, Plain], peers: Sequence[str], hops: int) -> Program[dict[str, Plain]]:
    """The data of all agents within `hops`. `peers` are the neighbours in other processes."""
    known, fresh = dict(own), dict(own)
    for _ in range(hops if peers else 0):
        message = _as_numbers(fresh)
        length = np.array([float(len(message))])
        lengths = yield from exchange(dict.fromkeys(peers, length), dict.fromkeys(peers, 1))
        sizes = {peer: int(lengths[peer][0]) for peer in peers}
        heard = yield from exchange(dict.fromkeys(peers, message), sizes)
        arrived = (entry for peer in peers for entry in _as_data(heard[peer]).items())
        fresh = {name: data for name, data in arrived if name not in known}
        known |= fresh
    return known


def _as_numbers(data: Plain) -> Array:
    text = json.dumps(data).encode()
    digits = np.frombuffer(text + b" " * (-len(text) % _BYTES), np.uint8).reshape(-1, _BYTES)
    return np.asarray(digits @ 256.0 ** np.arange(_BYTES))


def _as_data(numbers: Array) -> Plain:
    digits = numbers.astype("<u8").view(np.uint8).reshape(-1, 8)[:, :_BYTES]
    return dict(json.loads(digits.tobytes()))

"""Runs one program for each agent in this process, over perfect links."""

import numpy as np

from safemesh.collective import Agree, Progress


def run_together(programs, on_progress=None):
    """Map each agent's name to its program's result."""
    replies = dict.fromkeys(programs)
    while True:
        requests, results = {}, {}
        for name, program in programs.items():
            try:
                requests[name] = program.send(replies[name])
            except StopIteration as stop:
                results[name] = stop.value
        if results:
            assert not requests, "the programs ended out of step"
            return results
        assert len({type(request) for request in requests.values()}) == 1, "out of step"
        first = next(iter(requests.values()))
        if isinstance(first, Progress):
            if on_progress:
                on_progress(first)
            replies = dict.fromkeys(programs)
        elif isinstance(first, Agree):
            sums = np.sum([request.sums for request in requests.values()], axis=0)
            minima = np.array([request.minima for request in requests.values()])
            assert np.isfinite(sums).all() and np.isfinite(minima).all()
            replies = {name: (sums.copy(), minima.min(axis=0)) for name in programs}
        else:
            replies = {name: _deliver(name, requests) for name in programs}


def _deliver(name, requests):
    senders = {peer for peer, request in requests.items() if name in request.outgoing}
    assert senders == set(requests[name].sizes)
    heard = {peer: requests[peer].outgoing[name].copy() for peer in requests[name].sizes}
    for peer, values in heard.items():
        assert values.shape == (requests[name].sizes[peer],) and np.isfinite(values).all()
    return heard

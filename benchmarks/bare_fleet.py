"""The floor under a fleet's step: blocking ZeroMQ processes that pass its messages, and no more."""

import multiprocessing
import time
from collections.abc import Mapping
from multiprocessing.connection import Connection

import zmq

from safemesh.protocol.messages import PLANT

Script = list[tuple[str, bytes | None]]
"""One process's step: each peer that it sends these bytes to, or with None waits for."""

_Socket = zmq.Socket[bytes]
_Keys = tuple[bytes, bytes]


def bare_step_times_s(scripts: Mapping[str, Script], steps: int) -> list[float]:
    """The time from each step's first tick to its last command, over encrypted links."""
    keys, spawn = zmq.curve_keypair(), multiprocessing.get_context("forkserver")
    spawn.set_forkserver_preload([__name__])
    pipes, processes, times_s = {}, [], []
    try:
        for name in scripts.keys() - {PLANT}:
            pipes[name], far_end = spawn.Pipe()
            processes.append(
                spawn.Process(target=_agent, args=(name, scripts[name], keys, far_end))
            )
            processes[-1].start()
        ports = {name: pipe.recv() for name, pipe in pipes.items()}
        for name, pipe in pipes.items():
            pipe.send({peer: ports[peer][name] for peer in ports if name in ports[peer]})
        with zmq.Context() as context:
            links = {name: _connect(context, ports[name][PLANT], keys) for name in ports}
            for _ in range(steps):
                began_s = time.perf_counter()
                _play(scripts[PLANT], links)
                times_s.append(time.perf_counter() - began_s)
            context.destroy(0)
        return times_s
    finally:
        for process in processes:
            process.kill()
            process.join()


def _play(script: Script, links: Mapping[str, _Socket]) -> None:
    for peer, payload in script:
        if payload is None:
            links[peer].recv()
        else:
            links[peer].send(payload)


def _agent(name: str, script: Script, keys: _Keys, pipe: Connection) -> None:
    context, peers = zmq.Context(), {peer for peer, _ in script}
    links = {peer: context.socket(zmq.PAIR) for peer in peers if peer == PLANT or name < peer}
    for link in links.values():
        link.curve_server, link.curve_secretkey = True, keys[1]
    pipe.send({peer: link.bind_to_random_port("tcp://127.0.0.1") for peer, link in links.items()})
    links |= {peer: _connect(context, port, keys) for peer, port in pipe.recv().items()}
    while True:
        _play(script, links)


def _connect(context: zmq.Context[_Socket], port: int, keys: _Keys) -> _Socket:
    link = context.socket(zmq.PAIR)
    link.curve_serverkey = keys[0]
    link.curve_publickey, link.curve_secretkey = zmq.curve_keypair()
    link.connect(f"tcp://127.0.0.1:{port}")
    return link

"""The floor under a fleet's step: blocking ZeroMQ processes that pass its messages, and no more."""

import multiprocessing
import time
from collections.abc import Mapping
from dataclasses import dataclass
from multiprocessing.connection import Connection

import zmq

import safemesh
from safemesh.model import Place
from safemesh.protocol.messages import PLANT

_Socket = zmq.Socket[bytes]


@dataclass(frozen=True)
class Payloads:
    """Stand-ins for the four messages of a step, each as long as the real one."""

    tick: bytes
    state: bytes
    terms: bytes
    command: bytes


def bare_step_times_s(
    network: safemesh.Network, payloads: Payloads, steps: int, encrypted: bool
) -> list[float]:
    """The time from each step's first tick to its last command. The caller plays the plant."""
    keys = zmq.curve_keypair() if encrypted else None
    spawn = multiprocessing.get_context("forkserver")
    pipes, processes = {}, []
    try:
        for name, model in network.agents.items():
            pipes[name], far_end = spawn.Pipe()
            arguments = (name, model.neighbours, network.places[name], payloads, keys, far_end)
            processes.append(spawn.Process(target=_agent, args=arguments))
            processes[-1].start()
        ports = {name: pipe.recv() for name, pipe in pipes.items()}
        for name, pipe in pipes.items():
            pipe.send({peer: ports[peer][name] for peer in ports if name in ports[peer]})
        with zmq.Context() as context:
            links = [_connect(context, ports[name][PLANT], keys) for name in ports]
            times_s = [_step_s(links, payloads.tick) for _ in range(steps)]
            context.destroy(0)
        return times_s
    finally:
        for process in processes:
            process.kill()
            process.join()


def _step_s(links: list[_Socket], tick: bytes) -> float:
    began_s = time.perf_counter()
    for link in links:
        link.send(tick)
    for link in links:
        link.recv()
    return time.perf_counter() - began_s


def _agent(
    name: str,
    neighbours: tuple[str, ...],
    place: Place,
    payloads: Payloads,
    keys: tuple[bytes, bytes] | None,
    pipe: Connection,
) -> None:
    context = zmq.Context()
    links = {peer: context.socket(zmq.PAIR) for peer in (PLANT, *neighbours) if _binds(name, peer)}
    for link in links.values() if keys else ():
        link.curve_server, link.curve_secretkey = True, keys[1]
    pipe.send({peer: link.bind_to_random_port("tcp://127.0.0.1") for peer, link in links.items()})
    ports: Mapping[str, int] = pipe.recv()
    links |= {peer: _connect(context, port, keys) for peer, port in ports.items()}
    while True:
        links[PLANT].recv()
        for peer in neighbours:
            links[peer].send(payloads.state)
        for peer in (*neighbours, *place.children):
            links[peer].recv()
        if place.parent is not None:
            links[place.parent].send(payloads.terms)
            links[place.parent].recv()
        for peer in place.children:
            links[peer].send(payloads.terms)
        links[PLANT].send(payloads.command)


def _binds(name: str, peer: str) -> bool:
    return peer == PLANT or name < peer


def _connect(context: zmq.Context[_Socket], port: int, keys: tuple[bytes, bytes] | None) -> _Socket:
    link = context.socket(zmq.PAIR)
    if keys:
        link.curve_serverkey = keys[0]
        link.curve_publickey, link.curve_secretkey = zmq.curve_keypair()
    link.connect(f"tcp://127.0.0.1:{port}")
    return link

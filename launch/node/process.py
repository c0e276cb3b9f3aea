"""One process of a fleet, local or deployed: `python -P -m safemesh.launch.node BUNDLE`."""

import argparse
import logging
import os
import signal
from contextlib import ExitStack, suppress
from pathlib import Path

from safemesh.errors import SafemeshError, printable
from safemesh.files import remove_tree
from safemesh.launch.jobs.bundle import KEYS_FILE, Bundle
from safemesh.launch.node.hosted_agent import HostedAgentRole
from safemesh.launch.node.roles import AgentRole, Finished, PlantRole, Role
from safemesh.launch.node.state import State, fleet_id
from safemesh.launch.node.supervisor_pipe import SupervisorPipe
from safemesh.protocol.faults import LinkFaults
from safemesh.protocol.journal import Journal
from safemesh.protocol.machine import Machine
from safemesh.protocol.messages import COORDINATOR, PLANT
from safemesh.protocol.transport.driver import Driver
from safemesh.protocol.transport.keys import KeyFile
from safemesh.protocol.transport.links import Links
from safemesh.protocol.transport.service import healthy_meanwhile
from safemesh.protocol.transport.uplink import Uplink

_ORPHAN_GRACE_S = 4.0
_ORPHANED_COORDINATOR_GRACE_S = 120.0  # it has the run's folder to write
_SILENT_LINK_S = 2.0
_STOPPED = 128 + signal.SIGTERM

_log = logging.getLogger("safemesh.node")


class _OneLine(logging.Formatter):
    """Names come from users' files, and must not steer a terminal or forge a line."""

    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


class Node:
    """A process from its start to its end."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._bundle = Bundle.load(options.bundle)
        self._keys = KeyFile(options.keys or options.bundle / KEYS_FILE)
        self._state = State(options.state or options.bundle / "state", self._bundle)
        self._pipe = None
        if options.pipe_fd is not None:
            is_coordinator = self._bundle.name == COORDINATOR
            grace_s = _ORPHANED_COORDINATOR_GRACE_S if is_coordinator else _ORPHAN_GRACE_S
            self._pipe = SupervisorPipe(options.pipe_fd, grace_s)
        if options.listener_fd is not None:
            os.set_inheritable(options.listener_fd, False)

    def run(self) -> bool:
        """Returns whether the job is over."""
        try:
            if self._bundle.name == COORDINATOR:
                return self._coordinate()
            with ExitStack() as cleanup:
                return self._drive(self._role(cleanup))
        finally:
            if self._pipe is not None and self._pipe.is_cut:  # nobody else will
                remove_tree(self._options.bundle)
                with suppress(OSError):
                    self._options.bundle.parent.rmdir()

    def _role(self, cleanup: ExitStack) -> Role:
        role: type[Role] = PlantRole if self._bundle.name == PLANT else AgentRole
        if COORDINATOR not in self._bundle.peers:
            role = HostedAgentRole
        elif "equipment" in self._bundle.contents:
            from safemesh.launch.node.site import SiteRole

            role = SiteRole
        return role(self._bundle, self._options.bundle, self._state, self._pipe, cleanup)

    def _open_links(self) -> Links:
        bundle = self._bundle
        if self._pipe is not None:
            # A local fleet starts together, so that slow loading is not taken for silence.
            self._pipe.tell("up", None)
        listener_fd = self._options.listener_fd
        links = Links(
            bundle.name, fleet_id(bundle), self._keys.ring, bundle.listen, bundle.peers, listener_fd
        )
        links.key_file = self._keys
        _log.info("%s is listening at %s", bundle.name, bundle.listen)
        return links

    def _drive(self, role: Role) -> bool:
        bundle, state = self._bundle, self._state
        has_run_before = state.journal.exists()
        incarnation = state.next_incarnation()
        machine: Machine
        try:
            with healthy_meanwhile(state.health, bundle.patience_s):  # a learner may load for long
                machine = role.make_machine(incarnation)
        except SafemeshError as error:  # the coordinator must hear of it, and end the job
            _log.info("%s", error)
            machine = Finished(bundle.name, error)
        links = self._open_links()
        journal = Journal(state.journal, incarnation)
        period_s = (bundle.run and bundle.run.period_s) or 0.0
        uplink = Uplink(links, journal, machine, _SILENT_LINK_S + 2 * period_s)
        faults = None
        if any(fault.process is None for fault in bundle.faults):
            options = bundle.run or bundle.synthesis
            seed = options.seed if options else 0
            faults = LinkFaults(bundle.faults, bundle.name, seed, has_run_before)
        driver = Driver(machine, role, links, uplink, state.health, faults)
        driver.run()
        if driver.is_dismissed and journal.is_handed_in:
            state.forget_job()
        _log.info("the job is over" if driver.is_dismissed else "stopped by a signal")
        return driver.is_dismissed

    def _coordinate(self) -> bool:
        from safemesh.launch.node.coordinating import coordinate

        results = self._options.results
        if results is None and self._pipe is None:
            results = self._options.bundle / "results"
        return coordinate(self._bundle, self._state, self._open_links, results, self._pipe)


def _start_logging(is_supervised: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(message)s" if is_supervised else "%(asctime)s %(message)s"))
    logger = logging.getLogger("safemesh")  # the root logger is left to the user's learner
    logger.addHandler(handler)
    logger.propagate = False
    logger.setLevel(logging.WARNING if is_supervised else logging.INFO)


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m safemesh.launch.node")
    parser.add_argument("bundle", type=Path, help="the folder that holds bundle.json")
    parser.add_argument("--keys", type=Path, help="the key file (default: BUNDLE/keys.json)")
    parser.add_argument("--state", type=Path, help="a folder that lasts (default: BUNDLE/state)")
    parser.add_argument("--results", type=Path, help="the coordinator's (default: BUNDLE/results)")
    for descriptor in ("--pipe-fd", "--listener-fd"):  # from a local fleet's supervisor
        parser.add_argument(descriptor, type=int, help=argparse.SUPPRESS)
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> int:
    """Returns 0 only once the job is over, well or not: any other status asks for a restart."""
    options = _parse(arguments)
    _start_logging(is_supervised=options.pipe_fd is not None)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # until the event loop takes over
    try:
        return 0 if Node(options).run() else _STOPPED
    except KeyboardInterrupt:
        return _STOPPED
    except SafemeshError as error:
        _log.error("%s", error)
        return error.exit_status
    except Exception as error:
        if os.environ.get("SAFEMESH_DEBUG"):
            raise
        _log.error("%s: %s", type(error).__name__, error)
        return 1

"""What every process of a fleet does in its event loop: receive, keep house, and end."""

import asyncio
import signal
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any

from safemesh.protocol.control import Control
from safemesh.protocol.messages import Message
from safemesh.protocol.transport.links import Links

HOUSEKEEPING_S = 0.25


@contextmanager
def healthy_meanwhile(health_file: Path, most_s: float) -> Iterator[None]:
    """Keep `health_file` fresh while no event loop does, for up to `most_s`."""
    is_over, give_up_at_s = threading.Event(), monotonic() + most_s

    def touch() -> None:
        while not is_over.wait(HOUSEKEEPING_S) and monotonic() < give_up_at_s:
            with suppress(OSError):
                health_file.touch()

    threading.Thread(target=touch, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()


class Service(ABC):
    """Plain sockets and callbacks: a message costs no task, no future and no timer."""

    def __init__(self, links: Links, health_file: Path) -> None:
        self._links = links
        self._health_file = health_file
        self._loop = asyncio.new_event_loop()
        self._crash: BaseException | None = None

    def run(self) -> None:
        """Serve until `_end` is called. An error in a callback ends the loop, and is raised."""
        loop = self._loop
        loop.set_exception_handler(self._on_crash)
        for number in (signal.SIGTERM, signal.SIGINT):
            # Not the loop's own handlers: these outlast it, and so shield a learner's `close`.
            signal.signal(number, lambda *_: self._call_from_thread(self._on_signal))
        loop.add_reader(self._links.gate_fd, self._links.admit)
        loop.add_reader(self._links.inlet_fd, self._drain)
        # ZeroMQ's descriptors signal changes only, and some may have come already.
        for first in (self._links.admit, self._drain, self._begin, self._tick):
            loop.call_soon(first)
        try:
            loop.run_forever()
        finally:
            loop.close()
            self._links.close()
        if self._crash is not None:
            raise self._crash

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def _deliver(self, sender: str, message: Message | Control) -> None: ...

    @abstractmethod
    def _keep_house(self, link_states: dict[str, str]) -> None: ...

    @abstractmethod
    def _on_signal(self) -> None: ...

    def _end(self) -> None:
        self._loop.stop()

    def _call_from_thread(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # the loop has closed meanwhile
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _drain(self) -> None:
        if self._links.receive(self._deliver):
            self._loop.call_soon(self._drain)

    def _tick(self) -> None:
        self._loop.call_later(HOUSEKEEPING_S, self._tick)
        with suppress(OSError):
            self._health_file.touch()
        self._keep_house(self._links.tend())

    def _on_crash(self, _: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        self._crash = self._crash or context.get("exception") or RuntimeError(context["message"])
        self._end()

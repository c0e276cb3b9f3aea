"""Keeps a native solver from holding up signals, and from writing to the user's terminal."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_STDERR = 2
_STDERR_IN_USE = threading.Lock()


def in_child(work: Callable[[], bytes]) -> bytes:
    """What `work` returns in a forked process, or less if that dies.

    Python runs no signal handler until native code returns, but it does while it reads a pipe.
    """
    if not hasattr(os, "fork"):
        return work()
    parent, (reading, writing) = os.getpid(), os.pipe()
    with warnings.catch_warnings(action="ignore"):  # the child uses no other thread's lock
        child = os.fork()
    if not child:
        try:
            os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR)
            threading.Thread(target=_end_with, args=[parent], daemon=True).start()
            with os.fdopen(writing, "wb") as pipe:
                pipe.write(work())
        finally:
            os._exit(0)
    try:
        os.close(writing)
        with os.fdopen(reading, "rb") as answer:
            return answer.read()
    finally:
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


@contextmanager
def panics_hidden() -> Iterator[None]:
    """Hold back standard error, where Rust prints a panic, and pass it on unless there was one."""
    if os.name != "posix" or not _STDERR_IN_USE.acquire(blocking=False):
        yield
        return
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    os.set_blocking(writing, False)
    usual = os.dup(_STDERR)
    try:
        os.dup2(writing, _STDERR)
        yield
    finally:
        os.dup2(usual, _STDERR)
        with suppress(OSError):
            if b"panicked at" not in (held := os.read(reading, 2**16)):
                os.write(_STDERR, held)
        for descriptor in (reading, writing, usual):
            os.close(descriptor)
        _STDERR_IN_USE.release()

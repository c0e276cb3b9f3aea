"""A local process's line to the supervisor that started it. It ends with either of them.

The process says one line at a time, and each is answered by one byte: "up" when it has loaded,
"at PHASE STEP" where a fault is due, and "over" when its finish ends the job.
"""

import os
import signal
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from safemesh.protocol.faults import Fault


class SupervisorPipe:
    """If the supervisor dies, the process gets SIGTERM, and is ended `grace_s` later."""

    def __init__(self, descriptor: int, grace_s: float) -> None:
        self.is_cut = False
        self._socket = socket.socket(fileno=descriptor)
        self._socket.set_inheritable(False)
        self._answers = threading.Semaphore(0)
        # A paused process gets SIGHUP as its supervisor dies. It must live to delete its keys.
        signal.signal(signal.SIGHUP, lambda *_: None)
        threading.Thread(target=self._listen, args=(grace_s,), daemon=True).start()

    def tell(self, line: str, wait_s: float | None) -> None:
        """Say `line`, and wait for the answer for up to `wait_s`, or for ever if that is None."""
        while wait_s is not None and self._answers.acquire(blocking=False):
            pass  # an answer that came too late
        with suppress(OSError):
            self._socket.sendall(f"{line}\n".encode())
            self._answers.acquire(timeout=wait_s)

    def _listen(self, grace_s: float) -> None:
        with suppress(OSError):
            while self._socket.recv(1):
                self._answers.release()
        self.is_cut = True
        os.kill(os.getpid(), signal.SIGTERM)
        self._answers.release()
        time.sleep(grace_s)
        os._exit(1)


class FaultMarks:
    """Holds a process where a kill or a pause begins or ends, until the supervisor has acted.

    A step can take less time than a signal, so the supervisor could not hit it by watching.
    """

    def __init__(
        self, pipe: SupervisorPipe, faults: Sequence[Fault], phase: str, wait_s: float
    ) -> None:
        struck = [fault for fault in faults if fault.process and fault.phase == phase]
        marks = {step for fault in struck for step in (fault.from_step, fault.to_step)}
        self.steps = sorted(step for step in marks if step is not None)
        self._pipe = pipe
        self._phase = phase
        self._wait_s = wait_s

    def __call__(self, phase: str, step: int) -> None:
        if phase == self._phase and self.steps and step >= self.steps[0]:
            self.steps = [mark for mark in self.steps if mark > step]
            self._pipe.tell(f"at {phase} {step}", self._wait_s)

"""A fleet's processes on this machine: their keys, ports and bundles, and their start and end."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from safemesh.errors import FleetError
from safemesh.launch.jobs.bundle import Bundle, make_bundles
from safemesh.launch.jobs.job import Job
from safemesh.launch.node.state import State
from safemesh.protocol.transport.keys import make_key_rings
from safemesh.protocol.transport.links import allow_open_files

# The matrices are small, and the processes fill the cores already.
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_OUTPUT_AT_ONCE = 1 << 16
_LOG_BYTES = 1 << 20


class Child:
    """One process, over all its starts. It listens on a socket that its parent keeps open.

    Attributes
    ----------
    pipe
        The parent's end of the present start's `safemesh.launch.node.supervisor_pipe.pipe`.
    is_up
        Whether the present start has loaded.
    """

    def __init__(self, bundle: Bundle, folder: Path, listener: socket.socket) -> None:
        self.name = bundle.name
        self.state = State(folder / "state", bundle)
        self.arguments: list[str] = []
        self.process: subprocess.Popen[bytes] | None = None
        self.pipe: socket.socket | None = None
        self.is_up = False
        self._folder = folder
        self._listener = listener
        self._log = folder / "log"
        self._log_read = 0
        self._unread = b""

    def start(self) -> None:
        self.pipe, far_end = socket.socketpair()
        self.pipe.setblocking(False)
        self.is_up, self._unread = False, b""
        pipe_fd, listener_fd = far_end.fileno(), self._listener.fileno()
        # -P: a user's random.py in the working folder must not stand in for the real one.
        command = [sys.executable, "-P", "-u", "-m", "safemesh.launch.node", str(self._folder)]
        command += [f"--pipe-fd={pipe_fd}", f"--listener-fd={listener_fd}", *self.arguments]
        with far_end, self._log.open("ab") as log:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **_ONE_THREAD},
                pass_fds=(pipe_fd, listener_fd),
                process_group=0,  # Ctrl-C goes to the parent alone, which ends the fleet in order
            )

    def said(self) -> list[str] | None:
        """The lines that have come over the pipe, or None once it has closed."""
        try:
            data = self.pipe.recv(4096) if self.pipe else b""
        except BlockingIOError:
            return []
        except OSError:
            return None
        *lines, self._unread = (self._unread + data).split(b"\n")
        self.is_up = self.is_up or b"up" in lines
        return [line.decode() for line in lines] if data else None

    def answer(self) -> None:
        if self.pipe is not None:
            with suppress(OSError):
                self.pipe.send(b".")

    def has_died(self) -> bool:
        return self.process is not None and self.process.poll() is not None

    def signal(self, number: int) -> None:
        if self.process is not None:
            self.process.send_signal(number)

    def kill(self) -> None:
        """End the process, with any that its learner started."""
        if self.process is not None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.kill()
            self.process.wait()
        if self.pipe is not None:
            self.pipe.close()
        self.process = self.pipe = None

    def new_output(self) -> Iterator[str]:
        """The lines that it has printed since the last call."""
        if self._log.exists() and self._log.stat().st_size > self._log_read:
            with self._log.open("rb") as log:
                log.seek(self._log_read)
                while (line := log.readline(_OUTPUT_AT_ONCE)).endswith(b"\n") or (
                    len(line) == _OUTPUT_AT_ONCE
                ):
                    self._log_read += len(line)
                    yield line.decode(errors="replace").rstrip()
            if self._log_read >= _LOG_BYTES and self._log_read == self._log.stat().st_size:
                os.truncate(self._log, 0)  # the process appends, so it goes on at the start
                self._log_read = 0

    def death(self, when: str) -> FleetError:
        """The error that says how it died, with its last words."""
        status = self.process.returncode if self.process else 0
        how = f"exited with status {status}"
        if status < 0:
            how = f"was ended by signal {-status} ({signal.strsignal(-status)})"
        last_words = [line for line in self.new_output() if line][-1:]
        error = FleetError(": ".join([f"{self.name} {how} {when}", *last_words]))
        if status == 2 and not self.is_up:
            error.exit_status = 2
        return error


class Children:
    """Fresh keys, free ports on loopback, and bundles in a private folder that `close` deletes.

    The caller plays the processes in `hosted` itself, and those in `without` do not exist.
    """

    def __init__(
        self,
        job: Job,
        metrics: str | None = None,
        hosted: Collection[str] = (),
        without: Collection[str] = (),
    ) -> None:
        self.by_name: dict[str, Child] = {}
        self.listeners: dict[str, socket.socket] = {}
        self._folder = Path(tempfile.mkdtemp(prefix="safemesh-"))
        try:
            self.bundles = self._make_bundles(job, metrics, without)
            self.keys = make_key_rings({name: b.peers for name, b in self.bundles.items()})
            for index, (name, bundle) in enumerate(self.bundles.items()):
                if name not in hosted:
                    folder = self._folder / str(index)
                    bundle.save(folder, self.keys[name])
                    self.by_name[name] = Child(bundle, folder, self.listeners[name])
        except BaseException:
            self.close()
            raise

    def __iter__(self) -> Iterator[Child]:
        return iter(self.by_name.values())

    @property
    def loading_s(self) -> float:
        """How long they may take to load, however busy the machine."""
        return 60.0 + 3.0 * len(self.by_name)

    def stop(self, grace_s: float = 0.0, is_hurried: Callable[[], object] = lambda: False) -> None:
        """Send SIGTERM, then SIGKILL after a few seconds, or after `grace_s` if not hurried."""
        for child in self:
            child.signal(signal.SIGTERM)
            child.signal(signal.SIGCONT)
        began_at_s, least_s = time.monotonic(), 3.0 + 0.03 * len(self.by_name)
        try:
            while any(child.process and not child.has_died() for child in self):
                waited_s = time.monotonic() - began_at_s
                if waited_s > least_s and (waited_s > grace_s or is_hurried()):
                    break
                time.sleep(0.02)
        finally:
            for child in self:
                child.kill()

    def close(self) -> None:
        try:
            self.stop()
        finally:
            for listener in self.listeners.values():
                listener.close()
            shutil.rmtree(self._folder, ignore_errors=True)

    def _make_bundles(
        self, job: Job, metrics: str | None, without: Collection[str]
    ) -> dict[str, Bundle]:
        allow_open_files(3 * len(job.peers()))
        for name in job.peers():
            # Bound before any child starts and until all have ended, so no other run can take it.
            self.listeners[name] = socket.create_server(("127.0.0.1", 0), backlog=socket.SOMAXCONN)
            self.listeners[name].setblocking(False)
        addresses = {n: f"127.0.0.1:{s.getsockname()[1]}" for n, s in self.listeners.items()}
        return {
            name: replace(bundle, peers={p: a for p, a in bundle.peers.items() if p not in without})
            for name, bundle in make_bundles(
                job, addresses, secrets.token_hex(8), None, metrics
            ).items()
            if name not in without
        }

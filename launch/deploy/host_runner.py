"""Keeps one host's processes running: python -m safemesh.launch.deploy.host_runner FOLDER."""

import argparse
import fcntl
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from safemesh.errors import InputError
from safemesh.launch.deploy.layout import BUNDLES, FILES, KEYS, MODULES, RESULTS
from safemesh.launch.jobs.bundle import BUNDLE_FILE, Bundle
from safemesh.launch.signals import STOPPING
from safemesh.launch.terminal import tell
from safemesh.protocol.transport.keys import KeyRing

_LOOK_EVERY_S = 0.05
_START_AT_MOST_EVERY_S = 1.0


class _Process:
    """One bundle's process, which is started again until it ends with status 0."""

    def __init__(self, folder: Path, name: str, lock: int) -> None:
        self._folder, self._name, self._lock = folder, name, lock
        self._child: subprocess.Popen[bytes] | None = None
        self._start_at_s = 0.0

    def tend(self) -> bool:
        """Returns whether it has work left."""
        if self._child is not None and (status := self._child.poll()) is not None:
            if status == 0:
                return False
            tell(f"{self._name} ended with status {status}; starting it again")
            self._child = None
        if self._child is None and time.monotonic() >= self._start_at_s:
            self._start_at_s = time.monotonic() + _START_AT_MOST_EVERY_S
            self._child = self._start()
        return True

    def stop(self) -> None:
        if self._child is not None:
            self._child.terminate()

    def wait(self) -> None:
        if self._child is not None:
            self._child.wait()

    def _start(self) -> subprocess.Popen[bytes]:
        folder, bundle = self._folder, self._folder / BUNDLES / self._name
        files = folder / FILES / self._name
        files.mkdir(parents=True, exist_ok=True)
        node = [sys.executable, "-P", "-m", "safemesh.launch.node", str(bundle)]
        node += [f"--keys={bundle / KEYS}", f"--state={folder / 'state' / self._name}"]
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        child = subprocess.Popen(
            [*node, f"--results={folder / RESULTS}"],
            cwd=folder / MODULES if (folder / MODULES).is_dir() else folder,
            env={**threads, **os.environ, "SAFEMESH_FILES": str(files)},
            stdin=subprocess.DEVNULL,
            pass_fds=[self._lock],  # they outlive a killed runner, and the lock with them
            process_group=0,  # Ctrl-C reaches them once, through us
        )
        tell(f"{self._name} is process {child.pid}")
        return child


def run_host(folder: Path) -> None:
    """Return when the job has ended, or a signal has stopped every process."""
    names = sorted(path.parent.name for path in (folder / BUNDLES).glob(f"*/{BUNDLE_FILE}"))
    if not names:
        raise InputError(f"{folder / BUNDLES} holds no bundle")
    for name in names:  # a restart would mend none of these faults
        Bundle.load(folder / BUNDLES / name)
        KeyRing.load(folder / BUNDLES / name / KEYS)
    lock = _lock(folder)
    processes = [_Process(folder, name, lock) for name in names]
    signals: list[int] = []
    for number in STOPPING:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda number, _: signals.append(number))
    try:
        while not signals and (processes := [each for each in processes if each.tend()]):
            time.sleep(_LOOK_EVERY_S)
    finally:
        for process in processes:
            process.stop()
        for process in processes:
            process.wait()


def _lock(folder: Path) -> int:
    (folder / "state").mkdir(exist_ok=True)
    lock = os.open(folder / "state" / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"the processes of {folder} are running already") from None
    return lock


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    try:
        run_host(parser.parse_args().folder.resolve())
    except (InputError, OSError) as error:
        tell(f"safemesh: {error}")
        return InputError.exit_status
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""What one process keeps on disk from one start to the next."""

import hashlib
import json
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from safemesh.agent.labels import label
from safemesh.errors import InputError
from safemesh.files import remove_tree, write_text
from safemesh.launch.jobs.bundle import Bundle
from safemesh.model import Plain
from safemesh.protocol.codec import FleetId
from safemesh.protocol.messages import PLANT

# Each process may have a learner or a plant of its own, and only the plant has the initial state.
_LOCAL_OPTIONS = ("learner", "plant", "initial")
# The least step from one incarnation to the next. It must exceed the attempts that a plant issues,
# or an agent's journal segments. An agent's is about a second, so that it stays near the clock and
# the plant still admits an agent that has lost this folder.
_PLANT_STRIDE, _AGENT_STRIDE = 2**32, 2**20


def fleet_id(bundle: Bundle) -> FleetId:
    """What a peer must have in common with this process."""
    synthesis = bundle.synthesis.to_plain() if bundle.synthesis else {}
    run = asdict(bundle.run) if bundle.run else {}
    words = [f"synthesis.{name}={value}" for name, value in synthesis.items()]
    words += [f"{name}={value}" for name, value in run.items() if name not in _LOCAL_OPTIONS]
    return FleetId(bundle.fingerprint, bundle.run_id, " ".join(words))


class State:
    """A process's state folder. What belongs to another job is left alone, and never read.

    The checkpoint depends on the network and the options of synthesis only, so later runs reuse it.
    """

    def __init__(self, folder: Path, bundle: Bundle) -> None:
        job = folder / f"job-{_digest(bundle.name, fleet_id(bundle))}"
        self._stride = _PLANT_STRIDE if bundle.name == PLANT else _AGENT_STRIDE
        self.folder = folder
        self.health = folder / "health"
        self.checkpoint = folder / _checkpoint_name(bundle)
        self.journal = job / "journal"
        self.bookmark = job / "bookmark.json"
        self.ending = job / "ending.json"
        self.mirrors = job / "mirrors"

    def mirror(self, process: str) -> Path:
        return self.mirrors / label(process)

    def forget_job(self) -> None:
        """Make the next start a new run."""
        remove_tree(self.journal.parent)

    def next_incarnation(self) -> int:
        """A number above that of every earlier start, even if the clock was set back."""
        path = self.folder / "incarnation.json"
        last = (read_kept(path) or {}).get("incarnation", 0)
        incarnation: int = max(time.time_ns() // 1000, last + self._stride)
        text = json.dumps({"incarnation": incarnation})
        try:
            write_text(path, text)
        except InputError:
            if not last:
                raise
            with path.open("r+") as stream:  # in place, which a full disk allows
                stream.write(text)
        return incarnation


def read_kept(path: Path) -> Plain | None:
    """What an earlier start kept in `path`, if anything."""
    try:
        with suppress(FileNotFoundError):
            kept: Plain = json.loads(path.read_bytes())
            return kept
    except (OSError, ValueError):
        raise InputError(f"{path} cannot be read; delete it to start afresh") from None
    return None


def _checkpoint_name(bundle: Bundle) -> str:
    """It depends on the options that are set, and on no class. Format 1 fixed this spelling."""
    options = bundle.synthesis.to_plain() if bundle.synthesis else {}
    words = ", ".join(f"{name}={value!a}" for name, value in options.items())
    text = f"({bundle.name!a}, {bundle.fingerprint!a}, SynthesisOptions({words}))"
    return f"checkpoint-{hashlib.sha256(text.encode()).hexdigest()[:16]}.json"


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]

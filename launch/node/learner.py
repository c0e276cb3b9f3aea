"""An agent's learner, which a file beside its bundle can replace while the agent runs."""

import base64
import hashlib
import json
import logging
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue

from safemesh.agent.learner.loading import load_learner
from safemesh.errors import InputError
from safemesh.files import remove_tree
from safemesh.learning import Learner, Observation, Transition
from safemesh.model import AgentModel
from safemesh.options import BUILT_IN_LEARNERS, RunOptions

LEARNER_FILE = "learner.json"
FORMAT = 1

_log = logging.getLogger("safemesh.node")


def learner_file(spec: str, modules: Mapping[str, bytes]) -> bytes:
    """`spec` is a value of `--learner`, as found from the folder that holds `modules`."""
    files = {name: base64.b64encode(content).decode() for name, content in modules.items()}
    return json.dumps({"format": FORMAT, "learner": spec, "files": files}).encode()


class ReplaceableLearner:
    """The run's learner, or the one in `file`. A new one takes over only once it has loaded.

    Attributes
    ----------
    is_built_in
        Whether the present one answers at once.
    """

    def __init__(self, model: AgentModel, run: RunOptions, file: Path, state: Path) -> None:
        self._model, self._run, self._file, self._state = model, run, file, state
        self._loaded: SimpleQueue[tuple[str, Learner] | InputError] = SimpleQueue()
        self._is_loading = False
        self._seen = self._stamp()
        try:
            spec, self._learner = self._load(self._seen is not None)
        except InputError as error:
            if self._seen is None:
                raise
            self._loaded.put(error)  # a bad replacement must not end the job at a restart
            spec, self._learner = self._load(is_replaced=False)
        self.is_built_in = spec in BUILT_IN_LEARNERS

    def propose(self, observation: Observation) -> object:
        return self._learner.propose(observation)

    def learn(self, transition: Transition) -> None:
        self._learner.learn(transition)

    def close(self) -> None:
        _close(self._learner)

    def tend(self) -> str | None:
        """Call this often, between the agent's turns. Returns the news, if there is any."""
        if self._loaded.empty():
            if not self._is_loading and (stamp := self._stamp()) != self._seen:
                self._is_loading, self._seen = True, stamp
                threading.Thread(target=self._load_next, daemon=True).start()
            return None
        self._is_loading, loaded = False, self._loaded.get()
        if isinstance(loaded, InputError):
            news = f"the new learner was refused, and the one before goes on: {loaded}"
        else:
            threading.Thread(target=_close, args=(self._learner,), daemon=True).start()
            spec, self._learner = loaded
            self.is_built_in, news = spec in BUILT_IN_LEARNERS, f"the learner is now {spec}"
        _log.warning("%s", news)
        return news

    def _stamp(self) -> object:
        with suppress(OSError):
            found = self._file.stat()
            return found.st_ino, found.st_ctime_ns, found.st_size
        return None

    def _load_next(self) -> None:
        try:
            self._loaded.put(self._load(self._seen is not None))
        except InputError as error:
            self._loaded.put(error)

    def _load(self, is_replaced: bool) -> tuple[str, Learner]:
        run = self._run
        if not is_replaced:
            isolated = run.period_s is not None
            return run.learner, load_learner(run.learner, self._model, run.seed, isolated)
        try:
            spec, folder = self._unpack(self._file.read_bytes())
            # In a process of its own, where no module of the learner before is loaded.
            return spec, load_learner(spec, self._model, run.seed, isolated=True, folder=folder)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{self._file} cannot be used: {error}") from None

    def _unpack(self, content: bytes) -> tuple[str, Path]:
        plain = json.loads(content)
        if plain["format"] > FORMAT:
            raise ValueError(f"it has format {plain['format']}; upgrade safemesh")
        folder = self._state.resolve() / f"learner-{hashlib.sha256(content).hexdigest()[:16]}"
        for old in sorted(self._state.glob("learner-*"), key=lambda p: p.stat().st_mtime)[:-3]:
            remove_tree(old)
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in plain["files"].items():
            if not (path := (folder / name).resolve()).is_relative_to(folder):
                raise ValueError("it names a file outside its folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(base64.b64decode(text))
        return plain["learner"], folder


def _close(learner: Learner) -> None:
    if close := getattr(learner, "close", None):
        close()

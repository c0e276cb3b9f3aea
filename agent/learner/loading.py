"""Turn the value of `--learner` into one agent's learner."""

from pathlib import Path

from safemesh.agent.learner.child import ChildLearner
from safemesh.agent.learner.socket_learner import SocketLearner
from safemesh.agent.learner.user_learner import LearnerSetup, UserLearner
from safemesh.errors import InputError
from safemesh.learning import Learner
from safemesh.model import AgentModel
from safemesh.options import BUILT_IN_LEARNERS
from safemesh.plant.learners import PushLearner, RandomLearner

SOCKET_PREFIX = "socket://"


def load_learner(
    spec: str, model: AgentModel, seed: int, isolated: bool = False, folder: Path | None = None
) -> Learner:
    """Make the learner of one agent. Call its `close` at the end, if it has one.

    Parameters
    ----------
    spec
        "random", "push", MODULE:NAME, or socket://FOLDER for a learner that connects.
    isolated
        Run MODULE:NAME in a child process, so that it cannot make the agent miss a deadline.
    folder
        That child's working folder.
    """
    if spec in BUILT_IN_LEARNERS:
        return PushLearner(model, seed) if spec == "push" else RandomLearner(model, seed)

    setup = LearnerSetup.of(model, seed)
    if spec.startswith(SOCKET_PREFIX):
        return SocketLearner(socket_folder(spec), setup)
    if isolated:
        return ChildLearner(spec, setup, folder)
    return UserLearner(spec, setup)


def socket_folder(spec: str) -> Path:
    """The FOLDER of socket://FOLDER."""
    if spec == SOCKET_PREFIX:
        raise InputError(f"--learner {SOCKET_PREFIX} needs a folder, as in {SOCKET_PREFIX}sockets")
    return Path(spec.removeprefix(SOCKET_PREFIX)).expanduser()

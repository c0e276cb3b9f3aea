"""The user's own plant: sensors and actuators behind `--plant MODULE:NAME`."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING

from safemesh.agent.learner.user_code import blaming, load_object
from safemesh.errors import InputError
from safemesh.launch.jobs.fmu_mapping import fmu_files
from safemesh.launch.plant.fmu import FmuPlant
from safemesh.model import Array

if TYPE_CHECKING:
    from safemesh.network.network import Network


class Equipment:
    """The user's object, with the methods that it may leave out filled in.

    States and inputs are in absolute units. Each method raises whatever the user's raises, and
    what `read` returns is unchecked.

    Attributes
    ----------
    is_stepped
        It has `advance`, so it is a simulation whose time passes only there.
    takes_seconds
        It is `advance(seconds)`, which can stop at a switch within a step.
    """

    def __init__(self, plant: object) -> None:
        self._plant = plant
        advance = getattr(plant, "advance", None)
        self.is_stepped = callable(advance)
        self.takes_seconds = callable(advance) and _takes_seconds(advance)

    def read(self, agent: str) -> object:
        """Measure one agent's state."""
        return self._call("read", agent)

    def write(self, agent: str, applied: Array) -> None:
        """Set one agent's actuators, and hold them until the next write."""
        self._call("write", agent, applied.copy())

    def advance(self, seconds: float) -> None:
        """Let the inputs that are written act for so long: a whole step, unless `takes_seconds`."""
        self._call("advance", *[seconds] * self.takes_seconds)

    def close(self) -> None:
        """Say that the run is over."""
        self._call("close")

    def _call(self, method: str, *arguments: object) -> object:
        function = getattr(self._plant, method, None)
        return None if function is None else function(*arguments)


def _takes_seconds(advance: Callable[..., object]) -> bool:
    """An argument that has a default counts only by its name, since it may mean anything."""
    try:
        parameters = list(inspect.signature(advance).parameters.values())
    except ValueError:  # compiled code
        return False
    return any(
        one.name == "seconds"
        or (one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD)
        for one in parameters[:1]
    )


def load_equipment(spec: str, network: "Network") -> Equipment:
    """Start an FMU, or call NAME of MODULE, with the network if it takes an argument."""
    if files := fmu_files(spec):
        return Equipment(FmuPlant(files, network))
    plant = load_object(spec, "--plant")
    if callable(plant):
        with blaming(f"--plant {spec}: making it raised"):
            plant = plant(network) if inspect.signature(plant).parameters else plant()
    for method in ("read(agent)", "write(agent, applied)"):
        if not callable(getattr(plant, method.partition("(")[0], None)):
            raise InputError(f"--plant {spec} has no method {method}")
    return Equipment(plant)

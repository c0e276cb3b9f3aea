"""The errors that safemesh raises on purpose. Each message names its cause."""

from collections.abc import Sequence
from typing import Literal

Outcome = Literal["infeasible", "numerical failure", "out of iterations"]


class SafemeshError(Exception):
    """The base of every error below."""

    exit_status = 1


class InputError(SafemeshError, ValueError):
    """A file, an option or an argument is wrong."""

    exit_status = 2


class InputWarning(UserWarning):
    """A file or an argument was read, but may not mean what its author intended."""


class SafetyWarning(UserWarning):
    """The state left the safe set, or the plant did not move as its model allows.

    A filter, a wrapper or an environment gives it once. To make it an error:

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=SafetyWarning):
    ...     pass  # train here
    """


class CertificateError(SafemeshError):
    """A certificate is well formed, but does not prove what it claims."""


class SynthesisError(SafemeshError):
    """No invariant set was found. `outcome` says why, and `agents` who is at fault."""

    def __init__(
        self, message: str, outcome: Outcome = "infeasible", agents: Sequence[str] = ()
    ) -> None:
        super().__init__(message)
        self.outcome: Outcome = outcome
        self.agents = tuple(agents)


class FleetError(SafemeshError):
    """A fleet could not start or finish: a process died, or a peer stayed silent."""


class MessageError(SafemeshError):
    """A peer's message is malformed. It is counted and dropped, and never ends a process."""


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a file cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)

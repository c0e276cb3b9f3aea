"""The errors that safemesh raises on purpose. Each message names its cause."""

from collections.abc import Sequence
from typing import Literal

Outcome = Literal["infeasible", "numerical failure", "out of iterations"]


class SafemeshError(Exception):
    """The base of every error that safemesh raises on purpose.

    Attributes
    ----------
    exit_status
        What the command line ends with: 2 for bad input, and otherwise 1.

    Examples
    --------
    >>> issubclass(safemesh.SynthesisError, safemesh.SafemeshError)
    True
    """

    exit_status = 1


class InputError(SafemeshError, ValueError):
    """A file, an option or an argument is wrong.

    Examples
    --------
    >>> safemesh.synthesize(network, shape="ball")
    Traceback (most recent call last):
    safemesh.errors.InputError: shape must be one of union, product, lookahead, not 'ball'
    """

    exit_status = 2


class InputWarning(UserWarning):
    """A file or an argument was read, but may not mean what its author intended.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=safemesh.InputWarning):
    ...     chain = safemesh.load_network("examples/chain3.toml")  # any doubt is now an error
    """


class SafetyWarning(UserWarning):
    """The state left the safe set, or the plant did not move as its model allows.

    A filter, a wrapper or an environment gives it once. To make it an error:

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=safemesh.SafetyWarning):
    ...     pass  # train here
    """


class CertificateError(SafemeshError):
    """A certificate is well formed, but does not prove what it claims.

    Examples
    --------
    >>> forged = safemesh.synthesize(network, sets=1).to_document()
    >>> forged["sets"][0]["agents"]["a"]["P"] = [[0.1]]  # a set that passes the limits
    >>> safemesh.Certificate.from_document(forged)
    Traceback (most recent call last):
    safemesh.errors.CertificateError: certificate: the certificate is not valid: ...
    """


class SynthesisError(SafemeshError):
    """No invariant set was found.

    Parameters
    ----------
    message
        The likely cause.
    outcome
        "infeasible": no set of this kind exists, or the search comes no nearer to one at any
        price. "numerical failure": the solver broke down, and a set may well exist. "out of
        iterations": the search was still moving. It is kept as an attribute.
    agents
        The agents at fault, also kept as an attribute.

    Examples
    --------
    >>> runaway = {"A": [[2]], "state_bounds": [-1, 1]}  # unstable, and with no input
    >>> try:
    ...     safemesh.synthesize(safemesh.Network.from_blocks({"a": runaway}, time="discrete", dt=1))
    ... except safemesh.SynthesisError as error:
    ...     print(error.outcome)
    infeasible
    """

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

"""What the verifier answers with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_MOST_LISTED = 5


@dataclass(frozen=True)
class Failure:
    """One claim that a certificate does not prove.

    Attributes
    ----------
    agent
        None if the claim is the whole fleet's.
    margin
        By how much the inequality holds, so not positive. It has no units: a matrix inequality is
        measured where P = I, and a limit as a fraction of itself. It is -inf for a fault of form.
    set
        None if one set was checked alone.
    """

    agent: str | None
    inequality: str
    detail: str
    margin: float = -math.inf
    set: int | None = None

    def __str__(self) -> str:
        where = [] if self.set is None else [f"set {self.set}"]
        where += [] if self.agent is None else [f"agent {self.agent}"]
        margin = f" (margin {self.margin:.3g})" if math.isfinite(self.margin) else ""
        return f"{', '.join([*where, self.inequality])}: {self.detail}{margin}"


def list_failures(failures: Sequence[Failure]) -> str:
    """The first few failures, one a line."""
    lines = [str(failure) for failure in failures[:_MOST_LISTED]]
    if len(failures) > _MOST_LISTED:
        lines.append(f"and {len(failures) - _MOST_LISTED} more")
    return "\n  ".join(lines)

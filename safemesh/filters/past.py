"""What a filter with a memory says of a batch, which has none."""

import warnings

from safemesh.errors import SafetyWarning
from safemesh.model import Array


def warn_of_missing_past(previous: Array | None, memory: int) -> None:
    """Call this from `decide_batch`, so that the warning points at the user's line."""
    if memory > (0 if previous is None else previous.shape[1]):
        warnings.warn(
            f"this network's last {memory} input(s) matter, and a batch has no past: those "
            "that previous= does not give are taken to be the operating input",
            SafetyWarning,
            stacklevel=5,
        )

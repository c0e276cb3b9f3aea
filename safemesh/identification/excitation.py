"""Whether data moves a plant enough, and in enough ways, to tell what each variable does."""

from collections.abc import Sequence

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Array
from safemesh.reading.wording import counted, listed, shown

ADVICE = "log it again with independent random inputs, over most of their range"
_TRANSITIONS_PER_UNKNOWN = 10
_OWN_SHARE = {"state": 1e-4, "input": 0.02}
"""The least share of a column's spread that the other columns may leave unexplained.

An input's is larger: feedback that was logged to a few digits looks a little independent.
"""
_INPUT_SPREAD = 0.005
"""The least spread of an input, as a share of the distance to its limit."""


def require_excitation(Z: Array, reach: Array, names: Sequence[str], states: int) -> None:
    """Refuse regressors Z, of which the first `states` are states, that leave the fit open."""
    count, unknowns = Z.shape
    if count < (needed := _TRANSITIONS_PER_UNKNOWN * (unknowns + 1)):
        raise InputError(
            f"{counted(count, 'transition')} cannot excite the plant enough to fit and test a "
            f"model: it takes at least {needed}, and thousands give better bounds"
        )
    is_state = np.arange(unknowns) < states
    centred = Z - Z.mean(axis=0)
    covariance = centred.T @ centred / count
    spread = np.sqrt(np.diag(covariance))
    still = spread <= reach * np.where(is_state, 1e-9, _INPUT_SPREAD)
    if still.any():
        raise not_excited(f"it hardly moves {listed(np.array(names)[still].tolist())}")
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    precision = vectors / np.maximum(eigenvalues, 1e-14) @ vectors.T
    own_share = np.diag(precision) ** -0.5
    tied = own_share < np.where(is_state, _OWN_SHARE["state"], _OWN_SHARE["input"])
    if tied.any():
        k = np.flatnonzero(tied)[-1]  # an input if there is one, since that is what the user sets
        weights = np.abs(precision[k]) * (np.arange(unknowns) != k)
        others = np.array(names)[weights > 0.05 * weights.max()].tolist()
        raise not_excited(
            f"{shown(names[k])} follows from {listed(others)}, as under pure feedback, so their "
            "effects cannot be told apart"
        )


def not_excited(cause: str) -> InputError:
    return InputError(f"the data does not excite the plant: {cause}; {ADVICE}")

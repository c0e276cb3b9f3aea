"""One agent's least-squares model, and a box along principal axes around what it leaves over."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safemesh.model import Array

_STANDARD_ERRORS = 3.0
_DIGITS = 10


@dataclass(frozen=True)
class Fit:
    """y = M z + G w, with w between `low` and `high`. G is square and invertible.

    Attributes
    ----------
    offset
        The mean of G w, which is zero if the operating point is an equilibrium.
    leverage
        For each z_j at its limit, the standard error of M z over that of one sample of y.
    """

    M: Array
    G: Array
    low: Array
    high: Array
    offset: Array
    leverage: Array

    def residuals(self, Z: Array, Y: Array) -> Array:
        return (Y.T - self.M @ Z.T).T

    def covers(self, Z: Array, Y: Array) -> NDArray[np.bool_]:
        w = self.residuals(Z, Y) @ np.linalg.inv(self.G).T
        return np.asarray(((self.low <= w) & (w <= self.high)).all(axis=1))


def fit(Z: Array, Y: Array, reach: Array, floor: Array, margin: float) -> Fit:
    """Fit rows y to rows z, both in deviations from the operating point.

    `reach` is how far each z_j may go, and `floor` how much of each y_i is mere rounding.
    """
    mean = Z.mean(axis=0)
    scaled = (Z - mean) / reach
    inverse_gram = np.linalg.pinv(scaled.T @ scaled, rcond=0.0, hermitian=True)
    weights = inverse_gram @ (scaled.T @ (Y - Y.mean(axis=0)))
    weights[np.abs(weights) < 1e-3 * floor] = 0
    M = _rounded(weights.T / reach)
    # The file has no constant term, so the offset stays in the residuals, for the box to cover.
    residuals = (Y.T - M @ Z.T).T
    leverage = np.sqrt(np.abs(np.diag(inverse_gram)))
    shift = mean / reach
    fit_error = np.sqrt(leverage @ leverage + abs(shift @ inverse_gram @ shift) + 1 / len(Z))
    boxes = [
        (G, *_box(G, residuals, floor, margin, fit_error))
        for G in _candidate_axes(residuals, reach[: Y.shape[1]], floor)
    ]
    G, low, high = min(boxes, key=lambda box: _log_volume(*box))
    return Fit(M, G, low, high, residuals.mean(axis=0), leverage)


def _candidate_axes(residuals: Array, reach: Array, floor: Array) -> list[Array]:
    """The states' own axes, and the principal ones in two scalings that know no units."""
    moments = residuals.T @ residuals / len(residuals)
    candidates = [np.eye(len(moments))]
    for scale in (reach, np.sqrt(np.diag(moments)) + floor):
        _, vectors = np.linalg.eigh(moments / np.outer(scale, scale))
        axes = scale[:, None] * vectors[:, ::-1]
        largest = axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))]
        candidates.append(_rounded(axes / largest))
    return candidates


def _box(
    G: Array, residuals: Array, floor: Array, margin: float, fit_error: float
) -> tuple[Array, Array]:
    """The range of each w with its margin, widened by the fit's own error at the limits.

    Residuals often have fewer dimensions than states. The other axes keep the width of rounding.
    """
    inverse = np.linalg.inv(G)
    w = inverse @ residuals.T
    mean = w.mean(axis=1)
    extra = _STANDARD_ERRORS * fit_error * w.std(axis=1) + np.abs(inverse) @ floor
    low, high = (mean + margin * (end - mean) for end in (w.min(axis=1), w.max(axis=1)))
    return low - extra, high + extra


def _log_volume(G: Array, low: Array, high: Array) -> float:
    """Of the box once it is symmetric about zero, which is what proofs cover."""
    return float(np.linalg.slogdet(G).logabsdet + np.log(np.maximum(-low, high)).sum())


def _rounded(matrix: Array) -> Array:
    """As the file will show it, so that the bounds are for the very numbers in the file."""
    return np.reshape([float(f"{entry:.{_DIGITS}g}") for entry in matrix.flat], matrix.shape)

"""The nearest point of a small convex set, with numpy alone.

Nothing here is trusted: callers test the point that they get.
"""

import numpy as np

from safemesh.model import Array

_MAX_NEWTON_STEPS = 40
_FAR_RADII = 1e7


def draw_in(vector: Array, limit: float) -> Array:
    """Shorten `vector`, if need be, until no entry exceeds `limit`. A far target loses digits."""
    largest = float(np.abs(vector).max(initial=0.0))
    return vector * (limit / largest) if largest > limit else vector


def nearest_in_polytope(target: Array, H: Array, h: Array) -> tuple[Array, Array] | None:
    """Minimise ½‖u - target‖² subject to H u ≤ h, by Goldfarb and Idnani's dual active sets.

    Returns the point and each row's multiplier, or None if it finds no point.
    """
    lengths = np.maximum(np.sqrt((H * H).sum(axis=1)), 1e-150)
    H, h = H / lengths[:, None], h / lengths
    point, multipliers = target, np.zeros(len(h))
    rounding = 1e-14 * (np.abs(h) + np.abs(H) @ np.abs(target))
    active: list[int] = []
    entering = None
    for _ in range(10 * (len(h) + len(target))):
        if entering is None:
            excess = H @ point - h - rounding
            excess[active] = 0
            entering = int(excess.argmax())
            if excess[entering] <= 0:
                return point, multipliers / lengths
        # Move against the entering row, along the faces that are already active.
        direction, trade = H[entering], np.zeros(0)
        to_release, leaving = np.inf, 0
        if active:
            trade, direction = _split(direction, H[active])
            slack = np.where(trade > 0, multipliers[active] / np.maximum(trade, 1e-150), np.inf)
            to_release, leaving = slack.min(), int(slack.argmin())
        slope = direction @ direction
        to_face = (H[entering] @ point - h[entering]) / slope if slope > 1e-26 else np.inf
        step = min(to_face, to_release)
        if not np.isfinite(step):
            return None
        point = point - step * direction
        multipliers[active] -= step * trade
        multipliers[entering] += step
        if to_face <= to_release:
            active.append(entering)
            entering = None
        else:
            multipliers[active.pop(leaving)] = 0
    return None


def _split(row: Array, faces: Array) -> tuple[Array, Array]:
    """Write `row` as weights @ faces + a rest that lies along the faces."""
    inverse = np.linalg.pinv(faces)
    weights = row @ inverse
    rest = row - weights @ faces
    # Inputs in very different units make rows nearly parallel, and one pass leaves too much.
    return weights, rest - inverse @ (faces @ rest)


def nearest_in_balls(
    target: Array, a: Array, B: Array, radius: float, H: Array, h: Array
) -> Array | None:
    """Minimise ‖u - target‖ subject to ‖a_v + B_v u‖ ≤ radius for each v, and H u ≤ h.

    This is sequential quadratic programming from u = 0. Tangents lie outside a convex set, so all
    are kept, which stops cycles. When they leave no point there is none, and the result is None.
    """
    gains = np.abs(B).max(axis=(0, 1))
    target = draw_in(target, _FAR_RADII / gains.min(where=gains > 0, initial=1e300))
    point, multipliers = np.zeros(len(target)), np.zeros(len(a))
    squares, limits = B.mT @ B, len(h)
    for _ in range(_MAX_NEWTON_STEPS):
        images = a + B @ point
        norms = np.maximum(np.sqrt((images * images).sum(axis=1)), 1e-9)
        tangents = (images[:, None] @ B)[:, 0] / norms[:, None]
        curvatures = squares - tangents[:, :, None] * tangents[:, None]
        hessian = np.eye(len(point)) + (curvatures.T @ (multipliers / norms))
        if not np.isfinite(hessian).all():
            return None
        eigenvalues, axes = np.linalg.eigh(hessian)
        axes = axes / np.sqrt(np.maximum(eigenvalues, 1))
        H = np.concatenate([H, tangents])
        h = np.concatenate([h, radius - norms + tangents @ point])
        found = nearest_in_polytope((target - point) @ axes, H @ axes, h - H @ point)
        if found is None:
            return None
        step = axes @ found[0]
        point = point + step
        multipliers = np.maximum(found[1][limits:], 0).reshape(-1, len(a)).sum(axis=0)
        # The error falls with the square of the step.
        if np.abs(B @ step).max() < 1e-5:
            break
    return point if np.isfinite(point).all() else None

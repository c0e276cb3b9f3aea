"""ADMM's second step for numbers that draw on one budget. A common price makes them fit it."""

from dataclasses import dataclass

import numpy as np

from safemesh.ellipsoids.admm.owner import relax
from safemesh.model import Array


@dataclass(eq=False)
class Budget:
    """One agent's agreed entries of a budget Σ weights · spending, with a penalty ρ on each.

    Attributes
    ----------
    price
        The budget's multiplier: what the objective would gain from one more unit of it.
    least_price
        The penalties are tuned for at least this price, so that a slack budget keeps some.
    """

    spending: Array
    weights: Array
    rho: Array
    least_price: float
    price: float = 0.0

    def target(self) -> Array:
        return self.spending - self.price * self.weights / self.rho

    def demand(self, copy: Array) -> tuple[float, float]:
        """(a, b), where `settle` at a price p would draw a - b p from the budget."""
        return float(self._unpriced(copy) @ self.weights), float((self.weights**2 / self.rho).sum())

    def settle(self, copy: Array, price: float) -> None:
        self.spending = self._unpriced(copy) - price * self.weights / self.rho
        self.price = price

    def _unpriced(self, copy: Array) -> Array:
        return relax(copy, self.spending) + self.price * self.weights / self.rho

    def retune(self, boost: float, step: float) -> None:
        """Move each penalty the fraction `step` of the way to `boost` · price / spending."""
        size, price = np.abs(self.spending), max(abs(self.price), self.least_price)
        size = size + 0.1 * size.sum() / max(len(size), 1) + 0.01 / price
        self.rho = self.rho * (boost * price / size / self.rho) ** step

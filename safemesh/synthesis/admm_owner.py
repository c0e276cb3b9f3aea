"""ADMM's second step: an owner reconciles all copies of its E_i and of the S_ri on its state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from safemesh.model import Array
from safemesh.synthesis.admm_local import Metric, Pair
from safemesh.synthesis.scaling import whitened

T = dict(relax=1.6, rho=1.0, rhoL=1.0, pL=1.0, kS=1.0, pS=0.5, zfloor=0.3, sfloor=0.03, iso=0.1, kappa=0.025, mcap=0.03,
  kb=1.0, most=10.0, smooth=0.5, every=5, early=3, stall=0.003, gap=0.005, bfloor=0.1,yfloor=0.3, kmu=1.0)


@dataclass(eq=False)
class Owner:
    frame: Array
    E: Array
    E_duals: Array
    rho: Array
    S: Array
    Z: Array
    R: Array
    allotted: Array
    margin: float

    @classmethod
    def start(cls, frame: Array, allotted: Array, rate: float) -> Self:
        n, count = len(frame), len(allotted)
        zeros, identity = np.zeros((count, n, n)), np.eye(n)
        return cls(frame, identity, zeros, np.full(count, T["rho"]), zeros, zeros[0], identity * (0.3 * rate)**0.5, allotted, T["mcap"] * rate / 3)

    def metric(self, reader: int) -> Metric:
        return Metric(self.frame, float(self.rho[reader]), self.R)

    def targets(self) -> list[Pair]:
        E = self.E - self.E_duals / self.rho[:, None, None]
        S = self.S - self._pull()
        return [Pair(*pair) for pair in zip(E, S, strict=True)]

    def _pull(self) -> Array:
        C = self.R @ self.R
        return self.allotted[:, None, None] * (C @ self.Z @ C)

    def reconcile_E(self, copies: Array, step: Callable[[Array, float], Array]) -> None:
        rho = self.rho[:, None, None]
        V = relaxed(copies, self.E) + self.E_duals / rho
        self.E = step((rho * V).sum(axis=0) / rho.sum(), float(rho.sum()))
        self.E_duals = rho * (V - self.E)

    def price_of_decay(self, copies: Array) -> tuple[float, float]:
        Z, slope = self._prices(relaxed(copies, self.S) + self._pull())
        return float(np.trace(Z)), float(np.trace(slope))

    def _prices(self, V: Array) -> tuple[Array, Array]:
        W = np.linalg.inv(self.R @ self.R)
        slope = W @ W / self.allotted.sum()
        return W @ V.sum(axis=0) @ W / self.allotted.sum() + self.margin * slope, slope

    def reconcile_S(self, copies: Array, extra_decay: float) -> None:
        V = relaxed(copies, self.S) + self._pull()
        Z, slope = self._prices(V)
        self.Z = Z + extra_decay * slope
        self.Z = (self.Z + self.Z.T) / 2
        self.S = V - self._pull()

    def reframe(self, extra_decay: float) -> None:
        self.S = self.S.copy()
        self.S[0] += extra_decay * self.E
        self.E_duals = self.E_duals.copy()
        self.E_duals[0] -= extra_decay * self.Z
        L = whitened(np.eye(len(self.E)), self.E, T["most"])
        inverse = np.linalg.inv(L)
        self.frame = self.frame @ L
        self.E, self.S = inverse @ self.E @ inverse.T, inverse @ self.S @ inverse.T
        self.E_duals, self.Z = L.T @ self.E_duals @ L, L.T @ self.Z @ L

    def retune(self, rate: float) -> None:
        n = len(self.E)
        a = T["smooth"]
        rho = np.maximum(T["rho"], T["rhoL"] * np.linalg.norm(self.E_duals, axis=(1, 2)) ** T["pL"])
        self.rho = self.rho ** (1 - a) * rho**a
        if not self.allotted.any():
            return
        Z = power(self.Z @ self.Z, 0.5)
        price = np.trace(Z) / n
        margin = min(T["kappa"] / max(price, 1e-300), T["mcap"] * rate)
        self.margin = self.margin ** (1 - a) * margin**a
        Z = Z + (T["iso"] * price + T["zfloor"] / rate) * np.eye(n)
        S = power((self.S @ self.S).sum(axis=0) / self.allotted.sum(), 0.5)
        S = S + (T["iso"] * np.trace(S) / n + T["sfloor"] * rate) * np.eye(n)
        C = mean(power(Z, -1), S, T["pS"]) / T["kS"] ** 0.5
        self.R = power(mean(self.R @ self.R, C, a), 0.5)


def relaxed(copy: Array, agreed: Array) -> Array:
    return T["relax"] * copy + (1 - T["relax"]) * agreed


def power(M: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(M)
    return np.asarray((vectors * np.abs(values) ** exponent) @ vectors.T)


def mean(A: Array, B: Array, weight: float) -> Array:
    root, inverse = power(A, 0.5), power(A, -0.5)
    return root @ power(inverse @ B @ inverse, weight) @ root


@dataclass(eq=False)
class Budget:
    spending: Array
    rho: Array
    price: float = 0.0

    def target(self) -> Array:
        return self.spending - self.price / self.rho

    def demand(self, copy: Array) -> tuple[float, float]:
        """The agent wants to spend a - b · price."""
        return float(self._wanted(copy).sum()), float((1 / self.rho).sum())

    def _wanted(self, copy: Array) -> Array:
        return relaxed(copy, self.spending) + self.price / self.rho

    def settle(self, copy: Array, price: float) -> None:
        self.spending, self.price = self._wanted(copy) - price / self.rho, price

    def retune(self, least_price: float, least: float, k: float) -> None:
        size = np.abs(self.spending)
        price = max(abs(self.price), least_price)
        rho = k * price / (size + T["bfloor"] * size.sum() / max(1, len(size)) + least / price)
        self.rho = np.sqrt(self.rho * rho)

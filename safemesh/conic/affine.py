"""Matrices that are affine in a problem's variables, cheap enough to rebuild at every solve."""

from collections.abc import Iterable
from typing import Union

import numpy as np
from numpy.typing import NDArray

from safemesh.model import Array

CONSTANT = -1
"""The index of the term that no variable multiplies."""

Operand = Union["Affine", Array, float]


class Affine:
    """The matrix Σ_k x[index[k]] · terms[k]. An index may repeat.

    It has the operators of a two-dimensional array, wherever the result is still affine.
    """

    __slots__ = ("index", "terms")
    __array_ufunc__ = None  # so that `array @ affine` comes here

    def __init__(self, index: NDArray[np.intp], terms: Array) -> None:
        self.index = index
        self.terms = terms

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms.shape[1], self.terms.shape[2]

    @property
    def T(self) -> "Affine":
        return Affine(self.index, self.terms.transpose(0, 2, 1))

    def __add__(self, other: Operand) -> "Affine":
        return total((self, other))

    def __radd__(self, other: Operand) -> "Affine":
        return total((self, other))

    def __neg__(self) -> "Affine":
        return Affine(self.index, -self.terms)

    def __sub__(self, other: Operand) -> "Affine":
        return total((self, -other))

    def __rsub__(self, other: Operand) -> "Affine":
        return total((-self, other))

    def __mul__(self, factor: Array | float) -> "Affine":
        """Entry by entry, with broadcasting: a scalar expression times a matrix is a matrix."""
        return Affine(self.index, self.terms * factor)

    def __rmul__(self, factor: Array | float) -> "Affine":
        return self * factor

    def __truediv__(self, divisor: float) -> "Affine":
        return Affine(self.index, self.terms / divisor)

    def __matmul__(self, matrix: Array) -> "Affine":
        return Affine(self.index, self.terms @ matrix)

    def __rmatmul__(self, matrix: Array) -> "Affine":
        return Affine(self.index, matrix @ self.terms)

    def entry(self, row: int, column: int = 0) -> "Affine":
        return Affine(self.index, self.terms[:, row : row + 1, column : column + 1])

    def sum(self) -> "Affine":
        return Affine(self.index, self.terms.sum(axis=(1, 2), keepdims=True))

    def quadratic_forms(self, rows: Array) -> "Affine":
        """The column of r · self · r', for each row r."""
        return Affine(self.index, ((rows @ self.terms) * rows).sum(axis=2, keepdims=True))

    def value(self, x: Array) -> Array:
        weights = np.where(self.index == CONSTANT, 1.0, x[self.index])
        return np.asarray(np.einsum("k,kij->ij", weights, self.terms))

    def number(self, x: Array) -> float:
        """The value of a scalar expression."""
        return float(self.value(x).item())


def as_affine(value: Operand) -> Affine:
    if isinstance(value, Affine):
        return value
    return Affine(np.array([CONSTANT]), np.atleast_2d(np.asarray(value, dtype=float))[None])


def total(operands: Iterable[Operand]) -> Affine:
    """The sum of one or more matrices of the same shape."""
    parts = [as_affine(operand) for operand in operands]
    return Affine(
        np.concatenate([part.index for part in parts]),
        np.concatenate([part.terms for part in parts]),
    )

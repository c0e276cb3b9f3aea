"""Conic problems, written straight into the form that solvers take."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from safemesh.conic.affine import CONSTANT, Affine, Operand, as_affine
from safemesh.conic.solvers import Compiled, Solution, StandardForm
from safemesh.model import Array
from safemesh.options import Solver

Indices = NDArray[np.intp]


class _Rows:
    """The rows of all cones of one kind, as (row, variable, coefficient) triplets."""

    def __init__(self) -> None:
        self.count = 0
        self.sizes: list[int] = []
        self.triplets: list[tuple[Indices, Indices, Array]] = []

    def put(self, rows: Indices, index: Indices, coefficients: Array) -> None:
        """Add to the open cone. `coefficients` is of shape (len(index), len(rows))."""
        term, entry = np.nonzero(coefficients)
        self.triplets.append((self.count + rows[entry], index[term], coefficients[term, entry]))

    def copy(self) -> "_Rows":
        rows = _Rows()
        rows.count, rows.sizes, rows.triplets = self.count, [*self.sizes], [*self.triplets]
        return rows

    def close(self, size: int, rows: int) -> None:
        self.sizes.append(size)
        self.count += rows


class Problem:
    """Variables and conic constraints. The cost comes later, so that it can change."""

    def __init__(self) -> None:
        self.size = 0
        self._linear, self._second_order, self._semidefinite = _Rows(), _Rows(), _Rows()

    def copy(self) -> "Problem":
        """A problem to add to, in which this one's variables keep their places."""
        problem = Problem()
        problem.size = self.size
        problem._linear = self._linear.copy()
        problem._second_order = self._second_order.copy()
        problem._semidefinite = self._semidefinite.copy()
        return problem

    def variable(self, rows: int = 1, columns: int = 1) -> Affine:
        """A new matrix. Its `index` lists its places in x, row by row."""
        return self._new(np.eye(rows * columns).reshape(rows * columns, rows, columns))

    def symmetric(self, n: int) -> Affine:
        """A new symmetric matrix, whose Frobenius norm is the norm of x[index]."""
        return self._new(_symmetric_basis(n))

    def _new(self, basis: Array) -> Affine:
        self.size += len(basis)
        return Affine(np.arange(self.size - len(basis), self.size), basis)

    def nonnegative(self, expression: Affine) -> None:
        """Require every entry to be at least 0."""
        count = expression.shape[0] * expression.shape[1]
        coefficients = expression.terms.reshape(len(expression.index), count)
        self._linear.put(np.arange(count), expression.index, coefficients)
        self._linear.close(count, count)

    def norm_at_most(self, columns: Sequence[Affine], bound: Affine) -> None:
        """Require the norm of all `columns`, end to end, to be at most `bound`."""
        count = 0
        for column in (bound, *columns):
            rows = count + np.arange(column.shape[0])
            self._second_order.put(rows, column.index, column.terms[:, :, 0])
            count += len(rows)
        self._second_order.close(count, count)

    def psd(self, matrix: Affine) -> None:
        """Require a symmetric matrix to be positive semidefinite."""
        if matrix.shape[0] == 1:
            self.nonnegative(matrix)
        else:
            self.psd_blocks({(0, 0): matrix})

    def psd_blocks(self, blocks: Mapping[tuple[int, int], Operand]) -> None:
        """The same, from blocks keyed (row, column) with row ≥ column. Absent ones are zero."""
        affine = {key: as_affine(block) for key, block in blocks.items()}
        diagonal = sorted(row for row, column in affine if row == column)
        starts = list(accumulate((affine[k, k].shape[0] for k in diagonal), initial=0))
        start = dict(zip(diagonal, starts, strict=False))
        for (row, column), block in affine.items():
            i, j, rows, weights = _placement(start[row], start[column], *block.shape)
            self._semidefinite.put(rows, block.index, block.terms[:, i, j] * weights)
        self._semidefinite.close(starts[-1], starts[-1] * (starts[-1] + 1) // 2)

    def determinant_factors(self, matrix: Affine) -> list[Affine]:
        """Scalars whose product is at most det(matrix), and can reach it."""
        n = matrix.shape[0]
        if n == 1:
            return [matrix]
        if n == 2:
            root = self.variable()
            a, b, c = matrix.entry(0, 0), matrix.entry(1, 0), matrix.entry(1, 1)
            self.norm_at_most([a - c, 2 * b, 2 * root], a + c)
            return [root, root]
        triangle = self._new(np.triu(_symmetric_basis(n) != 0).astype(float))
        self.psd_blocks({(0, 0): matrix, (1, 0): triangle, (1, 1): triangle * np.eye(n)})
        return [triangle.entry(k, k) for k in range(n)]

    def geometric_mean(self, factors: Sequence[Affine]) -> Affine:
        """A scalar that is at most the geometric mean of `factors`. Repeat one to weight it.

        A tree of second-order cones: unlike a sum of logarithms, it keeps every cone symmetric,
        which halves the solver's iterations, and it stays finite as a set collapses.
        """
        mean = self.variable()
        width = max(2, 1 << (len(factors) - 1).bit_length())
        level = [*factors, *[mean] * (width - len(factors))]
        while len(level) > 1:
            level = [self._pair_mean(a, b) for a, b in zip(level[::2], level[1::2], strict=True)]
        self.nonnegative(level[0] - mean)
        return mean

    def _pair_mean(self, a: Affine, b: Affine) -> Affine:
        if a is b:
            return a
        mean = self.variable()
        self.norm_at_most([a - b, 2 * mean], a + b)
        return mean

    def cost(self, expression: Affine) -> Array:
        """The vector c for which c'x is a scalar expression, less its constant."""
        varies = expression.index != CONSTANT
        weights = expression.terms[varies, 0, 0]
        return np.bincount(expression.index[varies], weights, self.size).astype(float)

    def minimise(
        self, expression: Affine, solver: Solver, gap: float = 1e-6, rough: bool = False
    ) -> Solution:
        """Solve once. `gap` is the accuracy asked of Clarabel's cost.

        `rough` saves a third of Clarabel's time, and suits a well-scaled problem.
        """
        settings: dict[str, object]
        if solver == "scs":
            # It gains more from fresh frames than from further iterations. In those frames a fixed
            # step size converges where its adaptive one wanders.
            settings = {"max_iters": 4000, "adaptive_scale": False, "scale": 0.3}
            settings |= {"eps_abs": 2e-5, "eps_rel": 2e-5}
        else:
            settings = {"tol_gap_abs": gap, "tol_gap_rel": gap, "tol_feas": 1e-8}
            settings |= {"iterative_refinement_enable": not rough}
        compiled = Compiled(self.standard_form(), solver, settings=settings)
        return compiled.solve(self.cost(expression))

    def standard_form(self) -> StandardForm:
        kinds = (self._linear, self._second_order, self._semidefinite)
        starts = list(accumulate((kind.count for kind in kinds), initial=0))
        triplets = [
            (start + rows, index, values)
            for start, kind in zip(starts, kinds, strict=False)
            for rows, index, values in kind.triplets
        ]
        rows, index, values = (np.concatenate(column) for column in zip(*triplets, strict=True))
        fixed = index == CONSTANT
        b = np.bincount(rows[fixed], values[fixed], starts[3]).astype(float)
        A = sparse.csc_matrix(
            (-values[~fixed], (rows[~fixed], index[~fixed])), shape=(starts[3], self.size)
        )
        A.eliminate_zeros()
        return StandardForm(
            A, b, self._linear.count, self._second_order.sizes, self._semidefinite.sizes
        )


@cache
def _symmetric_basis(n: int) -> Array:
    i, j = np.tril_indices(n)
    basis = np.zeros((len(i), n, n))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
    basis.flags.writeable = False
    return basis


@cache
def _placement(
    top: int, left: int, height: int, width: int
) -> tuple[Indices, Indices, Indices, Array]:
    """A block's entries in the lower triangle, their rows in Clarabel's layout, and weights."""
    i, j = np.nonzero(top + np.arange(height)[:, None] >= left + np.arange(width))
    row, column = top + i, left + j
    return i, j, row * (row + 1) // 2 + column, np.where(row == column, 1.0, 2**0.5)

"""Conic problems, written straight into the form that Clarabel and SCS take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from safemesh.conic.affine import CONSTANT, Affine, Operand, as_affine
from safemesh.model import Array
from safemesh.options import Solver

Status = Literal["solved", "inexact", "infeasible", "out of iterations", "numerical failure"]
Indices = NDArray[np.intp]

_CLARABEL_STATUS: dict[str, Status] = {
    "Solved": "solved",
    "AlmostSolved": "inexact",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "MaxIterations": "out of iterations",
}
_SCS_STATUS: dict[int, Status] = {1: "solved", 2: "inexact", -2: "infeasible", -7: "infeasible"}
_SCS_INTERRUPTED = -5


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's last point, always finite. No status makes it a proof."""

    x: Array
    status: Status
    iterations: int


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
        """Solve once. `rough` saves a third of Clarabel's time, and suits a well-scaled problem."""
        if solver == "scs":
            # It gains more from fresh frames than from further iterations. In those frames a fixed
            # step size converges where its adaptive one wanders.
            brief = {"max_iters": 4000, "adaptive_scale": False, "scale": 0.3}
            compiled = Compiled(self, solver, feasibility=2e-5, settings=brief)
            return compiled.solve(self.cost(expression))
        settings = {
            # A neighbour or a parameter touches few rows of an LMI, so splitting the cone keeps the
            # cost linear in both. It rules out updates, which one solve does not need.
            "chordal_decomposition_enable": True,
            "chordal_decomposition_merge_method": "none",
            "chordal_decomposition_complete_dual": False,
            "iterative_refinement_enable": not rough,
        }
        return Compiled(self, solver, gap=gap, settings=settings).solve(self.cost(expression))

    def standard_form(self, solver: Solver) -> tuple[Any, Array, int, list[int], list[int]]:
        """A and b with b - Ax in the cones; then the linear rows, and the other cones' sizes."""
        kinds = (self._linear, self._second_order, self._semidefinite)
        starts = list(accumulate((kind.count for kind in kinds), initial=0))
        triplets = [
            (start + rows, index, values)
            for start, kind in zip(starts, kinds, strict=False)
            for rows, index, values in kind.triplets
        ]
        rows, index, values = (np.concatenate(column) for column in zip(*triplets, strict=True))
        if solver == "scs":
            rows = _scs_order(starts[2], self._semidefinite.sizes)[rows]
        fixed = index == CONSTANT
        b = np.bincount(rows[fixed], values[fixed], starts[3]).astype(float)
        A = sparse.csc_matrix(
            (-values[~fixed], (rows[~fixed], index[~fixed])), shape=(starts[3], self.size)
        )
        A.eliminate_zeros()
        return A, b, self._linear.count, self._second_order.sizes, self._semidefinite.sizes


class Compiled:
    """Minimise ½ Σ quadratic_k x_k² + cost'x over a problem, for one cost after another.

    `gap` is the accuracy asked of the cost, and `feasibility` that asked of the constraints.
    `settings` go to the solver as they are.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        quadratic: Array | None = None,
        gap: float = 1e-6,
        feasibility: float | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        self._name = solver
        self._form = problem.standard_form(solver)
        diagonal = np.zeros(problem.size) if quadratic is None else quadratic
        places = np.flatnonzero(diagonal)
        self._P = sparse.csc_matrix((diagonal[places], (places, places)), (problem.size,) * 2)
        self._gap = gap
        self._feasibility = feasibility or (1e-6 if solver == "scs" else 1e-8)
        self._settings = dict(settings or {})
        self._solver: Any = None

    def solve(self, cost: Array) -> Solution:
        A, b = self._form[:2]
        if not all(np.isfinite(data).all() for data in (A.data, b, cost)):
            return Solution(np.zeros(len(cost)), "numerical failure", 0)
        solution = self._solve_scs(cost) if self._name == "scs" else self._solve_clarabel(cost)
        if np.isfinite(solution.x).all():
            return solution
        status: Status = "infeasible" if solution.status == "infeasible" else "numerical failure"
        return Solution(np.zeros(len(cost)), status, solution.iterations)

    def _solve_clarabel(self, cost: Array) -> Solution:
        try:
            if self._solver is not None and self._solver.is_data_update_allowed():
                self._solver.update(q=cost)
            else:
                self._solver = self._new_clarabel(cost)
            result = self._solver.solve()
        except BaseException as error:
            # A failed factorisation inside a cone is a Rust panic, which has no importable type.
            if type(error).__name__ != "PanicException":
                raise
            self._solver = None
            return Solution(np.zeros(len(cost)), "numerical failure", 0)
        status = _CLARABEL_STATUS.get(str(result.status), "numerical failure")
        return Solution(np.array(result.x), status, result.iterations)

    def _new_clarabel(self, cost: Array) -> Any:
        import clarabel

        A, b, linear, second_order, semidefinite = self._form
        cones = [clarabel.NonnegativeConeT(linear)] if linear else []
        cones += [clarabel.SecondOrderConeT(size) for size in second_order]
        cones += [clarabel.PSDTriangleConeT(size) for size in semidefinite]
        settings = clarabel.DefaultSettings()
        chosen = {
            "verbose": False,
            "max_threads": 1,
            "max_iter": 100,
            "presolve_enable": False,
            "equilibrate_enable": False,  # it spoils the frames' scaling on stiff plants
            "direct_solve_method": "qdldl",
            "chordal_decomposition_enable": False,
            "tol_gap_abs": self._gap,
            "tol_gap_rel": self._gap,
            "tol_feas": self._feasibility,
        }
        for name, value in (chosen | self._settings).items():
            setattr(settings, name, value)
        return clarabel.DefaultSolver(self._P, cost, A, b, cones, settings)

    def _solve_scs(self, cost: Array) -> Solution:
        import scs

        if self._solver is None:
            A, b, linear, second_order, semidefinite = self._form
            chosen = {
                "verbose": False,
                "linear_solver": "qdldl",
                "max_iters": 20_000,
                "eps_abs": self._feasibility,
                "eps_rel": self._feasibility,
            }
            self._solver = scs.SCS(
                {"P": self._P, "A": A, "b": b, "c": cost},
                {"l": linear, "q": second_order, "s": semidefinite},
                **(chosen | self._settings),
            )
        else:
            self._solver.update(c=cost)
        result = self._solver.solve()
        info = result["info"]
        if info["status_val"] == _SCS_INTERRUPTED:  # SCS takes Ctrl-C for itself while it solves
            raise KeyboardInterrupt
        status = _SCS_STATUS.get(info["status_val"], "numerical failure")
        if status not in ("solved", "inexact"):
            self._solver = None  # its warm start now holds NaN
        return Solution(np.array(result["x"]), status, info["iter"])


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


def _scs_order(start: int, sizes: Sequence[int]) -> Indices:
    """Where each row goes: Clarabel reads the lower triangle by rows, and SCS by columns."""
    order = [np.arange(start)]
    for n in sizes:
        i, j = np.tril_indices(n)
        order.append(start + j * n - j * (j - 1) // 2 + i - j)
        start += len(i)
    return np.concatenate(order)

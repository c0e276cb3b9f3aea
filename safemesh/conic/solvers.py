"""The solvers behind a conic problem: Clarabel, SCS, or any of cvxpy's. Each loads when used."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from safemesh.conic.isolation import in_child, panics_hidden
from safemesh.errors import InputError
from safemesh.model import Array
from safemesh.options import Solver

Status = Literal["solved", "inexact", "infeasible", "out of iterations", "numerical failure"]

_CLARABEL_STATUS: dict[str, Status] = {
    "Solved": "solved",
    "AlmostSolved": "inexact",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "MaxIterations": "out of iterations",
}
# SCS calls an answer inaccurate (2, -7) only when it has met its limit on iterations.
_SCS_STATUS: dict[int, Status] = {
    1: "solved",
    2: "out of iterations",
    -2: "infeasible",
    -7: "out of iterations",
}
_SCS_INTERRUPTED = -5
_CVXPY_STATUS: dict[str, Status] = {
    "optimal": "solved",
    "optimal_inaccurate": "inexact",
    "infeasible": "infeasible",
    "infeasible_inaccurate": "infeasible",
    "user_limit": "out of iterations",
}
_LONG_SOLVE = 60_000
"""From this many entries in the cones' dense blocks, a solve can take a second."""


class StandardForm(NamedTuple):
    """b - Ax lies in the cones: so many linear rows, and then cones of these sizes.

    A semidefinite cone holds its lower triangle by rows, with √2 on the entries off the diagonal.
    """

    A: Any
    b: Array
    linear: int
    second_order: list[int]
    semidefinite: list[int]


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's last point, always finite. No status makes it a proof.

    `is_near` marks a point that is worth going on from, although the iterations ran out.
    """

    x: Array
    status: Status
    is_near: bool = False

    @property
    def is_usable(self) -> bool:
        return self.is_near or self.status in ("solved", "inexact")


class Compiled:
    """Minimise ½ Σ quadratic_k x_k² + cost'x over a problem, for one cost after another.

    `settings` go to Clarabel or SCS as they are. A solver of cvxpy's keeps its own defaults.
    """

    def __init__(
        self,
        form: StandardForm,
        solver: Solver,
        quadratic: Array | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        self._name = solver
        self._form, size = form, form.A.shape[1]
        diagonal = np.zeros(size) if quadratic is None else quadratic
        places = np.flatnonzero(diagonal)
        self._P = sparse.csc_matrix((diagonal[places], (places, places)), (size,) * 2)
        self._settings = dict(settings or {})
        self._solver: Any = None

    def solve(self, cost: Array) -> Solution:
        A, b = self._form[:2]
        if not all(np.isfinite(data).all() for data in (A.data, b, cost)):
            return Solution(np.zeros(len(cost)), "numerical failure")
        own = {"clarabel": self._solve_clarabel, "scs": self._solve_scs}
        solve = own.get(self._name, self._solve_cvxpy)
        entries = len(b) + sum((n * (n + 1) // 2) ** 2 for n in self._form.semidefinite if n > 12)
        # Repeated solves by SCS are short, and need its warm start.
        is_long = entries > _LONG_SOLVE and not (self._name == "scs" and self._P.nnz)
        solution = _solve_in_child(solve, cost) if is_long else solve(cost)
        if np.isfinite(solution.x).all():
            return solution
        status: Status = (
            "numerical failure" if solution.status in ("solved", "inexact") else solution.status
        )
        return Solution(np.zeros(len(cost)), status)

    def _solve_clarabel(self, cost: Array) -> Solution:
        try:
            with panics_hidden():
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
            return Solution(np.zeros(len(cost)), "numerical failure")
        status = _CLARABEL_STATUS.get(str(result.status), "numerical failure")
        return Solution(np.array(result.x), status)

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
            # A neighbour or a parameter touches few rows of an LMI, so splitting the cone keeps the
            # cost linear in both. Where a cone is split, each new cost needs a new solver.
            "chordal_decomposition_enable": True,
            "chordal_decomposition_merge_method": "none",
            "chordal_decomposition_complete_dual": False,
        }
        for name, value in (chosen | self._settings).items():
            setattr(settings, name, value)
        return clarabel.DefaultSolver(self._P, cost, A, b, cones, settings)

    def _solve_scs(self, cost: Array) -> Solution:
        import scs

        if self._solver is None:
            A, b, linear, second_order, semidefinite = self._form
            order = np.argsort(_scs_order(linear + sum(second_order), semidefinite))
            self._solver = scs.SCS(
                {"P": self._P, "A": A[order].sorted_indices(), "b": b[order], "c": cost},
                {"l": linear, "q": second_order, "s": semidefinite},
                verbose=False,
                linear_solver="qdldl",
                **self._settings,
            )
        else:
            self._solver.update(c=cost)
        result = self._solver.solve()
        info = result["info"]
        if info["status_val"] == _SCS_INTERRUPTED:  # SCS takes Ctrl-C for itself while it solves
            raise KeyboardInterrupt
        status = _SCS_STATUS.get(info["status_val"], "numerical failure")
        if info["status_val"] <= 0:
            self._solver = None  # its warm start now holds NaN
        return Solution(np.array(result["x"]), status, is_near=info["status_val"] == 2)

    def _solve_cvxpy(self, cost: Array) -> Solution:
        import cvxpy

        cp: Any = cvxpy  # most of it has no annotations
        A, b, linear, second_order, semidefinite = self._form
        x, A = cp.Variable(len(cost)), A.tocsr()
        sizes = [linear, *second_order, *(n * (n + 1) // 2 for n in semidefinite)]
        ends = np.cumsum(sizes)
        first, *cones = (b[i:j] - A[i:j] @ x for i, j in zip(ends - sizes, ends, strict=True))
        constraints = [first >= 0, *(cp.SOC(s[0], s[1:]) for s in cones[: len(second_order)])]
        for n, triangle in zip(semidefinite, cones[len(second_order) :], strict=True):
            row, column = np.sort(np.indices((n, n)).reshape(2, -1), axis=0)[::-1]
            weights = np.where(row == column, 1, 0.5**0.5)
            entries = cp.multiply(weights, triangle[row * (row + 1) // 2 + column])
            constraints.append(cp.reshape(entries, (n, n), order="C") >> 0)
        squares = cp.sum_squares(self._P.sqrt() @ x) / 2 if self._P.nnz else 0
        problem = cp.Problem(cp.Minimize(squares + cost @ x), constraints)
        with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"), panics_hidden():
            problem.solve(solver=self._name.removeprefix("cvxpy:").upper())
        status = _CVXPY_STATUS.get(problem.status, "numerical failure")
        return Solution(np.full(len(cost), np.nan) if x.value is None else x.value, status)


def _solve_in_child(solve: Callable[[Array], Solution], cost: Array) -> Solution:
    statuses = get_args(Status)

    def packed() -> bytes:
        found = solve(cost)
        return np.append(found.x, [statuses.index(found.status), found.is_near]).tobytes()

    answer = in_child(packed)
    if len(answer) != 8 * (len(cost) + 2):  # it aborted, or ran out of memory
        return Solution(np.zeros(len(cost)), "numerical failure")
    values = np.frombuffer(answer)
    return Solution(values[:-2].copy(), statuses[int(values[-2])], bool(values[-1]))


def _scs_order(start: int, sizes: Sequence[int]) -> NDArray[np.intp]:
    """Where each row goes: Clarabel reads the lower triangle by rows, and SCS by columns."""
    order = [np.arange(start)]
    for n in sizes:
        i, j = np.tril_indices(n)
        order.append(start + j * n - j * (j - 1) // 2 + i - j)
        start += len(i)
    return np.concatenate(order)


def require_solver(solver: Solver) -> None:
    """Refuse a solver of cvxpy's that is not installed, or that takes no semidefinite cone."""
    if not solver.startswith("cvxpy:"):
        return
    import cvxpy

    def can_solve(name: str) -> bool:
        X = cvxpy.Variable((2, 2), PSD=True)
        try:
            cvxpy.Problem(cvxpy.Minimize(X[0, 0])).get_problem_data(name)
        except cvxpy.SolverError:
            return False
        return True

    if not can_solve(name := solver.removeprefix("cvxpy:").upper()):
        installed: list[str] = cvxpy.installed_solvers()  # type: ignore[no-untyped-call]
        raise InputError(
            f"cvxpy has no solver {name} for semidefinite programs here; it has "
            + ", ".join(filter(can_solve, installed))
        )

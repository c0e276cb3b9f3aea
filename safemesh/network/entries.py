"""A global matrix as its nonzero entries, each a number or an expression in parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Plain
from safemesh.reading import limits, literals, shapes, values
from safemesh.reading.tables import Table, by_name
from safemesh.reading.wording import at, require_at_most, shown


@dataclass
class Entries:
    rows: int
    columns: int
    cells: dict[tuple[int, int], float | str] = field(default_factory=dict)

    def block(self, rows: Sequence[int], columns: Sequence[int]) -> shapes.Matrix:
        return [[self.cells.get((i, j), 0.0) for j in columns] for i in rows]

    def add(self, cell: tuple[int, int], slope: float | str, parameter: str) -> None:
        term, earlier = f"{slope} * {parameter}", self.cells.get(cell)
        self.cells[cell] = term if earlier is None else f"{earlier} + {term}".replace("+ -", "- ")


class Effect(Table):
    """What one parameter adds to each matrix, for each unit of its value."""

    A: Any = None
    B: Any = None
    G: Any = None
    range: Any = (-1, 1)


def as_sparse(value: Any, rows: int | None = None, columns: int | None = None) -> Any:
    """Read a dense, sparse or typed matrix. A flat one is a row or a column, whichever fits."""
    from scipy import sparse

    if isinstance(value, str):
        value = literals.parsed(value)
    try:
        matrix = value if sparse.issparse(value) else np.asarray(value)
    except ValueError:
        raise InputError("expected a matrix, found rows of different lengths") from None
    if matrix.dtype.kind == "U":
        matrix = np.reshape([values.finite(str(text)) for text in matrix.flat], matrix.shape)
    if matrix.dtype.kind not in "biuf" or matrix.ndim > 2:
        found = f"{matrix.ndim} dimensions" if matrix.ndim > 2 else shown(value)
        found = "complex ones" if matrix.dtype.kind == "c" else found
        raise InputError(f"expected a matrix of real numbers, found {found}")
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, -1) if rows in (None, 1) and columns != 1 else (-1, 1))
    height, width = matrix.shape
    if rows not in (None, height) or columns not in (None, width):
        expected = " x ".join("any" if size is None else str(size) for size in (rows, columns))
        advice = shapes.TRANSPOSED if rows in (None, width) and columns in (None, height) else ""
        raise InputError(f"expected shape {expected}, found {height} x {width}{advice}")
    require_at_most(max(height, width), limits.AGENTS * limits.STATES, "rows or columns")
    found = sparse.coo_array(matrix.astype(float))
    require_at_most(found.nnz, limits.GLOBAL_NONZEROS, "nonzero entries")
    found.sum_duplicates()
    for k in np.flatnonzero(~np.isfinite(found.data))[:1]:
        with at(f"row {found.row[k] + 1}, column {found.col[k] + 1}"):
            values.finite(found.data[k])
    return found


def nonzeros(value: Any, rows: int | None = None, columns: int | None = None) -> Entries:
    found = as_sparse(value, rows, columns)
    cells = zip(found.row.tolist(), found.col.tolist(), found.data.tolist(), strict=True)
    return Entries(found.shape[0], found.shape[1], {(i, j): x for i, j, x in cells if x != 0})


def add_uncertainty(model: Mapping[str, Entries], options: Mapping[str, Any]) -> Plain:
    """Write the parameters into the entries of A, B and G, and return their declarations."""
    parameters: Plain = {}
    with at("uncertainty"):
        for name, effect in by_name(options.get("uncertainty", {}), Effect.read).items():
            with at(f"{name}: range"):
                lo, hi = shapes.finite_interval(effect.range)
            parameters[name] = {"range": [lo, hi], "nominal": 0 if lo <= 0 <= hi else None}
            for key, matrix in model.items():
                with at(f"{name}: {key}"):
                    for cell, slope in _like(matrix, getattr(effect, key)).items():
                        matrix.add(cell, slope, name)
    for key in "AB":
        with at(f"{key}_radius"):
            for (i, j), radius in _like(model[key], options.get(f"{key}_radius")).items():
                if (name := f"{key}_{i + 1}_{j + 1}") in parameters:
                    raise InputError(f"it needs the parameter name {shown(name)}, which is taken")
                parameters[name] = {"range": [-1, 1]}
                model[key].add((i, j), values.not_negative(radius), name)
    return parameters


def _like(matrix: Entries, value: object) -> dict[tuple[int, int], float | str]:
    return {} if value is None else nonzeros(value, matrix.rows, matrix.columns).cells

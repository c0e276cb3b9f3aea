"""MATLAB's v7.3 files, which are HDF5, read as SciPy reads the older ones."""

import io
from typing import Any

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Plain
from safemesh.reading import limits
from safemesh.reading.wording import require_at_most

OBJECT = (
    "it is a MATLAB object, such as an ss, a table or a string, which only MATLAB can read; save "
    "plain arrays instead, as from [A, B, C, D, E, Ts] = dssdata(sys), and text as char"
)
_BYTES_OF_A_NODE = 1024
"""Each one counts, so that cells that refer to each other cannot keep the reader busy."""


def load(content: bytes) -> Plain:
    """Every variable: a struct as a dict, a cell array as a list, and an array squeezed."""
    import h5py

    with h5py.File(io.BytesIO(content), "r") as file:
        return _Reader(file).fields(file, 0)


class _Reader:
    def __init__(self, file: Any) -> None:
        self._file = file
        self._bytes = 0

    def fields(self, group: Any, depth: int) -> Plain:
        return {name: self._value(_member(group, name), depth) for name in group if name[0] != "#"}

    def _value(self, node: Any, depth: int) -> object:
        import h5py

        require_at_most(depth, limits.NESTING, "levels of nesting")
        self._spend(_BYTES_OF_A_NODE)
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_object_decode" in node.attrs:
            return InputError(OBJECT)
        if "MATLAB_sparse" in node.attrs:
            return self._sparse(node)
        if isinstance(node, h5py.Group):
            return self.fields(node, depth + 1)
        if node.attrs.get("MATLAB_empty"):  # the data is then the shape
            return np.zeros(0)
        array = self._array(node)
        if array.dtype == object:
            cells = [self._value(self._file[reference], depth + 1) for reference in array.flat]
            return cells[0] if len(cells) == 1 else cells
        if kind == "char":
            lines = [row.astype("<u2").tobytes().decode("utf-16-le") for row in array]
            return lines[0] if len(lines) == 1 else lines
        return array.item() if array.size == 1 else array.squeeze()

    def _sparse(self, group: Any) -> object:
        from scipy import sparse

        starts = self._array(_member(group, "jc")).ravel().astype(np.int64)
        data, rows = (
            self._array(_member(group, key)).ravel() if key in group else np.zeros(0)
            for key in ("data", "ir")
        )
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        return sparse.csc_array((data, rows.astype(np.int64), starts), shape=shape)

    def _array(self, dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual:
            raise InputError("it keeps data in another file, as no .mat file does")
        self._spend(dataset.nbytes)
        array = np.asarray(dataset[()]).T  # MATLAB stores by columns
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def _spend(self, size: int) -> None:
        self._bytes += size
        require_at_most(self._bytes, limits.IMPORT_BYTES, "bytes when unpacked")


def _member(group: Any, name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError("it links to data elsewhere, as no .mat file does")
    return group[name]

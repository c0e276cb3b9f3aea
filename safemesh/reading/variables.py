"""The variables in MATLAB's, numpy's and CSV files. Nothing is unpickled.

One that cannot be read is held as an InputError, to be raised only if it is needed.
"""

import faulthandler
import io
import warnings
import zipfile
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.model import Plain
from safemesh.reading import limits, mat73, sheets
from safemesh.reading.decoding import refuse_workbook
from safemesh.reading.documents import read_bytes
from safemesh.reading.wording import at, require_at_most, shown

_NUMERIC = "expected numbers, not Python objects, which would have to be unpickled"


def read_variables(path: StrPath) -> Plain:
    """Every variable in a file, where a struct is a dict. A CSV file is one, named after it."""
    if Path(path).is_dir():
        files = [x for x in sorted(Path(path).iterdir()) if x.suffix.lower() in (".csv", ".tsv")]
        return {file.stem: _read_sheet(file) for file in files}
    content = read_bytes(path, limits.IMPORT_BYTES)
    refuse_workbook(content)
    if is_sheet(path) and not content.startswith((b"MATLAB", b"PK")):
        return {Path(path).stem: sheets.read_table(path)[0]}
    try:
        with warnings.catch_warnings(action="ignore"):
            return _read_npz(content) if content.startswith(b"PK") else _read_mat(content)
    except InputError:
        raise
    except Exception as error:  # on a damaged file, either reader may raise almost anything
        raise InputError(f"cannot read it as a .mat or .npz file: {shown(str(error))}") from None


def is_sheet(path: StrPath) -> bool:
    return Path(path).suffix.lower() in sheets.SUFFIXES


def _read_sheet(file: Path) -> object:
    try:
        with at(file.name):
            return sheets.read_table(file)[0]
    except InputError as error:
        return error


def _read_npz(content: bytes) -> Plain:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_at_most(size, limits.IMPORT_BYTES, "bytes when unpacked")
    variables = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for name in arrays.files:
            try:
                variables[name] = arrays[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                variables[name] = InputError(_NUMERIC)
    return variables


def _read_mat(content: bytes) -> Plain:
    if content.startswith((b"\x89HDF", b"# Created by Octave")):
        raise InputError("this kind of .mat file cannot be read; save it again with the flag -v7")
    if not content.startswith(b"MATLAB") and b"\0" not in content[:4]:  # version 4 has no text
        raise InputError(
            "this is neither a .mat nor a .npz file, and its name does not end in .csv"
        )
    # In a child, because the compiled readers can crash on a damaged file.
    with ProcessPoolExecutor(1, initializer=faulthandler.disable) as child:
        try:
            return child.submit(_load_mat, content).result()
        except BrokenExecutor:
            raise InputError("this .mat file is damaged: save it again") from None


def _load_mat(content: bytes) -> Plain:
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version

    if matfile_version(io.BytesIO(content))[0] == 2:
        found = mat73.load(content)
    else:
        found = loadmat(io.BytesIO(content), simplify_cells=True)
    variables = {}
    for name, value in found.items():
        if _is_object(value) and name == "None":  # SciPy leaves the name inside
            name = np.ravel(value)[0][0].decode("latin1")
        if not name.startswith("__"):
            variables[name] = _checked(value)
    return variables


def _is_object(value: object) -> bool:
    from scipy.io.matlab import MatlabObject, MatlabOpaque

    return isinstance(value, MatlabOpaque | MatlabObject)


def _checked(value: Any) -> object:
    from scipy import sparse

    if isinstance(value, dict):
        return {name: _checked(field) for name, field in value.items()}
    if sparse.issparse(value):
        value.tocsc().check_format()
    return InputError(mat73.OBJECT) if _is_object(value) else value

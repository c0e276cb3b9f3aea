"""Find the object that a user names as MODULE:NAME."""

import hashlib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from safemesh.errors import InputError


def split_spec(spec: str, option: str) -> tuple[str, str]:
    """The MODULE and the NAME of `spec`. MODULE may be a path, with colons of its own."""
    module, _, name = (part.strip() for part in spec.rpartition(":"))
    if not module or not name.isidentifier():
        raise InputError(f"{option} {spec!r} is neither built in nor of the form MODULE:NAME")
    return module, name


def source_file(module: str) -> Path | None:
    """The file that `module` names: a path, or a single file in the working folder."""
    if module.lower().endswith(".py"):
        return Path(module).expanduser().absolute()
    beside = Path(f"{module}.py").absolute()
    return beside if beside.is_file() and not Path(module).is_dir() else None


def load_object(spec: str, option: str) -> Any:
    """Import MODULE and return its NAME. `option` is the flag that messages blame."""
    module_name, name = split_spec(spec, option)
    file = source_file(module_name)
    if file is not None and not file.is_file():
        raise InputError(f"{option} {spec}: there is no file {file}")
    folder = str(Path.cwd() if file is None else file.parent)
    if folder not in sys.path:
        sys.path.insert(0, folder)
    with blaming(f"{option} {spec}: importing {module_name} raised"):
        module = importlib.import_module(module_name) if file is None else _import_file(file)
    if not hasattr(module, name):
        where = getattr(module, "__file__", None) or module_name
        raise InputError(f"{option} {spec}: {where} defines no {name}")
    return getattr(module, name)


@contextmanager
def blaming(context: str) -> Iterator[None]:
    """Turn whatever the user's code raises into one line of an InputError."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise InputError(f"{context} {describe(error)}") from error


def describe(error: BaseException) -> str:
    """An exception's type and text, and the line that raised it if that is not ours."""
    text = type(error).__name__
    with suppress(Exception):  # its __str__ is the user's code too
        text += f": {str(error)[:300]}"
    for frame, line in list(traceback.walk_tb(error.__traceback__))[-1:]:
        if not str(frame.f_globals.get("__name__")).startswith(("safemesh.", "importlib")):
            text += f" ({Path(frame.f_code.co_filename).name}, line {line})"
    return text.encode(errors="replace").decode()


def _import_file(file: Path) -> ModuleType:
    # Its own name where that is free, so that its siblings and its pickles find the same module.
    spare_name = f"{file.stem}_{hashlib.sha256(bytes(file)).hexdigest()[:8]}"
    for name in (file.stem, spare_name):
        if getattr(sys.modules.get(name), "__file__", None) == str(file):
            return sys.modules[name]
    name = spare_name if file.stem in sys.modules else file.stem
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        raise ImportError(f"{file} is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module

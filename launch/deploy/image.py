"""What a deployment's image is built from: the installed safemesh, laid out as its checkout."""

from importlib import import_module, metadata
from pathlib import Path, PurePosixPath

from safemesh.launch.deploy.folder import Files, within
from safemesh.launch.deploy.rendering import TEMPLATES, render

_MAPPED = ("protocol", "agent", "coordinator", "launch")
_FOLDERS = {"safemesh": "safemesh"} | {f"safemesh.{folder}": folder for folder in _MAPPED}


def recipe() -> Files:
    return {
        "Dockerfile": (TEMPLATES / "Dockerfile").read_bytes(),
        ".dockerignore": (TEMPLATES / "dockerignore").read_bytes(),
    }


def installed_source() -> Files:
    """The running package as a project that pip can install, so that versions cannot differ."""
    files: Files = {}
    for package, folder in _FOLDERS.items():
        files |= within(folder, _package_files(package))
    distribution = metadata.distribution("safemesh")
    folders = (PurePosixPath(name).parts[:-1] for name in files if name.endswith("/__init__.py"))
    packages = sorted(map(_package_name, folders))
    project = render(
        "pyproject.toml", distribution=distribution, packages=packages, folders=_FOLDERS
    )
    if licence := distribution.read_text("licenses/LICENSE"):
        files["LICENSE"] = licence.encode()
    return files | {"pyproject.toml": project}


def _package_files(package: str) -> Files:
    root = Path(str(import_module(package).__file__)).parent
    # A wheel installs the mapped packages within the first.
    left_out = [root / folder for folder in _MAPPED if package == "safemesh"]
    return {
        path.relative_to(root).as_posix(): path.read_bytes()
        for path in sorted(root.rglob("*"))
        if path.is_file()
        and "__pycache__" not in path.parts
        and not any(map(path.is_relative_to, left_out))
    }


def _package_name(folder: tuple[str, ...]) -> str:
    return ".".join(folder if folder[0] == "safemesh" else ("safemesh", *folder))

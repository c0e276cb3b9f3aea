"""The folder that `deploy` writes. A manifest tells our files from the user's, so none is lost."""

import hashlib
import json
import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Self

from safemesh.errors import InputError
from safemesh.files import write_text
from safemesh.launch.deploy.layout import BUNDLES, KEYS, SECRET_SUFFIX
from safemesh.launch.jobs.outputs import require_writable
from safemesh.launch.signals import deferred_signals
from safemesh.protocol.transport.keys import KeyRing

FORMAT = 1
MANIFEST = ".deployment.json"
_HOME_IN_CHECKOUT = "examples/deployment"

Files = dict[str, bytes]
"""Contents by path within a folder."""


def digest(*contents: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(c).digest() for c in contents)).hexdigest()[:16]


def within(folder: str, files: Mapping[str, bytes]) -> Files:
    return {str(PurePosixPath(folder, path)): content for path, content in files.items()}


def is_checkout(folder: Path) -> bool:
    """Whether `folder` holds safemesh's source, so that the image needs no copy of it."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        project = tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        return bool(project["name"] == "safemesh")
    return False


def _home(folder: Path) -> PurePosixPath:
    return PurePosixPath(_HOME_IN_CHECKOUT if is_checkout(folder) else ".")


class DeploymentFolder:
    """A folder that is empty, new, the user's own, or holds a deployment for the same target.

    Attributes
    ----------
    home
        Where the manifest and Compose's bundles lie within it. A checkout keeps its root clear.
    """

    def __init__(self, path: Path, target: str) -> None:
        self.path = path
        self.target = target
        self.home = _home(path)
        self._manifest = path / self.home / MANIFEST
        require_writable(self._manifest)
        self._written = self._read_manifest()

    @classmethod
    def existing(cls, path: Path) -> Self | None:
        """The deployment in `path`, whatever its target."""
        file = path / _home(path) / MANIFEST
        try:
            target = json.loads(file.read_bytes())["target"] if file.exists() else None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{file} cannot be read: {error}") from None
        return None if target is None else cls(path, target)

    def files_named(self, name: str) -> list[Path]:
        """Those of the last deployment here that belong to a process."""
        paths = (self.path / written for written in self._written)
        return [
            p for p in paths if (p.name, p.parent.parent.name) == (name, BUNDLES) and p.exists()
        ]

    def update(self, files: Files) -> None:
        """Add or replace some files. The next deployment here replaces or removes them."""
        with deferred_signals():
            self._written |= {name: digest(content) for name, content in files.items()}
            self._write_manifest(self._written)
            for name, content in files.items():
                self._put(name, content)

    def key_rings(self) -> dict[str, KeyRing]:
        """The keys of the last deployment here, by service name."""
        return {path.parent.name: KeyRing.load(path) for path in self.files_named(KEYS)}

    def write(self, files: Files) -> list[Path]:
        """Make `files` the deployment. Returns where files that the user had edited now are."""
        changed = {name: new for name, new in files.items() if not self._holds(name, digest(new))}
        for name in changed:
            require_writable(self.path / name)
            if name not in self._written and (self.path / name).exists():
                raise InputError(
                    f"{self.path / name} exists, and `safemesh deploy` did not write it. "
                    "Move it, or choose another --out"
                )
        stale = [name for name in self._written if name not in files]
        with deferred_signals():
            # First claim the new names, so that a write that fails halfway can be repeated.
            self._write_manifest(dict.fromkeys(changed, "") | self._written)
            kept = [self._keep_edited(name) for name in (*changed, *stale)]
            for name in stale:
                self._remove(name)
            for name, content in changed.items():
                self._put(name, content)
            self._write_manifest({name: digest(content) for name, content in files.items()})
        return [path for path in kept if path is not None]

    def _read_manifest(self) -> dict[str, str]:
        file = self._manifest
        if not file.exists():
            return {}
        try:
            manifest = json.loads(file.read_bytes())
            if manifest["format"] > FORMAT:
                raise ValueError(f"it has format {manifest['format']}; upgrade safemesh")
            target, written = manifest["target"], dict(manifest["files"])
            if any(Path(name).is_absolute() or ".." in Path(name).parts for name in written):
                raise ValueError("it names a file outside its folder")
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{file} cannot be read: {error}") from None
        if target != self.target:
            raise InputError(f"{self.path} holds a deployment for {target}: choose another --out")
        return written

    def _write_manifest(self, written: Mapping[str, str]) -> None:
        manifest = {"format": FORMAT, "target": self.target, "files": written}
        write_text(self._manifest, json.dumps(manifest, indent=1, sort_keys=True) + "\n")

    def _holds(self, name: str, wanted: str | None) -> bool:
        path = self.path / name
        return path.is_file() and digest(path.read_bytes()) == wanted

    def _keep_edited(self, name: str) -> Path | None:
        path = self.path / name
        if not path.is_file() or self._holds(name, self._written.get(name)):
            return None
        places = (path.with_stem(f"{path.stem}.edited-{number}") for number in count(1))
        return path.rename(next(place for place in places if not place.exists()))

    def _remove(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)
        with suppress(OSError):  # at the first folder that is not empty
            for parent in Path(name).parents[:-1]:
                (self.path / parent).rmdir()

    def _put(self, name: str, content: bytes) -> None:
        path = self.path / name
        mode = 0o600 if name.endswith(SECRET_SUFFIX) else 0o777 if content[:2] == b"#!" else 0o666
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{os.urandom(6).hex()}{SECRET_SUFFIX}")  # git ignores these
        try:
            with os.fdopen(
                os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb"
            ) as file:
                file.write(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

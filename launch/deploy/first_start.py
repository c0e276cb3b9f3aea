"""Runs as root before a compose fleet: python -m safemesh.launch.deploy.first_start HOST VOLUMES.

HOST holds the deployment's folders, and VOLUMES a volume for each process. No other container
sees more than its own volume.
"""

import os
import sys
from pathlib import Path

from safemesh.errors import InputError
from safemesh.files import write_text
from safemesh.launch.deploy.keys import renew_key_rings
from safemesh.launch.deploy.layout import BUNDLES, CONTAINER_USER, FILES, KEY_REQUEST, KEYS, RESULTS
from safemesh.launch.jobs.bundle import BUNDLE_FILE, Bundle
from safemesh.launch.node.learner import LEARNER_FILE
from safemesh.launch.terminal import say, tell
from safemesh.protocol.transport.keys import KeyRing

_CHANGES = (LEARNER_FILE, KEY_REQUEST)


def hand_out_bundles(host: Path, volumes: Path) -> int:
    """Put each process's bundle and keys in its volume. Returns how many keys are new."""
    bundles = {volume: Bundle.load(host / BUNDLES / volume.name) for volume in volumes.iterdir()}
    kept = {}
    for volume, bundle in bundles.items():
        folder = volume / "bundle"
        # The volume is the process's own, and must not lead root into another's.
        if any((folder / name).is_symlink() for name in (".", KEYS, BUNDLE_FILE, *_CHANGES)):
            raise InputError(f"the volume of {volume.name} has a link in place of its bundle")
        request = _text(host / BUNDLES / volume.name / KEY_REQUEST)
        if (folder / KEYS).exists() and request in (None, _text(folder / KEY_REQUEST)):
            kept[bundle.name] = KeyRing.load(folder / KEYS)
    rings = renew_key_rings({bundle.name: bundle.peers for bundle in bundles.values()}, kept)
    for volume, bundle in bundles.items():
        bundle.save(volume / "bundle")
        _put(volume / "bundle" / KEYS, rings[bundle.name].to_json(), mode=0o600)
        for name in _CHANGES:
            _put(volume / "bundle" / name, _text(host / BUNDLES / volume.name / name))
        for path in (volume, volume / "bundle" / KEYS):
            os.chown(path, CONTAINER_USER, CONTAINER_USER, follow_symlinks=False)
    return len(rings) - len(kept)


def _text(path: Path) -> str | None:
    return path.read_text(encoding="utf-8") if path.exists() else None


def _put(path: Path, text: str | None, mode: int = 0o666) -> None:
    """Leave a file alone if it is right, since its process may be watching it."""
    if text is None:
        path.unlink(missing_ok=True)
    elif text != _text(path):
        write_text(path, text, mode)


def share_host_folders(host: Path, volumes: Path) -> None:
    """Let both the containers' user and the host's use folders that Docker made for root."""
    owner = (host / BUNDLES).stat()
    shared = [host / RESULTS]
    if (host / FILES).is_dir():
        os.chown(host / FILES, owner.st_uid, owner.st_gid)
        (host / FILES).chmod(0o700)  # it may hold learners' tokens
        shared += [host / FILES / volume.name for volume in volumes.iterdir()]
    for folder in shared:
        folder.mkdir(exist_ok=True)
        os.chown(folder, CONTAINER_USER, owner.st_gid)
        folder.chmod(0o2775)  # what is made in it inherits the group


def main(host: Path, volumes: Path) -> int:
    try:
        new_keys = hand_out_bundles(host, volumes)
        share_host_folders(host, volumes)
    except (InputError, OSError) as error:
        tell(f"safemesh: {error}")
        return InputError.exit_status
    say(f"made {new_keys} secret key(s)" if new_keys else "kept the keys of the last start")
    return 0


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:])))

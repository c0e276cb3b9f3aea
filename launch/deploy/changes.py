"""Changes one process of a fleet that runs, by writing files that its processes watch."""

import secrets
import shlex
from collections.abc import Mapping
from pathlib import Path

from safemesh.coordinator.status import STATUS_FILE, read_status
from safemesh.errors import InputError
from safemesh.files import write_text
from safemesh.launch.deploy.folder import DeploymentFolder, Files
from safemesh.launch.deploy.keys import renew_key_rings
from safemesh.launch.deploy.layout import KEY_REQUEST, KEYS
from safemesh.launch.jobs.bundle import BUNDLE_FILE, KEYS_FILE, Bundle
from safemesh.launch.node.learner import LEARNER_FILE
from safemesh.protocol.messages import COORDINATOR, PLANT
from safemesh.protocol.transport.keys import KeyRing
from safemesh.reading.wording import listed, unknown

_HAND_OVER = "Hand it to the fleet with: docker compose run --rm first-start"


class Fleet:
    """The bundles of a deployment's folder, or of the local fleet that reports to a run's."""

    def __init__(self, folder: Path) -> None:
        self._deployment = DeploymentFolder.existing(folder)
        if self._deployment is None:
            paths = list(_local_bundles(folder).glob(f"*/{BUNDLE_FILE}"))
        else:
            paths = self._deployment.files_named(BUNDLE_FILE)
        self._bundles = {path.parent: Bundle.load(path.parent) for path in paths}
        self._homes = {bundle.name: home for home, bundle in self._bundles.items()}
        if not paths:
            raise InputError(f"the fleet of {folder} has ended")

    def replace_learner(self, agent: str, file: bytes) -> list[str]:
        """Returns what is left for the user to do."""
        if agent in (PLANT, COORDINATOR):
            raise InputError(f"the {agent} has no learner")
        if self._bundles[self._home(agent)].is_plant:
            raise InputError(f"{agent} has no learner; name its agent")
        return self._write({self._home(agent) / LEARNER_FILE: file})

    def rotate_key(self, process: str) -> list[str]:
        home = self._home(process)
        if self._deployment is not None and self._deployment.target == "swarm":
            raise InputError(
                f"a swarm's secrets cannot change under a running task. Delete {home / KEYS} and "
                f"deploy again, which restarts {process} and its peers"
            )
        if self._deployment is not None and self._deployment.target == "compose":
            # Its keys never leave their volumes.
            return self._write({home / KEY_REQUEST: secrets.token_hex(8).encode()})
        file = KEYS_FILE if self._deployment is None else KEYS
        before = {name: KeyRing.load(own / file) for name, own in self._homes.items()}
        peers = {bundle.name: bundle.peers for bundle in self._bundles.values()}
        rings = renew_key_rings(peers, {n: ring for n, ring in before.items() if n != process})
        changed = {name: ring for name, ring in rings.items() if ring != before[name]}
        return self._write(
            {self._homes[n] / file: r.to_json().encode() for n, r in changed.items()}
        )

    def _home(self, process: str) -> Path:
        if process not in self._homes:
            raise unknown("process", process, self._homes)
        return self._homes[process]

    def _write(self, files: Mapping[Path, bytes]) -> list[str]:
        deployment = self._deployment
        if deployment is None:
            for path, content in files.items():
                write_text(path, content.decode(), mode=0o600)
            return []
        named: Files = {p.relative_to(deployment.path).as_posix(): c for p, c in files.items()}
        deployment.update(named)
        if deployment.target == "compose":
            return [_HAND_OVER]
        if deployment.target == "swarm":
            [path] = files
            task = f'"$(docker ps --quiet --filter name=_{path.parent.name}[.])"'
            store = f"sh -c 'cat > /state/new && mv /state/new /state/{LEARNER_FILE}'"
            command = f"docker exec -i {task} {store} < {shlex.quote(str(path))}"
            return ["Hand it over on that agent's node with:", f"  {command}"]
        hosts = sorted({name.partition("/")[0] for name in named})
        return [f"Copy bundles/ again to {listed(hosts)}, if they run from copies."]


def _local_bundles(folder: Path) -> Path:
    if not (folder / STATUS_FILE).exists() or "bundles" not in (status := read_status(folder)):
        raise InputError(
            f"{folder} is neither a folder from `safemesh deploy`, nor one that `safemesh run` "
            "is writing to"
        )
    return Path(status["bundles"])

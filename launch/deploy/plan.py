"""What is to be deployed, whatever the target."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from safemesh.agent.learner.loading import SOCKET_PREFIX
from safemesh.launch.deploy.folder import DeploymentFolder, Files, digest
from safemesh.launch.deploy.inventory import Host
from safemesh.launch.deploy.keys import renew_key_rings
from safemesh.launch.deploy.layout import SECRET_SUFFIX, service_name
from safemesh.launch.equipment.wiring import BUILT_IN_DRIVERS, Wiring
from safemesh.launch.jobs.bundle import Bundle, make_bundles
from safemesh.launch.jobs.fmu_mapping import REQUIREMENT, fmu_files
from safemesh.launch.jobs.job import Job
from safemesh.options import RunOptions
from safemesh.protocol.messages import PLANT
from safemesh.protocol.transport.keys import KeyRing

IGNORED_BY_GIT = {".gitignore": f"*{SECRET_SUFFIX}\n".encode()}


@dataclass(frozen=True)
class Plan:
    """A job, with the user's files and the machines.

    Attributes
    ----------
    run
        The job's, with the learner and the plant named as they are found among `modules`.
    requirements
        A requirements.txt for the user's code.
    hosts
        Empty if there is no inventory.
    """

    job: Job
    run: RunOptions
    modules: Files
    requirements: bytes | None
    hosts: Sequence[Host]
    metrics: str | None
    folder: DeploymentFolder

    @property
    def has_socket_learner(self) -> bool:
        return self.run.learner.startswith(SOCKET_PREFIX)

    @property
    def wirings(self) -> Mapping[str, Wiring]:
        """For each site."""
        agents = self.job.equipment.agents if self.job.equipment else {}
        return {site: agents[agent] for site, agent in self.job.sites.items()}

    def requirements_of(self, processes: Collection[str]) -> bytes | None:
        """The user's, and the libraries of these processes' drivers and FMU."""
        wirings = self.wirings
        drivers = {wirings[name].driver for name in processes if name in wirings}
        lines = "".join(f"{need}\n" for name, need in BUILT_IN_DRIVERS.items() if name in drivers)
        if PLANT in processes and fmu_files(self.run.plant):
            lines += f"{REQUIREMENT}\n"
        return (self.requirements or b"") + lines.encode() if lines else self.requirements

    def bundles(
        self,
        addresses: Mapping[str, str],
        listen: Mapping[str, str],
        metrics: str | None,
        sockets: str | None = None,
    ) -> dict[str, Bundle]:
        """`sockets` takes the place of the FOLDER in socket://FOLDER."""
        run = self.run
        if sockets is not None and self.has_socket_learner:
            run = replace(run, learner=SOCKET_PREFIX + sockets)
        return make_bundles(replace(self.job, run=run), addresses, self._run_id(), listen, metrics)

    def key_rings(self) -> dict[str, KeyRing]:
        """Each process keeps the key that an earlier deployment into the folder gave it."""
        peers, found = self.job.peers(), self.folder.key_rings()
        kept = {name: found[service_name(name)] for name in peers if service_name(name) in found}
        return renew_key_rings(peers, kept)

    def _run_id(self) -> str:
        """What else must agree for processes to work together, or to resume a stopped run."""
        certificate = "none"
        if self.job.certificate is not None:
            shares = (self.job.certificate.share(name) for name in self.job.network.agents)
            certificate = digest(*(share.digest().encode() for share in shares))[:8]
        # Not the learner: no guarantee rests on it, so an agent may return with another.
        skew = [self.job.equipment.skew_s] if self.job.equipment else []
        plant = digest(json.dumps([self.run.plant, self.run.initial, *skew]).encode())
        return f"certificate {certificate}, plant {plant[:8]}"

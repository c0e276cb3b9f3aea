"""A bundle is all that one process knows when it starts, but for its keys."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

from safemesh.errors import InputError
from safemesh.files import write_text
from safemesh.launch.jobs.job import Job
from safemesh.model import Plain
from safemesh.options import RunOptions, SynthesisOptions
from safemesh.protocol.faults import Fault
from safemesh.protocol.messages import COORDINATOR, PLANT
from safemesh.protocol.transport.keys import KeyRing

FORMAT = 1
BUNDLE_FILE = "bundle.json"
KEYS_FILE = "keys.json"


@dataclass(frozen=True, eq=False)
class Bundle:
    """One process's part of a job.

    Attributes
    ----------
    name
        An agent's or a site's name, "plant" or "coordinator".
    fingerprint, run_id
        Of the network, and of this fleet. Processes that differ in either refuse each other.
    listen, peers
        Where this process listens, and where it reaches each peer, as HOST:PORT.
    contents
        An agent's `model`, `place` and `share`. The others have `network` and `certificate`. A
        site has its `equipment` too, and a `share` in place of a certificate where that can be
        verified alone. Its coordinator has the `sites`.
    metrics
        HOST:PORT at which the coordinator serves Prometheus metrics.
    keep
        For the coordinator of an endless run: how many steps its folder holds.
    """

    name: str
    fingerprint: str
    run_id: str
    listen: str
    peers: Mapping[str, str]
    synthesis: SynthesisOptions | None
    run: RunOptions | None
    faults: tuple[Fault, ...]
    patience_s: float
    contents: Plain
    metrics: str | None = None
    keep: int | None = None

    @property
    def is_plant(self) -> bool:
        """Whether it gives the ticks: as the one plant, or as a site."""
        return self.name == PLANT or "equipment" in self.contents

    def to_json(self) -> str:
        plain = asdict(self) | {"synthesis": self.synthesis and self.synthesis.to_plain()}
        if self.keep is None:
            del plain["keep"]
        return json.dumps({"format": FORMAT, **plain}, allow_nan=False) + "\n"

    def save(self, folder: Path, keys: KeyRing | None = None) -> None:
        """Write the bundle into `folder`, with its keys if they are not to come later."""
        write_text(folder / BUNDLE_FILE, self.to_json())
        if keys is not None:
            write_text(folder / KEYS_FILE, keys.to_json(), mode=0o600)

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / BUNDLE_FILE
        try:
            plain = json.loads(path.read_bytes())
            if (found := plain.pop("format")) > FORMAT:
                raise InputError(f"it has format {found}, and this safemesh reads {FORMAT}")
            plain["synthesis"] = plain["synthesis"] and SynthesisOptions(**plain["synthesis"])
            plain["run"] = plain["run"] and RunOptions(**plain["run"])
            plain["faults"] = tuple(Fault(**fault) for fault in plain["faults"])
            return cls(**plain)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is not a bundle that can be used: {error}") from None


def make_bundles(
    job: Job,
    addresses: Mapping[str, str],
    run_id: str,
    listen: Mapping[str, str] | None = None,
    metrics: str | None = None,
) -> dict[str, Bundle]:
    """Split a job into one bundle for each process.

    `addresses` says where each process is reached, as HOST:PORT. It listens there too, unless
    `listen` has another address for it, such as 0.0.0.0:PORT in a container.
    """
    whole = {
        "network": job.network.to_document(),
        "certificate": job.certificate.to_document() if job.certificate else None,
    }
    contents = {name: _agent_contents(job, name) for name in job.network.agents}
    contents |= {PLANT: whole, COORDINATOR: whole | ({"sites": job.sites} if job.sites else {})}
    for site, agent in job.sites.items():
        assert job.equipment is not None
        contents[site] = whole | {"equipment": job.equipment.to_plain([agent])}
        if job.certificate and job.certificate.kind.method.verifies_shares:
            contents[site] |= {"certificate": None, "share": contents[agent]["share"]}
    agents_run = job.run and replace(job.run, initial=None)  # the others' states are not theirs
    return {
        name: Bundle(
            name=name,
            fingerprint=job.network.fingerprint,
            run_id=run_id,
            listen=(listen or {}).get(name, addresses[name]),
            peers={peer: addresses[peer] for peer in peers},
            synthesis=job.synthesis,
            run=job.run if name in (PLANT, COORDINATOR) else agents_run,
            faults=job.faults,
            patience_s=job.patience_s,
            contents=contents[name],
            metrics=metrics if name == COORDINATOR else None,
            keep=job.keep if name == COORDINATOR else None,
        )
        for name, peers in job.peers().items()
    }


def _agent_contents(job: Job, name: str) -> Plain:
    continuous = job.continuous(name)
    return {
        "model": job.network.agents[name].to_plain(),
        "place": asdict(job.network.places[name]),
        "share": job.certificate.share(name).to_plain() if job.certificate else None,
    } | ({"dt": job.network.dt, "continuous": continuous.to_plain()} if continuous else {})

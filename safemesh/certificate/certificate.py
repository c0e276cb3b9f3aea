"""A certificate: invariant sets and their backups, proved for one network."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from safemesh.certificate import document
from safemesh.certificate.failure import list_failures
from safemesh.ellipsoids.parts import SetPart, Share, Witness
from safemesh.ellipsoids.verifier.checks import check_certificate
from safemesh.errors import CertificateError, InputError
from safemesh.files import StrPath, write_text
from safemesh.model import AgentModel, Array, Plain
from safemesh.network.network import Network
from safemesh.options import MAX_SETS, Links, Shape, require_choice, require_count
from safemesh.reading.wording import at


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Sets that a backup keeps invariant and within all limits, with the proof.

    In deviations from the operating point, a set is ::

        Σ_i x_i' P_i x_i ≤ 1               if `shape` is "union" (of one or more such sets),
        x_i' P_i x_i ≤ 1 for each agent    if `shape` is "product",

    and its backup is u_i = Σ_j K_ij x_j. Making a certificate verifies it, and its matrices cannot
    be changed afterwards.

    Attributes
    ----------
    links
        "lossy" if each backup needs the agent's own state only, and is the same in every set.
    sets
        For each set, each agent's `P`, `K` and `witness`.
    synthesis
        How the sets were found. The proof does not rest on it.

    Raises
    ------
    CertificateError
        Naming the set, agent and inequality that fail.
    """

    network: Network
    shape: Shape
    links: Links
    sets: Sequence[Mapping[str, SetPart]]
    synthesis: Plain = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("shape", self.shape, Shape)
        require_choice("links", self.links, Links)
        require_count("the number of sets", len(self.sets), 0, MAX_SETS)
        models = self.network.agents
        sets = [{name: _frozen(part) for name, part in parts.items()} for parts in self.sets]
        if failures := check_certificate(models, self.shape, self.links, sets):
            raise CertificateError(f"the certificate is not valid: {list_failures(failures)}")
        ordered = (MappingProxyType({name: parts[name] for name in models}) for parts in sets)
        object.__setattr__(self, "sets", tuple(ordered))
        object.__setattr__(self, "synthesis", document.checked_synthesis(self.synthesis))

    def __repr__(self) -> str:
        kind = f"{self.shape}, {self.links} links, {len(self.sets)} set(s)"
        return f"<Certificate for {self.network.name!r}: {kind}>"

    def __reduce__(self) -> tuple[object, tuple[Plain]]:
        """Vectorised training copies environments to other processes, where this verifies anew."""
        return type(self).from_document, (self.to_document(),)

    def size(self, index: int = 0) -> float:
        """The geometric mean of the semi-axes of a set, det(P)^(-1/2n), in the file's units."""
        matrices = [part.P for part in self.sets[index].values()]
        log_det = sum(np.linalg.slogdet(P).logabsdet for P in matrices)
        return float(np.exp(-log_det / (2 * sum(map(len, matrices)))))

    def share(self, agent: str) -> Share:
        """All that `agent` needs: its own part of each set, and its neighbours' P."""
        neighbours = self.network.agents[agent].neighbours
        return Share(
            self.shape,
            self.links,
            tuple(parts[agent] for parts in self.sets),
            tuple({name: parts[name].P for name in neighbours} for parts in self.sets),
        )

    def require_network(self, network: Network) -> None:
        """Raise InputError, saying what differs, unless this certificate is for `network`."""
        if network.fingerprint != self.network.fingerprint:
            raise InputError(
                f"the certificate was made for another network ({self.network.name}): "
                f"{_difference(self.network, network)}. Make a new one with `safemesh synth`"
            )

    def to_document(self) -> Plain:
        """The content of the certificate's file, as plain JSON data."""
        return {
            "format": document.FORMAT,
            "shape": self.shape,
            "links": self.links,
            "network": self.network.to_document(),
            "synthesis": copy.deepcopy(self.synthesis),
            "sets": [
                {"agents": {name: part.to_plain() for name, part in parts.items()}}
                for parts in self.sets
            ],
        }

    @classmethod
    def from_document(cls, data: Plain, source: str = "certificate") -> Self:
        """Read and verify what `to_document` gives. `source` names the data in errors."""
        try:
            with at(source):
                read = document.parse(data)
                return cls(read.network, read.shape, read.links, read.sets, read.synthesis)
        except CertificateError as error:
            raise CertificateError(f"{source}: {error}") from None

    def save(self, path: StrPath) -> None:
        """Write the certificate as JSON, atomically. Every number is read back exactly."""
        write_text(path, document.as_json(self.to_document()))


def _read_only(values: ArrayLike) -> Array:
    array = np.array(values, dtype=float, order="C")
    array.flags.writeable = False
    return array


def _frozen(part: SetPart) -> SetPart:
    def blocks(named: Mapping[str, Array]) -> Mapping[str, Array]:
        return MappingProxyType({name: _read_only(block) for name, block in named.items()})

    old = part.witness
    witness = Witness(
        beta=_read_only(old.beta),
        decay=None if old.decay is None else float(old.decay),
        S=blocks(old.S),
        mu=MappingProxyType({name: float(share) for name, share in old.mu.items()}),
        X=None if old.X is None else tuple(map(_read_only, old.X)),
    )
    return SetPart(_read_only(part.P), blocks(part.K), witness)


_ASPECTS = {
    "states": "states",
    "inputs": "inputs",
    "operating_states": "neighbours or operating states",
    "operating_input": "operating input",
    "parameters": "uncertain parameters",
    "A": "A or coupling",
    "B": "B",
    "G": "disturbance",
    "state_limits": "state limits",
    "input_limits": "input limits",
    "vertices": "parameter vertices",
    "nominal": "nominal parameters",
}


def _difference(certified: Network, given: Network) -> str:
    for name in given.agents:
        if name not in certified.agents:
            return f"it has no agent {name}"
    for name in certified.agents:
        if name not in given.agents:
            return f"its agent {name} is not in this network"
    if list(certified.agents) != list(given.agents):
        return "its agents are in another order"
    if certified.dt != given.dt:
        return f"its dt is {certified.dt}, not {given.dt}"
    for name, model in certified.agents.items():
        if aspects := _differing_aspects(model, given.agents[name]):
            return f"agent {name} differs in its {', '.join(aspects)}"
    return "it describes the plant in another way"


def _differing_aspects(one: AgentModel, other: AgentModel) -> list[str]:
    first, second = one.to_plain(), other.to_plain()
    return [words for key, words in _ASPECTS.items() if first[key] != second[key]]

"""A certificate: invariant sets and their backups, proved for one network."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

from safemesh.certificate import document
from safemesh.certificate.failure import list_failures
from safemesh.certificate.share import Share
from safemesh.errors import CertificateError, InputError
from safemesh.files import StrPath, write_text
from safemesh.kinds import SetKind, kind_named
from safemesh.model import Plain
from safemesh.network.comparison import difference
from safemesh.network.network import Network
from safemesh.options import MAX_SETS, Links, Shape, require_choice, require_count
from safemesh.reading.wording import at

if TYPE_CHECKING:
    from safemesh.interfaces import Geometry


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Sets from which a backup keeps every limit, with the proof.

    Making a certificate verifies it, and it cannot be changed afterwards.

    Attributes
    ----------
    network
        The plant that it is for.
    shape
        The kind of set. In deviations from the operating point, a "union" is one or more sets
        Σ_i x_i' P_i x_i ≤ 1, and a "product" is x_i' P_i x_i ≤ 1 for each agent. A "lookahead"
        set is the states from which the backup keeps every limit.
    links
        "lossy" if each backup needs the agent's own state only, and is the same in every set.
    sets
        For each set, each agent's part. It has the keys of the file, such as `P` and `K` or `F`,
        as attributes. Arrays are read-only.
    synthesis
        How the sets were found. The proof does not rest on it.

    Raises
    ------
    CertificateError
        Naming the set, agent and inequality that fail.

    Examples
    --------
    >>> certificate.sets[0]["a"].F["a"].shape  # the backup's gain, u = +F x
    (1, 1)
    """

    network: Network
    shape: Shape
    links: Links
    sets: Sequence[Mapping[str, Any]]
    synthesis: Plain = field(default_factory=dict)

    def __post_init__(self) -> None:
        method = self.kind.method
        self.kind.require_covers(self.network.features)
        require_choice("links", self.links, Links)
        require_count("the number of sets", len(self.sets), 0, MAX_SETS)
        models = self.network.agents
        sets = [{name: method.frozen(part) for name, part in parts.items()} for parts in self.sets]
        if failures := method.verify(self.network, self.links, sets):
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

    @property
    def kind(self) -> SetKind:
        """The row of `shape` in the table of kinds."""
        return kind_named(self.shape)

    @cached_property
    def geometry(self) -> "Geometry":
        """The safe set's levels, extents and outlines."""
        return self.kind.method.geometry(self)

    def size(self, index: int = 0) -> float:
        """A set's typical extent. For an ellipsoid it is det(P)^(-1/2n).

        Parameters
        ----------
        index
            Which set.

        Returns
        -------
        float
            The geometric mean of its semi-axes, in the network file's units.

        Examples
        --------
        >>> round(certificate.size(), 1)
        1.0
        """
        return self.geometry.size(index)

    def share(self, agent: str) -> Share:
        """All that one agent's process needs of the certificate.

        Parameters
        ----------
        agent
            Its name.

        Returns
        -------
        Share
            Its form depends on the kind of set, and is internal.

        Examples
        --------
        >>> share = certificate.share("a")
        """
        return self.kind.method.share(self, agent)

    def require_network(self, network: Network) -> None:
        """Make sure that this certificate is for a network.

        Parameters
        ----------
        network
            Its name and the layout of its file do not count.

        Raises
        ------
        InputError
            Saying what differs.

        Examples
        --------
        >>> certificate.require_network(safemesh.load_network("examples/chain3.toml"))
        Traceback (most recent call last):
        safemesh.errors.InputError: the certificate was made for another network ...
        """
        if why := difference(self.network, network):
            raise InputError(
                f"the certificate was made for another network ({self.network.name}): "
                f"{why}. Make a new one with `safemesh synth`"
            )

    def to_document(self) -> Plain:
        """The content of the certificate's file.

        Returns
        -------
        dict
            Plain JSON data.

        Examples
        --------
        >>> certificate.to_document()["format"]
        1
        """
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
        """Read and verify what `to_document` gives.

        Parameters
        ----------
        data
            The content of a certificate's file.
        source
            Names the data in errors.

        Returns
        -------
        Certificate
            Verified.

        Raises
        ------
        InputError, CertificateError
            As for `load_certificate`.

        Examples
        --------
        >>> safemesh.Certificate.from_document(certificate.to_document()).links
        'lossy'
        """
        try:
            with at(source):
                return cls(*document.parse(data))
        except CertificateError as error:
            raise CertificateError(f"{source}: {error}") from None

    def save(self, path: StrPath) -> None:
        """Write the certificate as JSON, atomically. Every number is read back exactly.

        Parameters
        ----------
        path
            The file. One that exists is replaced.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> certificate.save("pair.json")
        """
        write_text(path, document.as_json(self.to_document()))

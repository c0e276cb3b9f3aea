"""Gathers what the agents report during synthesis, and makes the certificate from it."""

from safemesh.certificate.certificate import Certificate
from safemesh.errors import FleetError
from safemesh.model import Plain
from safemesh.network.network import Network
from safemesh.options import SynthesisOptions


class ConvergenceHistory:
    """The "progress" records, set by set. An agent that restarts reports some a second time."""

    def __init__(self) -> None:
        self._points: dict[int, dict[int, list[float]]] = {}

    def add(self, progress: Plain) -> None:
        point = [progress["iteration"], progress["size"], progress["residual"]]
        if None not in point:
            self._points.setdefault(progress["set"], {})[progress["iteration"]] = point

    def to_plain(self, sets: int) -> list[list[list[float]]]:
        return [sorted(self._points.get(index, {}).values()) for index in range(sets)]


class SynthesisLog:
    """Takes records in any order, and any number of times.

    Attributes
    ----------
    latest
        The last "progress" record, if there has been one.
    """

    def __init__(self, network: Network, options: SynthesisOptions) -> None:
        self.latest: Plain | None = None
        self._network = network
        self._options = options
        self._sets: list[dict[str, Plain]] = [{} for _ in range(options.sets)]
        self._history = ConvergenceHistory()

    @property
    def sets_done(self) -> int:
        return sum(len(records) == len(self._network.agents) for records in self._sets)

    def add(self, process: str, kind: str, data: Plain) -> None:
        if kind == "set":
            self._sets[data["index"]][process] = data
        elif kind == "progress":
            self.latest = data
            self._history.add(data)

    def certificate(self) -> Certificate:
        """The verified certificate. Raises CertificateError if the sets do not prove it."""
        options, agents = self._options, self._network.agents
        if self.sets_done < options.sets:
            raise FleetError(f"the agents reported only {self.sets_done} of {options.sets} sets")
        sets = [[records[agent] for agent in agents] for records in self._sets]
        notes = (note for records in sets for record in records for note in record["notes"])
        synthesis = {
            "method": options.kind.algorithm.lower(),
            "iterations": [max(record["iterations"] for record in records) for records in sets],
            **({"solver": options.solver} if "solver" in options.kind.options else {}),
            "seed": options.seed,
            "reached": [all(record["reached"] for record in records) for records in sets],
            "notes": list(dict.fromkeys(notes)),
            "history": self._history.to_plain(options.sets),
        }
        read = options.kind.method.read_part
        parts = tuple(
            {agent: read(records[agent]["part"], self._network, agent) for agent in agents}
            for records in self._sets
        )
        return Certificate(self._network, options.shape, options.links, parts, synthesis)

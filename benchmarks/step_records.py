"""What a fleet's or the simulator's records say of its steps."""

from dataclasses import dataclass, field

from safemesh.errors import FleetError
from safemesh.model import Plain


@dataclass
class StepRecords:
    """Pass `add` as the recorder. It raises if the job fails or a limit is broken."""

    times_s: list[float] = field(default_factory=list)
    messages: list[int] = field(default_factory=list)

    def add(self, process: str, kind: str, data: Plain) -> None:
        if kind == "finish" and not data["ok"]:
            raise FleetError(data["cause"])
        if kind == "steps":
            if data["event_counts"]:
                raise FleetError(f"the run was not clean: {data['events'][0]}")
            self.times_s += [ms / 1e3 for ms in data["ms"]]
            self.messages += data["messages"]

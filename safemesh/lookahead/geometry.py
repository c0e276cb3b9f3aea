"""A look-ahead certificate's safe set, for the environments, the audit and the report."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np

from safemesh.errors import InputError
from safemesh.interfaces import Geometry, Monitor
from safemesh.lookahead.bounds.member import Member
from safemesh.lookahead.filters.regions import Regions
from safemesh.lookahead.part import Part
from safemesh.lookahead.synthesis.scales import farthest
from safemesh.model import Array
from safemesh.reading.wording import counted


class LookAheadGeometry(Geometry):
    """Levels are those of a measured state, with all past inputs at the operating point."""

    @cached_property
    def regions(self) -> Regions:
        return Regions(self.certificate, self.members)

    @cached_property
    def members(self) -> dict[str, Member]:
        network, is_exact = self.network, self.network.discretization == "exact"
        models = network.continuous if is_exact and network.continuous else network.agents
        dt = network.dt if is_exact else None
        return {
            name: Member(models[name], dt, part.scale, part.noise, part.input_error)
            for name, part in self._parts.items()
        }

    @property
    def _parts(self) -> Mapping[str, Part]:
        return self.certificate.sets[0]

    @np.errstate(all="ignore")
    def levels(self, deviations: Array) -> Array:
        return self.regions.levels(self.regions.extended(deviations, None))

    def title(self) -> str:
        return "a look-ahead set"

    def claim(self) -> str:
        is_exact = self.network.discretization == "exact"
        model = "continuous model, between ticks too" if is_exact else "discrete model"
        others = sorted(self.network.features - {"exact"})
        return (
            "From any measured state in the safe set, the backup keeps every limit for ever, for "
            f"all the parameters and disturbances of the {model}"
            + (f", with its {' and '.join(others)}." if others else ".")
        )

    def extent_note(self) -> str:
        return "This is the room for one state at a time, with all others at the operating point."

    def details(self) -> Iterable[str]:
        horizons = sorted({part.horizon for part in self._parts.values()})
        steps = " to ".join(map(str, dict.fromkeys((horizons[0], horizons[-1]))))
        radius = next(iter(self._parts.values())).radius
        region = "the whole graph" if radius is None else counted(radius, "hop")
        yield f"Horizon: {steps} steps. Radius: {region}"

    def monitor(self, previous: Array | None = None) -> Monitor:
        """The guarantee starts at the first state in the set, and lasts while the model holds."""
        regions, has_started = self.regions, False
        past = np.zeros((regions.memory, len(self.network.operating_input)))
        if previous is not None:
            past = np.concatenate([previous, past])[: regions.memory]

        def outside(deviations: Array, inputs: Array | None) -> Iterator[tuple[int, None, str]]:
            nonlocal past, has_started
            for row in range(0 if has_started else len(deviations)):
                level = regions.levels(regions.extended(deviations[[row]], past[None]))[0]
                if has_started := bool(level <= 1):
                    break
                if not np.isnan(deviations[row]).any():
                    yield row, None, f"the state is outside the safe set, at level {level:.6g}"
                if inputs is not None:
                    past = np.concatenate([inputs[[row]], past])[: regions.memory]

        return outside

    def backup(self) -> Mapping[str, Mapping[str, Array]]:
        return {name: part.F for name, part in self._parts.items()}

    def rounding_margin(self, state_precision: float, input_errors: Mapping[str, Array]) -> float:
        """None is needed where the proof's own noise and input error cover the rounding."""
        for name, model in self.network.agents.items():
            part, n = self._parts[name], len(model.states)
            spare = part.noise - (0 if model.noise is None else np.abs(model.noise).max(axis=1))
            rounded = state_precision * farthest(model, part.scale)[:n]
            errors = input_errors[name] if input_errors[name].size else 0
            if (rounded > spare).any() or (errors > self.members[name].input_rounding).any():
                raise InputError(
                    f"the certificate does not allow for so much rounding in {name}'s state or "
                    "input: use float64 for the state and the action space"
                )
        return 0.0

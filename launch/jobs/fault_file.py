"""Fault files: what to inject into a fleet, and when."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import PlainValidator, model_validator

from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.network.network import Network
from safemesh.network.schema import pair_of_names
from safemesh.protocol.faults import Fault, FaultKind, FaultPhase
from safemesh.protocol.messages import COORDINATOR, PLANT
from safemesh.reading import values
from safemesh.reading.documents import read_document
from safemesh.reading.tables import (
    Fraction,
    Name,
    NotNegative,
    Positive,
    Table,
    Whole,
    choice,
    each,
    require_format,
)
from safemesh.reading.wording import at, counted, doubt, listed, require_at_most, shown

FORMAT = 1
MAX_FAULTS = 10_000
_PROCESS_KINDS = ("kill", "pause")


class _FaultSpec(Table):
    ADVICE: ClassVar = {
        "step start at_step": "did you mean 'from_step'?",
        "end stop until": "did you mean 'to_step'?",
        "duration": "did you mean 'for_seconds'?",
        "type": "did you mean 'kind'?",
        "agent": "name it under 'process', or two of them under 'link'",
    }

    kind: Annotated[FaultKind, choice(*get_args(FaultKind))]
    phase: Annotated[FaultPhase, choice(*get_args(FaultPhase))] = "run"
    from_step: Whole = 0
    to_step: Whole | None = None
    for_seconds: Positive | None = None
    probability: Fraction = 1.0
    link: Annotated[tuple[str, str] | None, PlainValidator(pair_of_names)] = None
    one_way: Annotated[bool, PlainValidator(values.flag)] = False
    seconds: NotNegative = 0.0
    process: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.probability > 1:
            raise InputError(f"probability: expected 0 to 1, found {self.probability:g}")
        if self.to_step is not None and self.to_step <= self.from_step:
            raise InputError(
                f"to_step: a fault ends as this step begins, so it must come after from_step "
                f"({self.from_step}), found {self.to_step}"
            )
        self._check_keys_of_kind()
        return self

    def _check_keys_of_kind(self) -> None:
        kind = self.kind
        if kind in _PROCESS_KINDS:
            if self.link is not None:
                raise InputError(f"link: a {kind} strikes a process, not a link")
            if self.process is None:
                raise InputError(f"the key 'process' is missing: a {kind} needs one")
        elif self.process is not None:
            raise InputError(f"process: a {kind} strikes messages; name a link instead")
        if self.one_way and self.link is None:
            raise InputError("one_way: it needs a link, given as [sender, receiver]")
        if kind == "delay" and not self.seconds:
            raise InputError("seconds: a delay needs the longest wait, above 0")
        if kind != "delay" and self.seconds:
            raise InputError(
                f"seconds: it is for a delay; for_seconds says how long a {kind} lasts"
            )


class _FaultFile(Table):
    format: Whole = FORMAT
    faults: Any = ()


def load_faults(
    path: StrPath,
    network: Network,
    lock_step: bool,
    phases: Mapping[FaultPhase, float] | None = None,
    sites: Collection[str] = (),
) -> tuple[Fault, ...]:
    """Read a fault file, in TOML or JSON, and check it against the network and the kind of run.

    `phases` gives the most steps of each phase that will take place. A fault that can never
    strike gets a warning, since a test with it would pass and have tested nothing.
    """

    def fault(entry: object) -> Fault:
        spec = _FaultSpec.read(entry)
        if spec.link is not None:
            with at("link"):
                spec.link = _link(spec.link, network)
        if spec.process is not None:
            with at("process"):
                spec.process = values.one_of(
                    spec.process, [*network.agents, *sites, COORDINATOR], "process"
                )
        _require_reachable_end(spec, lock_step)
        if reason := _why_idle(
            spec, network, phases or dict.fromkeys(get_args(FaultPhase), math.inf)
        ):
            doubt(f"this {spec.kind} can never strike: {reason}")
        return Fault(**dict(spec))

    document = read_document(path)
    with at(str(path)):
        require_format(document, FORMAT)
        entries = values.as_list(_FaultFile.read(document).faults)
        require_at_most(len(entries), MAX_FAULTS, "faults")
        if not entries:
            doubt("it lists no fault")
        return tuple(each(entries, fault, "fault"))


def doubt_late_faults(faults: Iterable[Fault], iterations: int) -> None:
    """Warn of the faults that synthesis never reached. Its length is known only afterwards."""
    for number, fault in enumerate(faults, 1):
        if fault.phase == "synthesis" and fault.from_step > iterations:
            doubt(
                f"fault {number}: this {fault.kind} never struck: from_step is {fault.from_step}, "
                f"and synthesis ended after {counted(iterations, 'iteration')}"
            )


def _why_idle(
    fault: _FaultSpec, network: Network, phases: Mapping[FaultPhase, float]
) -> str | None:
    if fault.phase not in phases:
        return f'its phase is "{fault.phase}", which does not take place here'
    if fault.from_step >= phases[fault.phase]:
        return f"from_step is {fault.from_step}, and the last step is {phases[fault.phase] - 1:g}"
    if fault.probability == 0:
        return "its probability is 0"
    if fault.process is None and fault.link is None and not network.edges:
        return f'a lone agent has no link but to the plant; name that: link = [AGENT, "{PLANT}"]'
    if fault.phase == "synthesis" and PLANT in (fault.link or ()):
        return "the plant has no part in synthesis"
    return None


def _link(link: tuple[str, str], network: Network) -> tuple[str, str]:
    first, second = (values.one_of(end, [*network.agents, PLANT], "agent") for end in link)
    if first == second:
        raise InputError(f"both ends are {shown(first)}")
    if PLANT not in (first, second) and second not in (near := network.agents[first].neighbours):
        raise InputError(
            f"{shown(first)} and {shown(second)} are not neighbours; "
            f"{shown(first)} talks to {listed([*near, PLANT])}"
        )
    return first, second


def _require_reachable_end(fault: _FaultSpec, lock_step: bool) -> None:
    """Refuse a fault that stops the very steps that it counts to its end."""
    if fault.kind in _PROCESS_KINDS:
        stops_steps = fault.process != COORDINATOR and fault.probability > 0
    else:
        stops_steps = fault.kind in ("cut", "drop", "corrupt") and fault.probability == 1
    in_synthesis = fault.phase == "synthesis"
    ends_by_step = fault.to_step is not None and fault.for_seconds is None
    if stops_steps and ends_by_step and (lock_step or in_synthesis):
        work = "synthesis" if in_synthesis else "a lock-step run"
        other = "" if in_synthesis else ", or run in real time with --period"
        raise InputError(
            f"to_step: this {fault.kind} stops {work}, so step {fault.to_step} never comes; "
            f"end it with for_seconds{other}"
        )

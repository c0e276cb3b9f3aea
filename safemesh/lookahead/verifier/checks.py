"""What a look-ahead certificate must prove: its form, and each region's terminal box."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from safemesh.certificate.failure import Failure
from safemesh.lookahead.part import MAX_STEPS, Part
from safemesh.lookahead.verifier import transition
from safemesh.lookahead.verifier.system import System
from safemesh.lookahead.verifier.terminal import margins
from safemesh.model import AgentModel, Array


def check_certificate(
    models: Mapping[str, AgentModel], dt: float | None, is_lossy: bool, parts: Mapping[str, Part]
) -> list[Failure]:
    """Every claim that fails. With `dt` the models are continuous."""
    if strangers := sorted(models.keys() ^ parts.keys()):
        return [Failure(name, "form", "its part or its model is missing") for name in strangers]
    failures = [
        Failure(name, "form", fault)
        for name in models
        for fault in _faults_of_form(name, models, is_lossy, parts)
    ]
    if failures:
        return failures
    together: dict[object, list[str]] = {}
    for name in models:
        together.setdefault(parts[name].terminal, []).append(name)
    return [one for owners in together.values() for one in check_region(models, dt, parts, owners)]


def check_agent(
    models: Mapping[str, AgentModel],
    dt: float | None,
    is_lossy: bool,
    parts: Mapping[str, Part],
    name: str,
) -> list[Failure]:
    """One agent's claims, given that the others keep theirs."""
    faults = [Failure(name, "form", one) for one in _faults_of_form(name, models, is_lossy, parts)]
    return faults or check_region(models, dt, parts, [name])


def check_region(
    models: Mapping[str, AgentModel],
    dt: float | None,
    parts: Mapping[str, Part],
    owners: Sequence[str],
) -> list[Failure]:
    """The limits of some agents whose parts are well formed and have one terminal box."""
    try:
        with np.errstate(all="raise", under="ignore"):
            system = System(models, parts, owners, dt or 1.0)
            step = transition.continuous(system) if dt else transition.discrete(system)
            claims = list(margins(system, step, parts[owners[0]].settling))
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
        return [Failure(owners[0], "terminal box", f"its sums bound nothing: {error}")]
    return [
        Failure(owner or owners[0], "terminal box", f"it is not shown that {claim}", float(margin))
        for owner, claim, margin in claims
        if not margin > 0
    ]


def _faults_of_form(
    name: str, models: Mapping[str, AgentModel], is_lossy: bool, parts: Mapping[str, Part]
) -> Iterator[str]:
    model, part = models[name], parts[name]
    n, m = len(model.states), len(model.inputs)
    for key, count in (("promise", n), ("noise", n), ("input_error", m), ("scale", n + m)):
        values = getattr(part, key)
        finite = np.isfinite(values) | (key == "promise")
        if values.shape != (count,) or not (finite & (values > 0)).all():
            yield f"{key} must be {count} positive numbers"
            return
    if not (1 <= part.horizon <= MAX_STEPS and 1 <= part.settling <= MAX_STEPS):
        yield f"horizon and settling must be from 1 to {MAX_STEPS}"
    # Absolute units cost each reading and each input its last digit.
    noise = 0 if model.noise is None else np.abs(model.noise).max(axis=1)
    if (part.noise < noise + 2.0**-52 * np.abs(model.operating_state)).any():
        yield "noise is less than the network's noise_bounds and rounding"
    error = 0 if model.input_error is None else np.abs(model.input_error).max(axis=1)
    if (part.input_error < error + 2.0**-52 * np.abs(model.operating_input)).any():
        yield "input_error is less than the network's input_error_bounds and rounding"
    if part.radius != next(iter(parts.values())).radius:
        yield "its radius is not the first agent's"
    region = _within(name, models, part.radius)
    if region != set(part.region):
        yield "terminal_box must have one entry for each agent within the radius"
        return
    if not (part.F.keys() <= {name} or (part.radius is None and not is_lossy)):
        yield "F may use another agent's state only with reliable links and the whole graph"
    for other in region | part.F.keys():
        if other not in region:
            yield f"F has a block for {other}, which is not in its region"
            continue
        size = len(models[other].states) + models[other].memory * len(models[other].inputs)
        if not _is_finite(part.terminal_box[other], (size,)) or part.terminal_box[other].min() <= 0:
            yield f"terminal_box.{other} must be {size} positive numbers"
        if other in part.F and not _is_finite(part.F[other], (m, size)):
            yield f"F.{other} must be a {m} x {size} matrix of finite numbers"
    for other in _named_by_limits(model) - region:
        yield f"its limits name {other}, which is not in its region"
    for reader in model.neighbours if part.radius is not None else ():
        coupling = models[reader].A[:, :, models[reader].blocks[name]]
        if np.isinf(part.promise[coupling.any(axis=(0, 1))]).any():
            yield f"it promises no bound on a state that {reader} depends on"


def _is_finite(values: Array, shape: tuple[int, ...]) -> bool:
    return values.shape == shape and bool(np.isfinite(values).all())


def _within(name: str, models: Mapping[str, AgentModel], radius: int | None) -> set[str]:
    if radius is None:
        return set(models)
    found = {name}
    for _ in range(min(radius, len(models))):
        found |= {other for one in found for other in models[one].neighbours}
    return found


def _named_by_limits(model: AgentModel) -> set[str]:
    layouts = (model.operating_states, model.operating_inputs)
    owners = np.array([name for layout in layouts for name in layout for _ in layout[name]], object)
    used = (
        np.flatnonzero(one.H.any(axis=0)) for one in (model.state_limits, model.mixed_limits) if one
    )
    return {name for columns in used for name in owners[columns]}

"""The whole fleet's filter in one process."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safemesh.ellipsoids.filters.layout import Layout
from safemesh.ellipsoids.filters.verdict import ExplicitRule
from safemesh.ellipsoids.filters.workspace import ExplicitWorkspace, LocalWorkspace, Workspace
from safemesh.errors import InputError
from safemesh.filters.choice import ACCEPT_LEVEL, OUTSIDE, RANKED_REASONS, Indices
from safemesh.filters.inputs import real_array, usable_input
from safemesh.filters.suitability import default_filter, require_suitable
from safemesh.model import Array
from safemesh.options import Intervention, Reason, require_choice

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.ellipsoids.implicit.filter import ImplicitFilter

_Kind = Literal["explicit", "implicit", "local"]
_WORDS = np.array(RANKED_REASONS)
_WORKSPACES_KEPT = 4
_LEAST_PIECE = 32
_ENTRIES_AT_ONCE = 200_000
"""A batch is cut into pieces whose largest array is about this long, to stay in the cache."""


@dataclass(eq=False, slots=True)
class Decision:
    """What the filter made of one proposal.

    Attributes
    ----------
    applied
        The input to apply: flat, in the agents' order and absolute units.
    reason
        One word for the fleet. It is the first of outside, invalid, backup, blended, clipped and
        accepted that any agent has.
    reasons
        Each agent's own, in the agents' order.
    set
        The index of the certificate's set that holds the next state, or None.
    """

    applied: Array
    reason: Reason
    reasons: tuple[Reason, ...]
    set: int | None


@dataclass(eq=False, slots=True)
class BatchDecision:
    """The fields of `Decision` as arrays, with one row for each state. In `set`, -1 is None."""

    applied: Array
    reason: NDArray[np.str_]
    reasons: NDArray[np.str_]
    set: Indices


class SafetyFilter:
    """Passes a learner's input on if it is safe, and a safe one otherwise.

    It makes the decisions that a fleet makes with exact consensus and no lost message. The explicit
    filter accepts u if, for some set j ::

        Σ_i max over δ and w of ‖A_i(δ) x_N + B_i(δ) u_i + G_i(δ) w‖²_{P_ij} < 1

    Parameters
    ----------
    certificate
        From `synthesize` or `load_certificate`.
    filter
        "explicit" or "implicit" for a union, and "local" for a product. The default is explicit
        or local, whichever suits the certificate.
    intervention
        For the explicit filter: "switch" to the backup, or "blend" toward it as far as needed.
    margin
        For the explicit and the local filter: an input passes only if its worst next level stays
        this far below 1. The backup and the safe set do not change.
    """

    def __init__(
        self,
        certificate: Certificate,
        filter: _Kind | None = None,
        intervention: Intervention = "switch",
        *,
        margin: float = 0.0,
    ) -> None:
        from safemesh.certificate.certificate import Certificate

        if not isinstance(certificate, Certificate):
            raise InputError(
                "SafetyFilter needs a certificate, from safemesh.synthesize or "
                f"safemesh.load_certificate, not a {type(certificate).__name__}"
            )
        kind = default_filter(certificate.shape) if filter is None else filter
        require_choice("filter", kind, _Kind)
        require_suitable(certificate.shape, certificate.links, kind, intervention)
        if not (isinstance(margin, int | float) and 0 <= margin < 1):
            raise InputError(f"margin must be a number from 0 up to 1, not {margin!r}")
        if margin and kind == "implicit":
            raise InputError("the implicit filter takes no margin")
        self._network = certificate.network
        self._states = len(self._network.operating_state)
        self._inputs = len(self._network.operating_input)
        self._is_local = kind == "local"
        layout = Layout(certificate)
        entries = max(group.B[0].size for group in layout.groups)
        self._new_workspace: Callable[[int], Workspace]
        if self._is_local:
            radius = math.sqrt(max(0, ACCEPT_LEVEL - margin))
            self._new_workspace = partial(LocalWorkspace, layout, radius)
        else:
            rule = ExplicitRule(len(certificate.sets), certificate.links, intervention, margin)
            self._new_workspace = partial(ExplicitWorkspace, layout, rule)
            entries *= rule.options - 1
        self._piece = max(_LEAST_PIECE, _ENTRIES_AT_ONCE // entries)
        # A call takes its workspace out while it works, so that threads never share one.
        self._idle: dict[int, Workspace] = {}
        self._implicit: ImplicitFilter | None = None
        if kind == "implicit":
            from safemesh.ellipsoids.implicit import (
                filter as implicit,  # only now: it loads a solver
            )

            self._implicit = implicit.ImplicitFilter(certificate)

    @np.errstate(all="ignore")
    def filter(self, state: ArrayLike, proposed: object) -> Decision:
        """Decide on one proposal. Both are flat, in the agents' order and absolute units.

        No proposal raises an error: an agent with no finite input gets the backup, as "invalid".
        A state that is not finite, or has the wrong shape, is an `InputError`.
        """
        x = self._read_states(state, 1)
        u = self._read_proposals(proposed, (self._inputs,))
        workspace = self._load(x[:, None], u[:, None])
        if self._implicit is not None:
            self._idle[1] = workspace
            return self._filter_implicitly(self._implicit, x, u)
        applied, codes, index = workspace.decide()
        ranks = codes.tobytes()
        self._idle[1] = workspace
        reason, reasons = _in_words(ranks)
        return Decision(
            applied.ravel(), reason, reasons, None if reason == "outside" else int(index)
        )

    @np.errstate(all="ignore")
    def filter_batch(self, states: ArrayLike, proposed: object) -> BatchDecision:
        """`filter` for each row of `states` and `proposed`, as for copies of one plant."""
        if self._implicit is not None:
            raise InputError(
                "the implicit filter remembers one plant's set from step to step, so it takes no "
                "batch; use one SafetyFilter for each plant, or the explicit filter"
            )
        x = self._read_states(states, 2)
        u = self._read_proposals(proposed, (len(x), self._inputs))
        applied, sets = np.empty(u.shape), np.empty(len(x), dtype=np.intp)
        codes = np.empty((len(x), len(self._network.agents)), dtype=np.int8)
        pieces = math.ceil(len(x) / self._piece)
        for piece in range(pieces):
            # Pieces have one size, so the last may overlap the one before it.
            size = math.ceil(len(x) / pieces)
            start = min(piece * size, len(x) - size)
            rows = slice(start, start + size)
            workspace = self._load(x[rows].T, u[rows].T)
            applied.T[:, rows], codes.T[:, rows], sets[rows] = workspace.decide()
            self._idle[size] = workspace
        highest = codes.max(axis=1)
        sets[highest == OUTSIDE] = -1
        return BatchDecision(applied, _WORDS.take(highest), _WORDS.take(codes), sets)

    @np.errstate(all="ignore")
    def level(self, state: ArrayLike) -> float:
        """At most 1 in the safe set: min_j Σ_i x_i'P_ij x_i, or in a product max_i x_i'P_i x_i."""
        workspace = self._load(self._read_states(state, 1)[:, None], 0.0)
        terms = workspace.levels()
        self._idle[1] = workspace
        return float(terms.max() if self._is_local else terms.sum(axis=1).min())

    def contains(self, state: ArrayLike) -> bool:
        """Whether the state is in the certificate's safe set, where the guarantee starts."""
        return self.level(state) <= 1

    def reset(self) -> None:
        """Call this when the plant starts anew. Only the implicit filter has a past to forget."""
        if self._implicit is not None:
            self._implicit.reset()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_idle": {}}

    def _load(self, x: Array, u: Array | float) -> Workspace:
        """A workspace that holds these columns. The caller puts it back in `_idle`."""
        workspace = self._idle.pop(x.shape[1], None)
        if workspace is None:
            if len(self._idle) >= _WORKSPACES_KEPT:
                self._idle.clear()
            workspace = self._new_workspace(x.shape[1])
        if not workspace.load(x, u):
            entry, _ = np.argwhere(~np.isfinite(x))[0]
            raise InputError(f"the state must be finite, and {self._describe(entry)} is not")
        return workspace

    def _filter_implicitly(self, implicit: ImplicitFilter, x: Array, u: Array) -> Decision:
        proposals = [
            usable_input(model, u[self._network.input_slices[name]])
            for name, model in self._network.agents.items()
        ]
        choices = implicit.choose(x, proposals)
        reasons = tuple(choice.reason for choice in choices)
        applied = np.concatenate([choice.applied for choice in choices])
        return Decision(applied, max(reasons, key=RANKED_REASONS.index), reasons, choices[0].set)

    def _describe(self, entry: int) -> str:
        agents = self._network.agents
        agent, state = [(name, state) for name in agents for state in agents[name].states][entry]
        return f"entry {entry} ({state!r} of agent {agent!r})"

    def _read_states(self, states: ArrayLike, dimensions: int) -> Array:
        x, size = real_array(states), self._states
        if x is None:
            raise InputError("the state must be an array of real numbers")
        if x.ndim != dimensions or x.shape[-1] != size:
            expected = f"({size},)" if dimensions == 1 else f"(batch, {size})"
            raise InputError(
                f"the state must have shape {expected}, flat in the agents' order, not {x.shape}"
            )
        return x

    def _read_proposals(self, proposed: object, shape: tuple[int, ...]) -> Array:
        """The proposals, or NaN throughout if they are not real numbers of this shape."""
        u = real_array(proposed)
        if u is not None and u.shape == shape:
            return u
        if u is not None and (u.shape, shape) == ((), (1,)):
            return u[None]
        return np.full(shape, np.nan)


@lru_cache(maxsize=64)
def _in_words(ranks: bytes) -> tuple[Reason, tuple[Reason, ...]]:
    return RANKED_REASONS[max(ranks)], tuple([RANKED_REASONS[rank] for rank in ranks])

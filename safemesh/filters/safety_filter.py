"""The whole fleet's filter in one process."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safemesh.errors import InputError
from safemesh.filters.backup import HUGE, tame
from safemesh.filters.choice import ACCEPT_LEVEL, OUTSIDE, RANKED_REASONS, Indices
from safemesh.filters.explicit import ExplicitRule
from safemesh.filters.inputs import real_array, usable_input
from safemesh.filters.layout import Layout
from safemesh.filters.local import LocalRule
from safemesh.filters.suitability import default_filter, require_suitable
from safemesh.model import Array
from safemesh.options import Intervention, Reason, require_choice

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.filters.implicit import ImplicitFilter

_Kind = Literal["explicit", "implicit", "local"]
_WORDS = np.array(RANKED_REASONS)
_ENDS = np.array([[1.0], [0.0]])
_LEAST_PIECE = 32
_ENTRIES_AT_ONCE = 2**17
"""A batch is cut into pieces whose largest array is about this long, to stay in the cache."""


@dataclass(frozen=True, eq=False, slots=True)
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


@dataclass(frozen=True, eq=False, slots=True)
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
        self._origin = np.concatenate([self._network.operating_state, np.zeros(self._inputs + 2)])[
            :, None
        ]
        self._layout = Layout(certificate)
        self._is_local = kind == "local"
        self._explicit = ExplicitRule(
            len(certificate.sets), certificate.links, intervention, margin
        )
        radius = math.sqrt(max(0, ACCEPT_LEVEL - margin))
        self._local = [LocalRule(group, radius) for group in self._layout.groups if self._is_local]
        self._implicit: ImplicitFilter | None = None
        if kind == "implicit":
            from safemesh.filters import implicit  # only now: it loads a solver

            self._implicit = implicit.ImplicitFilter(certificate)
        largest = max(group.B[0].size for group in self._layout.groups)
        self._piece = max(
            _LEAST_PIECE, _ENTRIES_AT_ONCE // (largest * (self._explicit.options - 1))
        )

    @np.errstate(all="ignore")
    def filter(self, state: ArrayLike, proposed: object) -> Decision:
        """Decide on one proposal. Both are flat, in the agents' order and absolute units.

        No proposal raises an error: an agent with no finite input gets the backup, as "invalid".
        A state that is not finite, or has the wrong shape, is an `InputError`.
        """
        x = self._read_states(state, 1)
        u = self._read_proposals(proposed, (self._inputs,))
        if self._implicit is not None:
            return self._filter_implicitly(self._implicit, x, u)
        applied, codes, index = self._decide(x[:, None], u[:, None])
        ranks = codes.ravel().tolist()
        highest = max(ranks)
        return Decision(
            applied.ravel(),
            RANKED_REASONS[highest],
            tuple(map(RANKED_REASONS.__getitem__, ranks)),
            None if highest == OUTSIDE else int(index),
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
        codes = np.empty((len(x), len(self._network.agents)), dtype=np.intp)
        for start in range(0, len(x), self._piece):
            rows = slice(start, start + self._piece)
            applied.T[:, rows], codes.T[:, rows], sets[rows] = self._decide(x[rows].T, u[rows].T)
        highest = codes.max(axis=1)
        sets[highest == OUTSIDE] = -1
        return BatchDecision(applied, _WORDS.take(highest), _WORDS.take(codes), sets)

    @np.errstate(all="ignore")
    def level(self, state: ArrayLike) -> float:
        """At most 1 in the safe set: min_j Σ_i x_i'P_ij x_i, or in a product max_i x_i'P_i x_i."""
        x = self._read_states(state, 1)[:, None]
        column, _ = self._column(x, np.zeros((self._inputs, 1)))
        terms = np.concatenate(
            [
                group.now_and_next(column[states], group.centre)[0]
                for group, states in zip(self._layout.groups, self._layout.states, strict=True)
            ],
            axis=1,
        )
        return float(terms.max() if self._is_local else terms.sum(axis=1).min())

    def contains(self, state: ArrayLike) -> bool:
        """Whether the state is in the certificate's safe set, where the guarantee starts."""
        return self.level(state) <= 1

    def reset(self) -> None:
        """Call this when the plant starts anew. Only the implicit filter has a past to forget."""
        if self._implicit is not None:
            self._implicit.reset()

    def _decide(self, x: Array, u: Array) -> tuple[Array, Indices, int | Indices]:
        """The inputs, reasons and sets for states and proposals that stand in columns."""
        column, is_finite = self._column(x, u)
        layout, rule = self._layout, self._explicit
        choices, offers = [], []
        for number, group in enumerate(layout.groups):
            z = column.take(layout.states[number], 0)
            screened = group.screen(column.take(layout.inputs[number], 0), is_finite)
            if self._is_local:
                choices.append(self._local[number].choose(z, screened))
            else:
                offers.append(rule.offer(group, z, screened))
        if self._is_local:
            return *layout.collect(choices), 0
        sums = np.add.reduce(offers[0].terms, 2)
        for offer in offers[1:]:
            sums += np.add.reduce(offer.terms, 2)
        verdict = rule.judge(sums) if x.shape[1] == 1 else rule.judge_batch(sums)
        for number, group in enumerate(layout.groups):
            choices.append(rule.settle(group, offers[number], verdict))
        return *layout.collect(choices), verdict.set

    def _filter_implicitly(self, implicit: ImplicitFilter, x: Array, u: Array) -> Decision:
        self._column(x[:, None], u[:, None])  # refuses a state that is not finite
        proposals = [
            usable_input(model, u[self._network.input_slices[name]])
            for name, model in self._network.agents.items()
        ]
        choices = implicit.choose(x, proposals)
        reasons = tuple(choice.reason for choice in choices)
        applied = np.concatenate([choice.applied for choice in choices])
        return Decision(applied, max(reasons, key=RANKED_REASONS.index), reasons, choices[0].set)

    def _column(self, x: Array, u: Array) -> tuple[Array, bool]:
        """The layout's column, with the state in deviations, and whether u is surely finite."""
        ends = _ENDS if x.shape[1] == 1 else _ENDS.repeat(x.shape[1], axis=1)
        column = np.subtract(np.concatenate([x, u, ends]), self._origin, order="C")
        if np.vdot(column, column) < HUGE**2:
            return column, True
        if not np.isfinite(x).all():
            entry, _ = np.argwhere(~np.isfinite(x))[0]
            raise InputError(f"the state must be finite, and {self._describe(entry)} is not")
        column[: len(x)] = tame(column[: len(x)])
        return column, False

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

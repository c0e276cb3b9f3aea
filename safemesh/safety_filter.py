"""The whole fleet's filter in one process."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safemesh.certificate.certificate import Certificate
from safemesh.errors import InputError
from safemesh.filters.choice import OUTSIDE, RANKED_REASONS, Indices
from safemesh.filters.inputs import real_array
from safemesh.kinds import NO_FILTER, suitable_filter
from safemesh.model import Array
from safemesh.options import FilterKind, Intervention, Reason, require_choice
from safemesh.plant.watch import Watch

_WORDS = np.array(RANKED_REASONS)


@dataclass(eq=False, slots=True)
class Decision:
    """What the filter made of one proposal.

    Attributes
    ----------
    applied
        The input to apply, of shape (m,): flat, in the agents' order and absolute units.
    reason
        One word for the fleet. It is the first of outside, invalid, backup, blended, clipped and
        accepted that any agent has.
    reasons
        Each agent's own, in the agents' order.
    set
        The index of the certificate's set that holds the next state, or None.

    Examples
    --------
    >>> decision = safemesh.SafetyFilter(certificate).filter([0, 0], [0.1, 0.1])
    >>> decision.applied, decision.reasons
    (array([0.1, 0.1]), ('accepted', 'accepted'))
    """

    applied: Array
    reason: Reason
    reasons: tuple[Reason, ...]
    set: int | None


@dataclass(eq=False, slots=True)
class BatchDecision:
    """The fields of `Decision` as arrays, with one row for each of k states.

    Attributes
    ----------
    applied
        Of shape (k, m), in absolute units.
    reason, reasons
        Of shapes (k,) and (k, agents).
    set
        Of shape (k,), with -1 for None.

    Examples
    --------
    >>> safemesh.SafetyFilter(certificate).filter_batch(np.zeros((8, 2)), np.zeros((8, 2))).set
    array([0, 0, 0, 0, 0, 0, 0, 0])
    """

    applied: Array
    reason: NDArray[np.str_]
    reasons: NDArray[np.str_]
    set: Indices


class SafetyFilter:
    """Passes a learner's input on if it is safe, and a safe one otherwise.

    It makes the decisions that a fleet makes with exact consensus and no lost message. States have
    n entries and inputs m: flat, in the agents' order and absolute units. Threads may share an
    explicit or a local filter, unless the network has a delay.

    Parameters
    ----------
    certificate
        From `synthesize` or `load_certificate`.
    filter
        By default the one that suits the certificate: "lookahead", "explicit" for a union, or
        "local" for a product. A union also takes "implicit".
    intervention
        For the explicit filter: "switch" to the backup, or "blend" toward it as far as
        needed.
    margin
        From 0 up to 1. An input passes only if its worst next level stays this far below 1.
        The backup and the safe set do not change. Not for the implicit filter.

    Raises
    ------
    InputError
        If an option does not suit the certificate.

    Examples
    --------
    >>> guard = safemesh.SafetyFilter(certificate)
    >>> decision = guard.filter([0.5, 0], [1, 0])  # the whole input would take x1 to 1.5
    >>> decision.reason, decision.applied[0].round(2).item()
    ('blended', 0.5)
    """

    def __init__(
        self,
        certificate: Certificate,
        filter: FilterKind | None = None,
        intervention: Intervention = "switch",
        *,
        margin: float = 0.0,
    ) -> None:
        if not isinstance(certificate, Certificate):
            raise InputError(
                "SafetyFilter needs a certificate, from safemesh.synthesize or "
                f"safemesh.load_certificate, not a {type(certificate).__name__}"
            )
        if filter == NO_FILTER:
            names = ", ".join(one.name for one in certificate.kind.filters)
            raise InputError(f"filter must be one of {names}, not {filter!r}")
        require_choice("intervention", intervention, Intervention)
        chosen = suitable_filter(certificate.shape, certificate.links, filter, intervention)
        if not (isinstance(margin, int | float) and 0 <= margin < 1):
            raise InputError(f"margin must be a number from 0 up to 1, not {margin!r}")
        if margin and chosen.finds_sets:
            raise InputError(f"the {chosen.name} filter takes no margin")
        self._certificate, self._network = certificate, certificate.network
        self._states = len(self._network.operating_state)
        self._inputs = len(self._network.operating_input)
        method = certificate.kind.method
        self._filter = method.network_filter(certificate, chosen.name, intervention, margin)
        self._watch = Watch(self._network, self._filter.forget)

    @np.errstate(all="ignore")
    def filter(
        self, state: ArrayLike, proposed: object, previous: ArrayLike | None = None
    ) -> Decision:
        """Decide on one proposal. Calls count as consecutive steps of one plant, until `reset`.

        Parameters
        ----------
        state
            As measured, of shape (n,). One outside the safe set is no error: it gets a best
            effort, and the reason "outside".
        proposed
            Of shape (m,). No proposal raises an error: an agent with no finite input gets the
            backup, as "invalid".
        previous
            The input commanded before, or rows of them with the newest first, for a delay or a
            rate limit. By default it is what this filter gave. After any other, a look-ahead
            guarantee has to start anew.

        Returns
        -------
        Decision
            The input to apply, and why.

        Raises
        ------
        InputError
            If `state` or `previous` is not finite, or has the wrong shape.

        Warns
        -----
        SafetyWarning
            Once, if the state is outside, or has moved as the model does not allow. After such a
            move the guarantee has to start anew. Unrelated states give no warning of a move.

        Examples
        --------
        >>> safemesh.SafetyFilter(certificate).filter([0, 0], [np.nan, 0]).reason
        'invalid'
        """
        x, u = self._read_states(state, 1), self._read_proposals(proposed, (self._inputs,))
        before = self._read_previous(previous, ())
        self._watch.see(x, before)
        applied, codes, sets = self._filter.decide(x, u, before)
        ranks, index = codes[0].tolist(), int(sets[0])
        highest, reasons = max(ranks), tuple([RANKED_REASONS[rank] for rank in ranks])
        self._watch.commit(x, applied[0], highest == OUTSIDE)
        has_set = index >= 0 and highest != OUTSIDE
        return Decision(applied[0], RANKED_REASONS[highest], reasons, index if has_set else None)

    @np.errstate(all="ignore")
    def filter_batch(
        self, states: ArrayLike, proposed: object, previous: ArrayLike | None = None
    ) -> BatchDecision:
        """`filter` for each row, as for k copies of one plant. Not for the implicit filter.

        Parameters
        ----------
        states, proposed
            Of shapes (k, n) and (k, m).
        previous
            Of shape (k, m) or (k, steps, m), newest first. A batch has no past of its own.

        Returns
        -------
        BatchDecision
            One row for each copy.

        Raises
        ------
        InputError
            As for `filter`.

        Examples
        --------
        >>> guard = safemesh.SafetyFilter(certificate)
        >>> guard.filter_batch([[0, 0], [0.5, 0]], [[0.1, 0], [1, 0]]).reason.tolist()
        ['accepted', 'blended']
        """
        x = self._read_states(states, 2)
        u = self._read_proposals(proposed, (len(x), self._inputs))
        before = self._read_previous(previous, (len(x),))
        applied, codes, sets = self._filter.decide_batch(x, u, before)
        highest = codes.max(axis=1)
        sets = np.where(highest == OUTSIDE, -1, sets)
        return BatchDecision(applied, _WORDS.take(highest), _WORDS.take(codes), sets)

    @np.errstate(all="ignore")
    def level(self, state: ArrayLike) -> float:
        """How much of the safe set a state uses.

        For a union it is min_j Σ_i x_i'P_ij x_i, and for a product max_i x_i'P_i x_i. With a
        delay, the inputs that this filter gave and that are still on their way count too.

        Parameters
        ----------
        state
            Of shape (n,), in absolute units.

        Returns
        -------
        float
            At most 1 in the safe set.

        Raises
        ------
        InputError
            If it is not finite, or has the wrong shape.

        Examples
        --------
        >>> guard = safemesh.SafetyFilter(certificate)
        >>> guard.level([0.2, 0]) < guard.level([0.5, 0]) < 1
        True
        """
        return self._filter.level(self._certificate.geometry, self._read_states(state, 1))

    def contains(self, state: ArrayLike) -> bool:
        """Whether the state is in the certificate's safe set, where the guarantee starts.

        Parameters
        ----------
        state
            Of shape (n,), in absolute units.

        Returns
        -------
        bool
            Check it before you start.

        Raises
        ------
        InputError
            If it is not finite, or has the wrong shape.

        Examples
        --------
        >>> safemesh.SafetyFilter(certificate).contains([2, 0])
        False
        """
        return self.level(state) <= 1

    def reset(self) -> None:
        """Call this when the plant starts anew, so that a filter with a memory forgets.

        Examples
        --------
        >>> guard = safemesh.SafetyFilter(certificate)
        >>> for start in ([0.5, 0], [-0.5, 0]):
        ...     guard.reset()
        ...     decision = guard.filter(start, [0, 0])
        """
        self._filter.reset()
        self._watch.reset()

    def _read_states(self, states: ArrayLike, dimensions: int) -> Array:
        x, size = real_array(states), self._states
        if x is None:
            raise InputError("the state must be an array of real numbers")
        if x.shape[dimensions - 1 :] == (size, 1):
            x = x[..., 0]
        if x.ndim != dimensions or x.shape[-1] != size:
            expected = f"({size},)" if dimensions == 1 else f"(batch, {size})"
            raise InputError(
                f"the state must have shape {expected}, flat in the agents' order, not {x.shape}"
            )
        if not np.isfinite(x).all():
            entry, agents = np.argwhere(~np.isfinite(x))[0, -1], self._network.agents
            agent, state = [(name, one) for name in agents for one in agents[name].states][entry]
            raise InputError(
                f"the state must be finite, and entry {entry} ({state!r} of agent {agent!r}) is not"
            )
        return x

    def _read_proposals(self, proposed: object, shape: tuple[int, ...]) -> Array:
        """The proposals, or NaN throughout if they are not real numbers of this shape."""
        u, shapes = real_array(proposed), (shape, (*shape, 1), (1, *shape))
        if u is not None and (u.shape in shapes or (u.shape, shape) == ((), (1,))):
            return u.reshape(shape)
        return np.full(shape, np.nan)

    def _read_previous(self, previous: ArrayLike | None, batch: tuple[int, ...]) -> Array | None:
        if previous is None:
            return None
        u, one = real_array(previous), (*batch, self._inputs)
        if u is not None and u.shape in (one, (*one, 1)):
            u = u.reshape(*batch, 1, self._inputs)
        is_shaped = u is not None and u.ndim > 1 and (*u.shape[:-2], u.shape[-1]) == one
        if u is None or not is_shaped or not np.isfinite(u).all():
            raise InputError(
                f"previous must be {self._inputs} finite inputs for each plant, or rows of them "
                "with the newest first"
            )
        return u

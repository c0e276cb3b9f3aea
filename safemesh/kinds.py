"""The kinds of set and their filters: the one place that lists them.

A row holds the facts that options are checked against, so the command line reads it without
numpy. All the mathematics is behind `SetKind.method`, whose type is in `safemesh.interfaces`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Literal

from safemesh.errors import InputError

if TYPE_CHECKING:
    from safemesh.interfaces import Method

Links = Literal["reliable", "lossy"]

NO_FILTER = "none"


@dataclass(frozen=True)
class Filter:
    """One way to filter with a kind of set.

    Attributes
    ----------
    votes
        The fleet takes or refuses its inputs together, so `intervention`, `consensus` and the
        number of sets apply.
    finds_sets
        It looks for new sets as it goes. So it may safely leave the certificate's, needs every
        message, takes no margin and no batch, and must be told when the plant starts anew.
    """

    name: str
    votes: bool = False
    finds_sets: bool = False


@dataclass(frozen=True)
class SetKind:
    """One kind of safe set. A certificate names its kind as its `shape`.

    Attributes
    ----------
    load
        Gives the kind's `Method`, when that is first needed.
    filters, links
        The first of each is the default. A kind with one kind of links always uses that.
    options
        Those of "sets", "solver", "horizon" and "radius" that its synthesis takes.
    has_many_sets
        If not, a certificate is always one set.
    covers
        The `Network.features` for which its proof holds.
    proviso
        Words for a refusal, if it covers a feature only in part. It is then no default for any.
    algorithm
        The name of its distributed synthesis.
    """

    name: str
    load: Callable[[], Method]
    filters: tuple[Filter, ...]
    links: tuple[Links, ...]
    options: tuple[str, ...] = ()
    has_many_sets: bool = False
    covers: frozenset[str] = frozenset()
    proviso: str = ""
    algorithm: str = "consensus"

    @cached_property
    def method(self) -> Method:
        return self.load()

    def require_covers(self, features: Collection[str]) -> None:
        """Refuse a network that says more than this kind can prove, and name a kind that can."""
        if missing := sorted(set(features) - self.covers):
            others = [kind.name for kind in KINDS.values() if kind.covers.issuperset(features)]
            advice = f"; use {synth_with('shape', others[0])}" if others else ", nor does any other"
            raise InputError(
                f"a {self.name} certificate does not cover this network's "
                f"{', '.join(missing)}{advice}"
                + (self.proviso if self.covers.intersection(features) else "")
            )


_WHOLE_STEPS = ". It covers a delay of whole steps only, not a range or a fraction of a step"

KINDS = {
    kind.name: kind
    for kind in (
        SetKind(
            "union",
            partial(resolve_name, "safemesh.ellipsoids.method:UNION"),
            filters=(Filter("explicit", votes=True), Filter("implicit", finds_sets=True)),
            links=("reliable", "lossy"),
            options=("sets", "solver"),
            has_many_sets=True,
            covers=frozenset({"delay"}),
            proviso=_WHOLE_STEPS,
            algorithm="ADMM",
        ),
        SetKind(
            "product",
            partial(resolve_name, "safemesh.ellipsoids.method:PRODUCT"),
            filters=(Filter("local"),),
            links=("lossy",),
            options=("sets", "solver"),
            covers=frozenset({"delay"}),
            proviso=_WHOLE_STEPS,
            algorithm="ADMM",
        ),
        SetKind(
            "lookahead",
            partial(resolve_name, "safemesh.lookahead.method:LOOKAHEAD"),
            filters=(Filter("lookahead"),),
            links=("lossy", "reliable"),
            options=("horizon", "radius"),
            covers=frozenset(
                (
                    "exact",
                    "noise_bounds",
                    "input_error_bounds",
                    "delay",
                    "input_rate_bounds",
                    "mixed constraints",
                )
            ),
        ),
    )
}


def kind_named(shape: object) -> SetKind:
    if not isinstance(shape, str) or shape not in KINDS:
        raise InputError(f"shape must be one of {', '.join(KINDS)}, not {shape!r}")
    return KINDS[shape]


def kind_covering(features: Collection[str]) -> SetKind:
    """The first kind that wholly covers these features, or else the first, which will refuse."""
    kinds = list(KINDS.values())
    whole = (kind for kind in kinds if not (features and kind.proviso))
    return next((kind for kind in whole if kind.covers.issuperset(features)), kinds[0])


def filter_names() -> list[str]:
    return [*(one.name for kind in KINDS.values() for one in kind.filters), NO_FILTER]


def filter_named(name: object) -> Filter:
    """The row of a filter. `NO_FILTER` has one too, with no trait."""
    if not isinstance(name, str) or name not in filter_names():
        raise InputError(f"filter must be one of {', '.join(filter_names())}, not {name!r}")
    rows = (one for kind in KINDS.values() for one in kind.filters if one.name == name)
    return next(rows, Filter(NO_FILTER))


def kind_with(filter: Filter) -> SetKind:
    return next(kind for kind in KINDS.values() if filter in kind.filters)


def suitable_filter(
    shape: str,
    links: Links,
    name: str | None,
    intervention: str = "switch",
    real_time: bool = False,
) -> Filter:
    """The filter of this name, or the kind's default, if such a certificate makes it safe."""
    kind = kind_named(shape)
    filter = kind.filters[0] if name is None else filter_named(name)
    if name == NO_FILTER:
        return filter
    if filter not in kind.filters:
        needed = kind_with(filter).name
        raise InputError(
            f"the {name} filter needs a {needed} certificate, and this one is a {shape}; use the "
            f"{kind.filters[0].name} filter, or make a {needed} with {synth_with('shape', needed)}"
        )
    if intervention == "blend" and not filter.votes:
        raise InputError(
            f"blending is for the explicit filter; the {filter.name} filter already applies the "
            "nearest safe input, so leave the intervention out"
        )
    if real_time and filter.finds_sets:
        raise InputError(
            f"the {name} filter assumes that every message arrives, so it cannot run in real "
            f"time; use the {kind.filters[0].name} filter, with a certificate from "
            + synth_with("links", "lossy")
        )
    if real_time and links != "lossy":
        raise InputError(
            "in real time a message can miss its deadline, and this certificate is for reliable "
            f"links; make a lossy one with {synth_with('links', 'lossy')}"
        )
    return filter


def synth_with(option: str, value: str) -> str:
    return (
        f"`safemesh synth NETWORK -o CERTIFICATE --{option} {value}` "
        f'(in Python, {option}="{value}")'
    )

"""Distances in the graph, from the models that an agent knows."""

from collections.abc import Mapping

from safemesh.lookahead.bounds.member import Member


def distances(centre: str, members: Mapping[str, Member], radius: int | None) -> dict[str, int]:
    """The hops to each agent within `radius`. Those at the rim need not be in `members`."""
    hops, ring = {centre: 0}, [centre]
    while ring and hops[ring[0]] != radius:
        found = {other for name in ring for other in members[name].model.neighbours}
        hops |= dict.fromkeys(next_ring := sorted(found - hops.keys()), hops[ring[0]] + 1)
        ring = next_ring
    return hops

"""The shortest paths along which samples spread through a region, and grants come back."""

from collections.abc import Mapping
from dataclasses import dataclass

from safemesh.lookahead.bounds.graph import distances
from safemesh.lookahead.bounds.member import Member


@dataclass(frozen=True)
class Round:
    """For each neighbour, whose samples go to it and whose come from it. Grants go back."""

    outward: Mapping[str, list[str]]
    inward: Mapping[str, list[str]]


def rounds(agent: str, members: Mapping[str, Member], radius: int) -> list[Round]:
    """In round k a sample goes from the agents k - 1 hops from its owner to those k hops from it.

    Both ends of a link work out the same lists, since the paths lie within both their regions.
    """
    own, found = distances(agent, members, radius), []
    neighbours = members[agent].model.neighbours if radius else ()
    near = {peer: distances(peer, members, radius - 1) for peer in neighbours}
    for k in range(1, radius + 1):
        ring, next_ring = ([name for name in sorted(own) if own[name] == d] for d in (k - 1, k))
        outward = {peer: [a for a in ring if near[peer].get(a, k) >= k] for peer in near}
        inward = {peer: [a for a in next_ring if near[peer].get(a) == k - 1] for peer in near}
        found.append(Round(*({p: v for p, v in way.items() if v} for way in (outward, inward))))
    return found

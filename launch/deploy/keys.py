"""A deployment's keys last, so that processes that run already still know the others."""

from collections.abc import Iterable, Mapping

from safemesh.protocol.transport.keys import KeyRing, make_key_rings


def renew_key_rings(
    peers: Mapping[str, Iterable[str]], kept: Mapping[str, KeyRing]
) -> dict[str, KeyRing]:
    """Key rings for a fleet, with a new secret only for a process that has none in `kept`."""
    owners = {**make_key_rings(dict.fromkeys(peers, ())), **kept}
    public = {name: owners[name].public for name in peers}
    return {
        name: KeyRing(owners[name].secret, {peer: public[peer] for peer in own_peers})
        for name, own_peers in peers.items()
    }

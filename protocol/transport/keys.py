"""CURVE keys. Each process gets one key ring: its own secret key, and its peers' public keys."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import zmq
from zmq.utils import z85

from safemesh.errors import InputError

FORMAT = 1
_KEY_CHARACTERS = 40


@dataclass(frozen=True)
class KeyRing:
    """Keys in Z85 text. `peers` names the only processes that this one admits or talks to."""

    secret: str = field(repr=False)
    peers: Mapping[str, str]

    @property
    def public(self) -> str:
        return zmq.curve_public(self.secret.encode()).decode()

    def to_json(self) -> str:
        """The text of a key file. It holds the secret key: write it with mode 0o600."""
        plain = {"format": FORMAT, "secret": self.secret, "peers": dict(self.peers)}
        return json.dumps(plain, indent=1) + "\n"

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a key file. No error quotes its contents."""
        try:
            plain = json.loads(path.read_bytes())
            if plain["format"] > FORMAT:
                raise InputError(f"{path} has key format {plain['format']}: upgrade safemesh")
            return cls(_key(plain["secret"]), {n: _key(k) for n, k in plain["peers"].items()})
        except OSError as error:
            raise InputError(f"cannot read the keys in {path}: {error.strerror}") from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is not a safemesh key file") from None


class KeyFile:
    """A key file that may be replaced while its process runs."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen = self._stamp()
        self.ring = KeyRing.load(path)

    def reload(self) -> bool:
        """Whether `ring` is new. A file that cannot be used raises InputError, once."""
        if (stamp := self._stamp()) == self._seen:
            return False
        self._seen, before = stamp, self.ring
        self.ring = KeyRing.load(self._path)
        return self.ring != before

    def _stamp(self) -> object:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_ctime_ns, found.st_size


def make_key_rings(peers: Mapping[str, Iterable[str]]) -> dict[str, KeyRing]:
    """Make fresh keys for a fleet, given each process's peers."""
    pairs = {name: [key.decode() for key in zmq.curve_keypair()] for name in peers}
    return {
        name: KeyRing(pairs[name][1], {peer: pairs[peer][0] for peer in own_peers})
        for name, own_peers in peers.items()
    }


def _key(text: str) -> str:
    if len(text) != _KEY_CHARACTERS or not set(text.encode()) <= set(z85.Z85CHARS):
        raise ValueError
    return text

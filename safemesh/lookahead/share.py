"""What one agent holds of a look-ahead certificate: its region."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from safemesh.certificate.share import Share
from safemesh.lookahead.bounds.member import Member
from safemesh.lookahead.part import Part
from safemesh.model import Array, Plain
from safemesh.options import Links

SHAPE = "lookahead"


@dataclass(frozen=True, eq=False)
class RegionShare(Share):
    """The agent's own part, its members' models and backups, and the promises that it rests on."""

    agent: str
    part: Part
    members: Mapping[str, Member]
    backups: Mapping[str, Mapping[str, Array]]
    promises: Mapping[str, Array]

    @classmethod
    def of(
        cls, agent: str, links: Links, members: Mapping[str, Member], parts: Mapping[str, Part]
    ) -> Self:
        region = {name: members[name] for name in parts[agent].region}
        around = {name for member in region.values() for name in member.model.neighbours}
        promises = {name: parts[name].promise for name in sorted(around | region.keys())}
        backups = {name: parts[name].F for name in region}
        return cls(SHAPE, links, agent, parts[agent], region, backups, promises)

    def to_plain(self) -> Plain:
        return {
            "shape": self.shape,
            "links": self.links,
            "agent": self.agent,
            "part": self.part.to_plain(),
            "members": {name: member.to_plain() for name, member in self.members.items()},
            "backups": {
                name: {other: block.tolist() for other, block in F.items()}
                for name, F in self.backups.items()
            },
            "promises": {
                name: np.where(np.isinf(promise), 0, promise).tolist()  # 0 stands for none
                for name, promise in self.promises.items()
            },
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        return cls(
            plain["shape"],
            plain["links"],
            plain["agent"],
            Part.from_plain(plain["part"]),
            {name: Member.from_plain(one) for name, one in sorted(plain["members"].items())},
            {
                name: {other: np.array(block, dtype=float) for other, block in F.items()}
                for name, F in plain["backups"].items()
            },
            {
                name: np.array([bound or np.inf for bound in promise], dtype=float)
                for name, promise in plain["promises"].items()
            },
        )

    def digest(self) -> str:
        """Without the matrices: the network's fingerprint vouches for those, and their last bits
        depend on the machine that made them discrete."""
        plain = self.to_plain()
        for member in plain["members"].values():
            member["model"] = member["model"].get("shared", [])
        return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()

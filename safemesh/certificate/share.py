"""What one agent holds of a certificate."""

import hashlib
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass

from safemesh.model import Plain
from safemesh.options import Links, Shape


@dataclass(frozen=True, eq=False)
class Share(ABC):
    """All that an agent and its actuator need to filter. Each kind adds its own data."""

    shape: Shape
    links: Links

    @abstractmethod
    def to_plain(self) -> Plain:
        """It has the keys "shape" and "links". The kind's `read_share` reads it back."""

    def digest(self) -> str:
        """Equal for two shares only if they hold the same numbers."""
        return hashlib.sha256(json.dumps(self.to_plain(), sort_keys=True).encode()).hexdigest()

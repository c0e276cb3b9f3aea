"""Numbered vectors between neighbours, delivered once and in order over links that lose them.

The receiver asks for what it misses, so a step without faults needs no acknowledgement. The sender
keeps all that it said in the present conversation and the one before, which also lets a neighbour
that restarted hear a conversation again from its start.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

from safemesh.protocol.machine import Effect, Send
from safemesh.protocol.messages import Alive, Data, Need, Vector

WINDOW = 32
"""How many vectors are sent again at once, or held ahead of their turn, on one link."""


class Mailbox:
    """One agent's ends of its links.

    Attributes
    ----------
    heard_at_s
        When each neighbour last gave any sign of life.
    loss_at_s
        When a vector last came only because it was asked for again.
    distrusted
        The neighbours whose vectors count as lost. Say nothing to them either: this conversation
        may come later on their clocks, and they would take old vectors for new.
    """

    def __init__(self, counters: Counter[str]) -> None:
        self.conversation = -1
        self.heard_at_s: dict[str, float] = {}
        self.loss_at_s = -float("inf")
        self.distrusted: Collection[str] = ()
        self._counters = counters
        self._said: dict[str, list[Vector]] = defaultdict(list)
        self._said_before: tuple[int, Mapping[str, Sequence[Vector]]] = (-1, {})
        self._taken: dict[str, int] = defaultdict(int)
        self._unread: dict[str, dict[int, Vector]] = defaultdict(dict)
        self._early: dict[str, tuple[int, dict[int, Vector]]] = {}

    @property
    def said(self) -> Mapping[str, Sequence[Vector]]:
        """All that was sent in the present conversation."""
        return self._said

    def open(self, conversation: int, said: Mapping[str, Sequence[Vector]] | None = None) -> None:
        """Begin a later conversation. `said` restores one that was held before a restart."""
        self._said_before = (self.conversation, self._said)
        self.conversation = conversation
        self._said = defaultdict(list)
        if said:
            self._said.update({peer: list(vectors) for peer, vectors in said.items()})
        self._taken.clear()
        self._unread.clear()
        for peer, (early_conversation, vectors) in self._early.items():
            if early_conversation == conversation:
                self._unread[peer] = vectors

    def say(self, peer: str, values: Vector) -> Send:
        said = self._said[peer]
        said.append(values)
        return Send(peer, Data(self.conversation, len(said) - 1, values))

    def take(self, peer: str, size: int) -> Vector | None:
        """The next vector from `peer`, if it has come and has this size."""
        values = self._unread[peer].pop(self._taken[peer], None)
        if values is None or peer in self.distrusted:
            return None
        if values.shape != (size,):
            self._counters["malformed"] += 1
            return None
        self._taken[peer] += 1
        return values

    def skip(self, peer: str) -> None:
        """Give up on the next vector, so that it is never taken for the one after it."""
        self._unread[peer].pop(self._taken[peer], None)
        self._taken[peer] += 1

    def ask_again(self, peer: str, probe: bool) -> Send:
        return Send(peer, Need(self.conversation, self._taken[peer], probe))

    def receive(self, sender: str, message: Data | Need | Alive, now_s: float) -> list[Effect]:
        self.heard_at_s[sender] = now_s
        if isinstance(message, Data):
            if not self._keep(sender, message):
                self._counters["stale"] += 1
            elif message.resent:
                self.loss_at_s = now_s
        elif isinstance(message, Need):
            return self._say_again(sender, message)
        return []

    def _keep(self, sender: str, data: Data) -> bool:
        if data.conversation == self.conversation:
            first, unread = self._taken[sender], self._unread[sender]
        elif data.conversation > self.conversation:
            # The neighbour's tick came before ours.
            early = self._early.get(sender)
            if early is None or early[0] != data.conversation:
                early = self._early[sender] = (data.conversation, {})
            first, unread = 0, early[1]
        else:
            return False
        if not first <= data.index < first + WINDOW or data.index in unread:
            return False
        unread[data.index] = data.values
        return True

    def _say_again(self, peer: str, need: Need) -> list[Effect]:
        said: Sequence[Vector] = ()
        if need.conversation == self.conversation:
            said = self._said[peer]
        elif need.conversation == self._said_before[0]:
            said = self._said_before[1].get(peer, ())
        indices = range(max(need.index, 0), min(len(said), need.index + WINDOW))
        if not indices:
            return [Send(peer, Alive())] if need.probe else []
        return [Send(peer, Data(need.conversation, i, said[i], resent=True)) for i in indices]

"""Numbers a site's steps, with no leader.

A *slot* is a period of the clock, counted from 1970. The run's step 0 is the earliest slot that any
site proposed, which each passes on to its neighbours.
"""

from dataclasses import dataclass

_LEAD = 2  # slots, for a proposal to spread before its time comes


@dataclass
class Count:
    """All of it outlasts the site's process.

    Attributes
    ----------
    origin
        The slot of step 0, or -1 while no site has proposed one.
    step
        The latest, or -1 before the run.
    spoken
        The latest slot in which the agent had a tick. It never gets one for an earlier slot.
    """

    origin: int = -1
    step: int = -1
    spoken: int = -1

    def propose(self, slot: int) -> bool:
        """Returns whether that is news."""
        return self.origin < 0 and self.hear(slot + _LEAD)

    def hear(self, origin: int) -> bool:
        """Returns whether that is news."""
        is_news = origin >= 0 and (self.origin < 0 or origin < self.origin)
        self.origin = origin if is_news else self.origin
        return is_news

    def advance(self, slot: int | None) -> int | None:
        """The step that begins now, if it is a new one. With no `slot` to trust, count on."""
        if self.origin < 0 or (slot is None and self.step < 0):
            return None
        step = self.step + 1 if slot is None else slot - self.origin
        if step <= self.step:
            return None
        self.step = step
        return step

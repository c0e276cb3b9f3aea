"""An agent's offline phase: ADMM, one set after another, with a checkpoint after each.

ADMM is deterministic, and neighbours keep what they said. So an agent that restarts runs the set in
progress again from their messages, and arrives at the same certificate. Nobody else starts over.
"""

import json
import math
from collections import Counter
from dataclasses import asdict

import numpy as np

from safemesh.agent.brief import Brief
from safemesh.agent.programs import as_dialogue
from safemesh.collective import Progress
from safemesh.ellipsoids.parts import Share
from safemesh.ellipsoids.synthesis.found import FoundSet
from safemesh.model import Plain
from safemesh.options import SynthesisOptions
from safemesh.protocol.conversation import Conversation, Dialogue, Pacing, Talk
from safemesh.protocol.machine import Effect, Record
from safemesh.protocol.mailbox import Mailbox
from safemesh.protocol.messages import Alive, Data, Need


class Synthesis:
    """Set j is conversation j. `share` is None until the last set is found."""

    def __init__(
        self,
        brief: Brief,
        options: SynthesisOptions,
        checkpoint: Plain | None,
        counters: Counter[str],
    ) -> None:
        self.share: Share | None = None
        self.iteration = 0
        self._brief = brief
        self._options = options
        self._mailbox = Mailbox(counters)
        self._found: list[FoundSet] = []
        self._records: list[Effect] = []
        if checkpoint is not None:
            self._restore(checkpoint)
        pacing = Pacing.lock_step(brief.place.fleet_size, brief.patience_s)
        self._conversation = Conversation(self._find_sets(), self._mailbox, pacing, pauses=True)
        self._has_failed = False

    @property
    def wake_at_s(self) -> float:
        return math.inf if self._has_failed else self._conversation.wake_at_s

    def to_json(self) -> str:
        """What the plant needs of this agent to assemble the certificate."""
        return json.dumps({"options": asdict(self._options), "sets": self._set_records()})

    def _set_records(self) -> list[Plain]:
        return [
            {
                "index": index,
                "part": found.part.to_plain(),
                "iterations": found.iterations,
                "reached": found.reached,
                "notes": list(found.notes),
            }
            for index, found in enumerate(self._found)
        ]

    def receive(self, sender: str, message: Data | Need | Alive, now_s: float) -> list[Effect]:
        answers = self._mailbox.receive(sender, message, now_s)
        # Answers must not wait behind a solve. The conversation's own timer will resume it.
        return answers or self.advance(now_s)

    def advance(self, now_s: float) -> list[Effect]:
        if self._has_failed:
            return []
        self._has_failed = True  # stays so if the program raises
        sends = self._conversation.advance(now_s)
        self._has_failed = False
        # Records first: a checkpoint must be on disk before the next set's first message leaves.
        records, self._records = self._records, []
        return records + sends

    def _find_sets(self) -> Dialogue[None]:
        brief, options = self._brief, self._options
        # An earlier incarnation may have died between its checkpoint and its record.
        self._records += [Record("set", data) for data in self._set_records()]
        while len(self._found) < options.sets:
            # Only now, so that an agent which has all its sets loads no solver.
            from safemesh.ellipsoids.admm.program import find_set

            self._mailbox.open(len(self._found))
            program = find_set(brief.model, brief.place, options, tuple(self._found))
            self._found.append((yield from as_dialogue(program, brief.place, self._note_progress)))
            self.iteration = self._iterations_before()
            self._records.append(Record("checkpoint", self._checkpoint()))
            self._records.append(Record("set", self._set_records()[-1]))
            yield Talk({}, {})
        self.share = Share(
            options.shape,
            options.links,
            tuple(found.part for found in self._found),
            tuple(found.neighbour_P for found in self._found),
        )

    def _iterations_before(self) -> int:
        return sum(found.iterations for found in self._found)

    def _note_progress(self, progress: Progress) -> None:
        self.iteration += 1
        if self._brief.place.parent is None:
            data = {
                "set": len(self._found),
                "iteration": self.iteration - self._iterations_before(),
                "size": progress.size,
                "residual": progress.residual,
            }
            self._records.append(Record("progress", data))

    def _checkpoint(self) -> Plain:
        # A neighbour may still be in this set, or restart in it. None can be further behind.
        said = {peer: [v.tolist() for v in vectors] for peer, vectors in self._mailbox.said.items()}
        return {"found": [found.to_plain() for found in self._found], "said": said}

    def _restore(self, checkpoint: Plain) -> None:
        self._found = [FoundSet.from_plain(plain) for plain in checkpoint["found"]]
        self.iteration = self._iterations_before()
        said = {
            peer: [np.array(values, dtype=float) for values in vectors]
            for peer, vectors in checkpoint["said"].items()
        }
        self._mailbox.open(len(self._found) - 1, said)

"""An agent's offline phase: one set after another, with a checkpoint after each.

The search is deterministic, and neighbours keep what they said. So an agent that restarts runs the
set in progress again from their messages, and finds the same certificate. Nobody else starts over.
"""

import json
import math
from collections import Counter

import numpy as np

from safemesh.agent.config import AgentConfig
from safemesh.certificate.share import Share
from safemesh.collective import Exchange, Program, Progress
from safemesh.model import Plain
from safemesh.options import SynthesisOptions
from safemesh.protocol.conversation import Conversation, Pacing
from safemesh.protocol.machine import Effect, Record
from safemesh.protocol.mailbox import Mailbox
from safemesh.protocol.messages import Alive, Data, Need


class Synthesis:
    """Set j is conversation j. `share` is None until the last set is found."""

    def __init__(
        self,
        config: AgentConfig,
        options: SynthesisOptions,
        checkpoint: Plain | None,
        counters: Counter[str],
    ) -> None:
        self.share: Share | None = None
        self.iteration = 0
        self._config = config
        self._options = options
        self._mailbox = Mailbox(counters)
        self._found: list[Plain] = []
        self._records: list[Effect] = []
        if checkpoint is not None:
            self._restore(checkpoint)
        pacing = Pacing.lock_step(config.place.fleet_size, config.patience_s)
        self._conversation = Conversation(
            self._find_sets(), config.place, self._mailbox, pacing, True, self._note_progress
        )
        self._has_failed = False

    @property
    def wake_at_s(self) -> float:
        return math.inf if self._has_failed else self._conversation.wake_at_s

    def to_json(self) -> str:
        """What the plant needs of this agent to assemble the certificate."""
        return json.dumps({"options": self._options.to_plain(), "sets": self._set_records()})

    def _set_records(self) -> list[Plain]:
        keys = ("part", "iterations", "reached", "notes")
        return [
            {"index": index, **{key: found[key] for key in keys}}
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

    def _find_sets(self) -> Program[None]:
        subsystem, options = self._config.subsystem, self._options
        method = options.kind.method
        # An earlier incarnation may have died between its checkpoint and its record.
        self._records += [Record("set", data) for data in self._set_records()]
        while len(self._found) < options.sets:
            self._mailbox.open(len(self._found))
            self._found.append((yield from method.find_set(subsystem, options, tuple(self._found))))
            self.iteration = self._iterations_before()
            self._records.append(Record("checkpoint", self._checkpoint()))
            self._records.append(Record("set", self._set_records()[-1]))
            yield Exchange({}, {})  # a pause, so that the records leave first
        self.share = method.share_found(options, self._found)

    def _iterations_before(self) -> int:
        return sum(found["iterations"] for found in self._found)

    def _note_progress(self, progress: Progress) -> None:
        self.iteration += 1
        if self._config.place.parent is None:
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
        return {"found": list(self._found), "said": said}

    def _restore(self, checkpoint: Plain) -> None:
        self._found = list(checkpoint["found"])
        self.iteration = self._iterations_before()
        said = {
            peer: [np.array(values, dtype=float) for values in vectors]
            for peer, vectors in checkpoint["said"].items()
        }
        self._mailbox.open(len(self._found) - 1, said)

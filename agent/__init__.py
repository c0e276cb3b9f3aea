"""One subsystem: its state machines, and the learner that they guard."""

"""Start, stop, health and logs. The coordinator takes part in no decision."""

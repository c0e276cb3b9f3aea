"""The explicit and the local filter."""

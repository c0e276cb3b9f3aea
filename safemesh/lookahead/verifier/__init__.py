"""The proof of a look-ahead certificate. It shares no code with synthesis or the filter."""

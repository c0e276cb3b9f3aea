"""The look-ahead set: the states from which a fixed backup keeps every limit for ever."""

"""The look-ahead filter, for a whole network and for one agent of a fleet."""

"""The implicit filter, which looks for a new ellipsoid online."""

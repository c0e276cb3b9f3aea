"""A fleet on this machine: real processes, or the seeded simulator."""

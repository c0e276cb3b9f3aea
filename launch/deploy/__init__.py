"""Files that start a fleet under Compose, under Swarm or on plain hosts."""

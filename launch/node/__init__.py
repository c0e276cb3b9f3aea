"""One process of a fleet, local or deployed."""

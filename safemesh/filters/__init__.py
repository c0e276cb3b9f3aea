"""The safety filters, for one agent and for a whole network."""

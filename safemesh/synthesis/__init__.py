"""The search for invariant sets, in one process or as one agent's part of ADMM."""

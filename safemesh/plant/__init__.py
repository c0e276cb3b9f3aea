"""Simulated plants, and the audit of a run's assumptions."""

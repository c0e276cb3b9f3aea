"""The process beside each agent that drives its equipment, and is its clock and its watchdog."""

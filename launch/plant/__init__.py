"""The plant's process: ticks, actuators, the watchdog and the trace."""

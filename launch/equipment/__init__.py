"""An agent's sensors and actuators: their file, their drivers, and what the proof allows them."""

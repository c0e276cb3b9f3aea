"""The command line, local fleets, the plant's process and deployment files."""

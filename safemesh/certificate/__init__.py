"""What every certificate has: its file, its network and its kind."""

"""What every filter has in common."""

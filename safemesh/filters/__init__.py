"""What every filter has in common, and the whole network's filter in one process."""

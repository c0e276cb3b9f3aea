"""Each speed and memory claim, measured beside its baseline in one run: `make bench`."""

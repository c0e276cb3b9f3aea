"""Bounds on the future of a region under the backup, for synthesis and the filter."""

"""Distributed synthesis of ellipsoids, by ADMM."""

"""Certificates: their parts, their file, and the verifier that proves them."""

"""The proof of ellipsoids' invariance, apart from the code that finds and uses them."""

"""The matrix inequalities, and the search for ellipsoids in one process."""

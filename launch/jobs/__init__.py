"""A job: from the user's options to each process's bundle, and to its results."""

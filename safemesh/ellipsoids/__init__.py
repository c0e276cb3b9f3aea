"""The paper's method: ellipsoidal invariant sets, their synthesis and their filters."""

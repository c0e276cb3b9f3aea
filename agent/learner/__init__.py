"""An agent's learner, wherever it runs."""

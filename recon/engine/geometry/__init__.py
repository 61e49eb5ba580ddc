"""The metric in which the engine projects, and the subspace that it stays in."""

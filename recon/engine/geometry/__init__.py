"""The metric in which the engine projects, how it is balanced, and the subspace that it stays in."""

"""Drive an iteration: start and join its blocks, repeat it, and save it."""

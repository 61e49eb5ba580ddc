"""What the rest of the engine is written in: blocks, their graph points, and scalars for each problem of a batch."""

"""One file for each task: its function, which builds the forward model, and its ``Imaging``."""

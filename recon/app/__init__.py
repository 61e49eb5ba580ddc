"""The command line and the experiment runner."""

"""From the command line and config files to a checked ``Config``."""

"""From the options of ``solve`` to an iteration that is ready to run."""

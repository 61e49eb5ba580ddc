"""The parts of a ``Problem``, made of calibrated data: data terms, constraints and weights."""

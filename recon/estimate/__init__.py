"""All that is measured of an image before it is solved. ``calibrate.py`` gathers it in a ``Calibration``."""

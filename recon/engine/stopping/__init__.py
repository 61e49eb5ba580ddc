"""When a run is done, and with what answer."""

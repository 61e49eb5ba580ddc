"""Forward models: how the data of each task came from the scene."""

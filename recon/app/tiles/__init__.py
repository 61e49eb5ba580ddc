"""Restore an image that does not fit in memory, one overlapping tile at a time."""

from recon.app.tiles.job import TileJob
from recon.app.tiles.run import restore_in_tiles

__all__ = ["TileJob", "restore_in_tiles"]

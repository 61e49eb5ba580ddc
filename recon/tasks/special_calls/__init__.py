"""Tasks that take more than one plain ``Call``: an unknown PSF, holes, a mosaic, a large image, a mixed batch."""

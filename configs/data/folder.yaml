# Clean images, which the run degrades.
kind: folder
path: null

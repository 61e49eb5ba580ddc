# The class torchvision.datasets.<name>, with path as its root and options as its other arguments.
kind: torchvision
name: null
path: null
options: null
transform: null
download: false

# A generated 32 x 64 x 64 volume of blobs.
kind: sample
images: [blobs]

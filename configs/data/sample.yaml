# Photographs that ship inside scikit-image.
kind: sample
images: [astronaut]

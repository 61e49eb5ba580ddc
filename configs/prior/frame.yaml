name: frame

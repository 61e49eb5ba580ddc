name: tv+wavelet

name: wavelet

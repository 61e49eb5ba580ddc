"""The iterations on the kernels of ``recon.kernels.gpu``. Importing any module here needs Triton."""

"""Triton kernels for CUDA tensors. Only ``trust`` may be imported where Triton is missing."""

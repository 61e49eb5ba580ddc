"""Fused numba loops for CPU tensors. Plain torch is their reference and the CUDA path."""

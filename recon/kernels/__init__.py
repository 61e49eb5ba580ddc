"""Fused numba loops for CPU tensors, and in ``gpu`` Triton's for CUDA tensors. Plain torch is their reference."""

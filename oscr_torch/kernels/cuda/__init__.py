"""The kernels on CUDA. Nothing outside this folder names numba-cuda or cuda-core."""

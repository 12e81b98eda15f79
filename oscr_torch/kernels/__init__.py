"""Fused CPU loops for the costly sums of `likelihood`. tests/test_kernels.py holds each to the plain definition.

A `*_loops` module holds one Numba kernel and all of its helpers, because Numba's cache watches only a kernel's own file.
The module beside it makes that kernel a differentiable function of tensors.
"""

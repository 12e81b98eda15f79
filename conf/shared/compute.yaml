# @package _global_
device: auto  # auto takes a GPU where that should be faster; or cpu, cuda or cuda:N
kernels: auto  # or torch: plain PyTorch in place of the compiled loops
threads: null  # CPU cores to use; null is all

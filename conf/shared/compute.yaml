# @package _global_
device: auto  # auto, cpu, cuda or cuda:N
kernels: auto  # or torch: run on a CPU the very code that a GPU runs
threads: null  # CPU cores to use; null is all

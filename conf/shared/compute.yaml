# @package _global_
device: auto  # auto, cpu, cuda or cuda:N
threads: null  # CPU threads; null leaves it to PyTorch

# @package _global_
seed: 1
memory_gb: 1.0  # for the data sets of one batch
batch_size: null  # null follows memory_gb

# @package _global_
seed: 1
memory_gb: 1.0  # for the data sets of one batch, and for one evaluation of their likelihood
batch_size: null  # null follows memory_gb
workers: 1  # local processes, one to a GPU or to each of many cores; more than 1 needs the cluster extra
scheduler: null  # or the address of a running Dask cluster

# @package _global_
seed: 1
memory_gb: null  # for one batch, and again for one evaluation of it; null is 1 on a CPU, and fills a GPU
batch_size: null  # null follows memory_gb
workers: 1  # local processes, one to a GPU or to each of many cores; more than 1 needs the cluster extra
scheduler: null  # or the address of a running Dask cluster; for tls://, the credentials come from Dask's settings

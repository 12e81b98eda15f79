"""usage: scripts/benchmark [NAME] [key=value ...]

baseline   the five models beside tuned TMB (the default): replicates=100 baseline_replicates=100 device=cpu
centres    the cost of each model of centres: centres=[static,fidelity] model=open replicates=50 device=cpu
kernel     the inner integral against this core's exp and matrix-product rates
scale      throughput and memory of oscr simulate: replicates=[100,1000,10000] workers=[1,2] threads=1 models=[...]
transects  one line-transect fit of the right_whale study: threads=2 device=cpu
sizes      one fit as a study grows along each axis: large=true centres=independent threads=1
telemetry  oscr prepare on a large receiver export: rows=10000000
"""

import sys
from importlib import import_module

import yaml

from oscr_torch.errors import OscrError
from oscr_torch.process_settings import tune_process

tune_process()  # as the commands do
words = sys.argv[1:]
name = words.pop(0) if words and "=" not in words[0] else "baseline"
if f"\n{name} " not in __doc__:
    sys.exit(__doc__)
try:
    options = {key: yaml.safe_load(value) for key, value in (word.split("=", 1) for word in words)}
    import_module(f"benchmarks.{name}").main(**options)
except OscrError as error:
    sys.exit(f"Error: {error}")

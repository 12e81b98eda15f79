defaults:
  - shared/run
  - _self_
  - shared/model
  - shared/compute
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

study: null  # a study folder
fits: []  # or the folders of fits already made
out: outputs/compare-${now:%Y%m%d-%H%M%S}
model: null  # for every candidate; null is open, with auto's centres and unequal animals; or under preset=paper, telemetry if there are known states
models: []  # candidates by name, like [open,no_return]
candidates: []  # or by their keys, like ['formula.phi=1','centres=static formula.phi=1']
preset: null  # paper: tag effect, then beta0 by year, then phi and eta by occasion, month or constant
tag_term: tagged  # or ever_tagged, as published
regrid: true  # false keeps the study's own buffer and cells, even where they move the answer
memory_gb: null  # for one evaluation of the likelihood; null is 1 on a CPU, and fills a GPU
locations: false  # true adds coordinates and stations' names to the report

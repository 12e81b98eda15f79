defaults:
  - shared/run
  - _self_
  - shared/model
  - shared/posterior
  - shared/replicates
  - shared/compute
  - shared/scenario
  - scenario: cape_cod
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/simulate  # by default, a folder in here named after the experiment
replicates: 100
models: [telemetry, open, no_return, nonspatial, closed]  # and auto, and any of the estimators of oscr classic
standard_errors: true
intervals: wald  # or posterior, which samples one for each data set
studies: 0  # how many of the data sets to save as study folders

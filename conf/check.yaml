defaults:
  - shared/run
  - _self_
  - shared/replicates
  - shared/compute
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

fit: ???  # a fit's folder
out: outputs/check-${now:%Y%m%d-%H%M%S}
replicates: 99  # of the bootstrap

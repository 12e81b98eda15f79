defaults:
  - shared/run
  - _self_
  - shared/replicates
  - shared/compute
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

fit: null  # a fit's folder
study: null  # or a study, to check the model that oscr fit chooses
out: outputs/check-${now:%Y%m%d-%H%M%S}
replicates: 99  # of the bootstrap; 0 skips it
sensitivity: true  # refit a prepared study over wider buffers and finer cells

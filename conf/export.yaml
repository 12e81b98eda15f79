defaults:
  - shared/run
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

study: ???  # a study folder
out: outputs/export-${now:%Y%m%d-%H%M%S}
length_unit: null  # km or m, if study.yaml does not say
area_unit: null  # km2, ha or m2, likewise

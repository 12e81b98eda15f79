defaults:
  - shared/run
  - _self_
  - shared/model
  - shared/posterior
  - shared/replicates
  - shared/compute
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

study: ???  # a study folder
out: outputs/fit-${now:%Y%m%d-%H%M%S}
model: auto  # chooses one, within any keys that you give; or name telemetry, open, no_return, nonspatial or closed
regrid: true  # false keeps the study's own buffer and cells, even where they move the answer
intervals: wald  # wald, profile, bootstrap, or posterior, which samples one
interval_parameters: null  # like [N_super,sigma]; null for all
replicates: 200  # for intervals=bootstrap
locations: false  # true adds coordinates and stations' names to the report

# @package _global_
defaults:
  # The keys formula.* and fixed.*, which follow from oscr_torch/parameters.py.
  - _self_
  - parameters

likelihood: full  # or composite, the published form
centres: independent  # independent, static, fidelity or walk
telemetry: known  # or imperfect, where tags fall silent
groups: []  # columns of individuals.csv; those in a formula count too
effort_offset: 1.0  # in log(effort + offset)
detection: null  # for transects: half_normal (the default) or hazard_rate; or by platform, like detection.ship=hazard_rate
quadrature: 1.0  # for transects: multiplies the points that integrate detection over cells

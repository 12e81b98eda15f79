# @package _global_
defaults:
  # The keys formula.* and fixed.*, which follow from oscr_torch/parameters.py.
  - _self_
  - parameters

likelihood: full  # or composite, the published form
centres: independent  # independent, static, fidelity or walk
telemetry: known  # or imperfect, where tags fall silent
groups: []  # columns of individuals.csv; those in a formula count too
detector_type: null  # proximity, count or multi; null is the study's own
detection: null  # half_normal (the default), exponential or hazard_rate. Transects have no exponential, and take detection.PLATFORM too
detection_scale: hazard  # or probability, where the curve starts from g0, as in secr
effort: null  # proportional (the default by survey), or power (the default if pooled), whose fit depends on the unit of effort
effort_offset: 1.0  # in log(effort + offset), for effort=power
quadrature: 1.0  # for transects: multiplies the points that integrate detection over cells

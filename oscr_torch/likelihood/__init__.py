"""Log-likelihoods: tensors in, tensors out.

Every tensor that belongs to a data set has a leading `batch` axis. The next axis, `group`, runs over the classes of
animals that have their own parameters; it has length 1 in a model without groups. docs/statistics.md has the formulas.
"""

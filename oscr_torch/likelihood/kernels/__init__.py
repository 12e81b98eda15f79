"""Compiled loops for the likelihood's costly sums, on a CPU and on CUDA.

Each kernel has a twin in `likelihood.plain`, to which tests hold it in value and gradient. Read the twin first.

    source          as a function of tensors    plain twin
    record_loops    records                     records.log_by_cell
    history_loops   histories                   forward.log_histories
    unseen_loops    unseen                      Chain.unseen_before and unseen_after
    segment_loops   segments                    segments.log_segments
    uniform_loops   FusedEngine.uniform         Engine.uniform

`row_loops` and `pair_loops` hold loops over cells that those call.

One source serves both kinds of device: `lanes` says how. A `Launcher` runs it.

The axes and letters are those of `likelihood.plain`, except that a kernel joins the axes of data set and group into
one, `n`. Axis `b` runs over data sets alone. `grad_x` is the gradient of the final result with respect to x, and `grads`
holds such a gradient for each field of another tuple.
"""

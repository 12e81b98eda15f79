# @package _global_
hydra:
  # oscr writes its own outputs, and only once they are whole.
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: .
  job:
    chdir: false

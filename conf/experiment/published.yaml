# @package _global_
# The experiment of Winton, Fay & Skomal (2023) as its authors ran it.
likelihood: composite
scenario:
  centres: static

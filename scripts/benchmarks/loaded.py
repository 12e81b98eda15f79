"""Importing this does what any session of Python does once, so that the calls that are timed do not repeat it."""

from importlib import import_module

from oscr_torch.likelihood.hardware.devices import Hardware

import_module("benchmarks.jobs")
import_module("oscr_torch._public")
Hardware("cpu").engine()

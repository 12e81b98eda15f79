"""Where tensors live."""

import re

import torch

from oscr_torch.errors import OscrError


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """`auto` is CUDA where there is one, else the CPU."""
    name = str(name)
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise OscrError(f"device={name} is not one of auto, cpu, cuda or cuda:N.")
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= (found := torch.cuda.device_count()):
        raise OscrError(f"device={name} is not available: PyTorch sees {found} CUDA device(s). Use device=cpu.")
    return device

"""One fit of the paper's size, with standard errors, from start-up to the written report."""

from benchmarks.measure import oscr
from oscr_torch.presets import read_preset


def main(threads: int = 2, device: str = "cpu") -> None:
    preset = read_preset("right_whale")
    keys = [f"{key}.{name}={value}" for key in ("detection", "formula") for name, value in preset[key].items()]
    cost = oscr("fit", "study=right_whale", f"threads={threads}", f"device={device}", *keys)
    print(f"oscr fit study=right_whale, threads={threads}: {cost.wall:.1f} s, peak {cost.peak_gb:.2f} GB")

"""The search for the best visits on cape_cod, beside the default experiment of an earlier commit. Whole commands, on one core."""

from benchmarks.measure import checkout, median_seconds, oscr

_ON_ONE_CORE = ("threads=1", "device=cpu")
_SEARCH = ("design", "optimise=effort", "scenario.beta1=0", *_ON_ONE_CORE)


def main(before: str = "a1496e1", rounds: int = 3) -> None:
    with checkout(before) as folder:
        timers = {
            "the best design, with its files and other truths": lambda: oscr(*_SEARCH, "shortlist=0").wall,
            "the same, and 200 replicates of three designs": lambda: oscr(*_SEARCH).wall,
            f"the default oscr simulate at {before}": lambda: oscr("simulate", *_ON_ONE_CORE, source=folder).wall,
        }
        for name, seconds in median_seconds(timers, rounds).items():
            print(f"{name:<52}{seconds:>7.1f} s")

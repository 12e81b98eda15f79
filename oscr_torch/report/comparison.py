"""A comparison of models in a terminal."""

from oscr_torch.report.terminal import print_table
from oscr_torch.results.labels import shared_words
from oscr_torch.results.selection import Comparison

_DECIMALS = {"aic": "{:.2f}", "delta_aic": "{:.2f}", "weight": "{:.3f}"}


def print_ranking(comparison: Comparison) -> None:
    """What all the models share is said once, in the title."""
    table = comparison.table
    shared = shared_words(list(table["model"])) if table["model"].nunique() > 1 else []
    rounded = {name: table[name].map(spec.format, na_action="ignore") for name, spec in _DECIMALS.items()}
    shown = table.assign(model=table["label"], **rounded).drop(columns=["label", "nll", "converged"])
    print_table(shown, "Models by AIC" + f", all with {' '.join(shared)}" * bool(shared))

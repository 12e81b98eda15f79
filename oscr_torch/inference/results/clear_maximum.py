"""Whether a fit is a safe start for refits: of data that are simulated from it, or of its own data in other cells.

Such a refit needs only a few evaluations. But it must end where a fit from scratch would, or refits would differ from
the fit less than they should. So it serves only where the data leave little doubt about which maximum that is.
"""

from oscr_torch.inference.estimates.notes import Note, has_note
from oscr_torch.inference.results.fit import Fit
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.model.model import Model

_RECAPTURES_PER_COEFFICIENT = 10
"""With fewer, a likelihood may well have several maxima."""
_ON_A_RIDGE = (Note.NOT_IDENTIFIABLE, Note.UNBOUNDED, Note.RANGE_NOT_MEASURED)
"""Along a ridge, a refit would stay where it started."""


def is_well_informed(model: Model, histories: Histories) -> bool:
    """Whether there are many recaptures for each coefficient: within occasions if the model is closed, or else between."""
    records = int(histories.seen.sum())
    within_occasions = int(histories.count.sum()) - records
    between_occasions = records - int(histories.seen.any(-1).sum())
    recaptures = within_occasions if model.form.closed else between_occasions
    return model.size > 0 and recaptures >= _RECAPTURES_PER_COEFFICIENT * model.size


def has_clear_maximum(fit: Fit) -> bool:
    """Mixtures never do: they need their several starts."""
    model = fit.fitted_model.model
    has_ridge = any(has_note(table, *_ON_A_RIDGE).any() for table in (fit.estimates, fit.coefficients))
    if has_ridge or model.inputs.groups.latent or not fit.converged:
        return False
    return is_well_informed(model, fit.fitted_model.histories)

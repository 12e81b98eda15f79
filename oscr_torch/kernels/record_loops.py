"""The integral of records over cells, and its gradient.

A record is a short product of rows (see `likelihood.records`). Each row is worked out once, scaled to a peak of 1 and kept
on a small shelf, so a record needs no exponential and one log. A product that comes out too small to trust, as for a far
recapture, is done again in log space.

The first axis of the arrays runs over data sets and groups.
"""

import math
from typing import NamedTuple

import numpy as np

from oscr_torch.kernels.compiling import helper, kernel

HAZARD, ODDS, EXPOSURE, CONTEST = range(4)
SMALL_HAZARD, MODERATE_HAZARD = 0.5, 4.0
"""A series serves up to the first, and with three doublings up to the second."""
LEAST_TRUSTED = 1e-100
"""Curves are cut off at 1e-150 of their peak, which a sum above this does not feel."""
_BELOW_ONE = MODERATE_HAZARD / math.expm1(MODERATE_HAZARD)
_SERIES = tuple(1 / math.factorial(order) for order in range(14, 0, -1))


class Rows(NamedTuple):
    kind: np.ndarray  # (row,)
    curve: np.ndarray  # (row,), or the number of a contest
    contests: np.ndarray  # (stratum, contest, part)
    totals: np.ndarray  # (stratum, total, cell)
    log_rate: np.ndarray  # (stratum, row), or for EXPOSURE the rate itself
    log_curves: np.ndarray  # (stratum, curve, cell)
    log_peak: np.ndarray  # (stratum, curve)
    curves: np.ndarray  # (stratum, curve, cell), over their peaks


class Terms(NamedTuple):
    """Each record's terms follow one for the row that its product starts from."""

    first_row: np.ndarray  # (stratum, record)
    ends: np.ndarray  # (stratum, record)
    row: np.ndarray  # (stratum, term)
    power: np.ndarray  # (stratum, term)


class Results(NamedTuple):
    log_total: np.ndarray  # (stratum, record)
    shares: np.ndarray  # (stratum, record, cell), or no records if they are not wanted
    by_log_rate: np.ndarray
    by_log_curves: np.ndarray
    by_totals: np.ndarray


class Shelf(NamedTuple):
    slot: np.ndarray  # (row,): where the row is, or -1
    row: np.ndarray  # (slot,)
    log_peak: np.ndarray  # (slot,)
    value: np.ndarray  # (slot, cell)
    slope: np.ndarray  # (slot, cell): d log factor / d log hazard
    weight: np.ndarray  # (slot, cell): the gradient in the log factor so far
    product: np.ndarray  # (cell,)


@helper
def _expm1_ratio(x: float) -> float:
    """expm1(x) / x, to full precision up to SMALL_HAZARD. Unlike expm1, it vectorises."""
    total = 0.0
    for order in range(len(_SERIES)):
        total = total * x + _SERIES[order]
    return total


@helper
def _expm1_ratio_slope(x: float) -> float:
    total = 0.0
    for order in range(len(_SERIES) - 1):
        total = total * x + _SERIES[order] * (len(_SERIES) - 1 - order)
    return total


@helper
def _doubled(x: float, ratio: float, slope: float) -> tuple[float, float]:
    """From `_expm1_ratio` and its slope at x, to those at 2 x."""
    return ratio * (1 + x * ratio / 2), (slope * (1 + x * ratio) + ratio * ratio / 2) / 2


@helper
def _moderate_ratio(x: float) -> tuple[float, float]:
    """`_expm1_ratio` and its slope, up to MODERATE_HAZARD."""
    ratio, slope = _doubled(x / 8, _expm1_ratio(x / 8), _expm1_ratio_slope(x / 8))
    ratio, slope = _doubled(x / 4, ratio, slope)
    return _doubled(x / 2, ratio, slope)


@helper
def _log_expm1_ratio(x: float) -> float:
    return math.log(_expm1_ratio(x)) if x <= SMALL_HAZARD else x + math.log(-math.expm1(-x) / x)


@helper
def _add(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    for g in range(len(target)):
        target[g] += factor * values[g]


@helper
def _part_rate(rows: Rows, n: int, contest: int, place: int) -> float:
    """What multiplies the curve of one part of a contest, with its sign."""
    row = rows.contests[n, contest, place]
    return (1 - 2 * (place % 2)) * math.exp(rows.log_rate[n, row] + rows.log_peak[n, rows.curve[row]])


@helper
def _part_count(rows: Rows, n: int, contest: int) -> int:
    count = 0
    while count < rows.contests.shape[2] and rows.contests[n, contest, count] >= 0:
        count += 1
    return count


@helper
def _contest(rows: Rows, n: int, contest: int, value: np.ndarray, slope: np.ndarray, total: np.ndarray) -> float:
    """Its slope is in the total hazard, and not in the log of that. Returns the log of what it was divided by."""
    usual = rows.totals[n, rows.contests[n, contest, 0]]
    for g in range(len(total)):
        total[g] = usual[g]
    for place in range(1, _part_count(rows, n, contest)):
        _add(total, _part_rate(rows, n, contest, place), rows.curves[n, rows.curve[rows.contests[n, contest, place]]])
    large = 0
    for g in range(len(total)):
        ratio, rise = _moderate_ratio(total[g])
        value[g], slope[g] = ratio * _BELOW_ONE, rise / ratio
        large += total[g] > MODERATE_HAZARD
    if not large:
        return -math.log(_BELOW_ONE)
    most = 0.0
    for g in range(len(total)):
        most = max(most, total[g])
    scale = math.exp(-most)
    for g in range(len(total)):
        if total[g] > MODERATE_HAZARD:
            caught = 1 - math.exp(-total[g])
            value[g], slope[g] = math.exp(total[g] - most) * caught / total[g], 1 / caught - 1 / total[g]
        else:
            value[g] *= scale / _BELOW_ONE
    return most


@helper
def _log_factor(kind: int, log_hazard: float) -> float:
    if kind == HAZARD:
        return log_hazard
    return log_hazard + _log_expm1_ratio(math.exp(log_hazard))


@helper
def _log_factor_in_cell(rows: Rows, n: int, row: int, g: int) -> float:
    kind, curve = rows.kind[row], rows.curve[row]
    if kind == EXPOSURE:
        return -rows.log_rate[n, row] * math.exp(rows.log_curves[n, curve, g])
    if kind != CONTEST:
        return _log_factor(kind, rows.log_rate[n, row] + rows.log_curves[n, curve, g])
    total = rows.totals[n, rows.contests[n, curve, 0], g]
    for place in range(1, _part_count(rows, n, curve)):
        total += _part_rate(rows, n, curve, place) * rows.curves[n, rows.curve[rows.contests[n, curve, place]], g]
    return _log_expm1_ratio(total)


@helper
def _odds(log_rate: float, log_peak: float, curve: np.ndarray, value: np.ndarray, slope: np.ndarray) -> None:
    rate, scale = math.exp(log_rate), math.exp(log_rate - log_peak)
    for g in range(len(curve)):
        hazard = rate * curve[g]
        ratio = _expm1_ratio(hazard)
        value[g], slope[g] = scale * curve[g] * ratio, hazard + 1 / ratio
    if rate > SMALL_HAZARD:
        for g in range(len(curve)):
            hazard = rate * curve[g]
            if hazard > SMALL_HAZARD:
                seen = -math.expm1(-hazard)
                value[g], slope[g] = math.exp(hazard - log_peak) * seen, hazard / seen


@helper
def _exposure(rate: float, height: float, curve: np.ndarray, value: np.ndarray, slope: np.ndarray) -> float:
    """exp(-rate * height * curve), with its slope in the rate. Returns the log of what it was divided by."""
    log_peak = max(-rate * height, 0.0)
    for g in range(len(curve)):
        slope[g] = -height * curve[g]
        x = rate * slope[g] - log_peak
        value[g] = 1 + x * _moderate_ratio(x)[0]
    if abs(rate * height) > MODERATE_HAZARD:
        for g in range(len(curve)):
            value[g] = math.exp(rate * slope[g] - log_peak)
    return log_peak


@helper
def _shelve(rows: Rows, n: int, row: int, shelf: Shelf, slot: int) -> None:
    kind, value, slope, weight = rows.kind[row], shelf.value[slot], shelf.slope[slot], shelf.weight[slot]
    shelf.slot[row], shelf.row[slot] = slot, row
    for g in range(len(weight)):
        weight[g] = 0.0
    if kind == CONTEST:
        shelf.log_peak[slot] = _contest(rows, n, rows.curve[row], value, slope, shelf.product)
        return
    curve, log_rate, log_height = (
        rows.curves[n, rows.curve[row]],
        rows.log_rate[n, row],
        rows.log_peak[n, rows.curve[row]],
    )
    if kind == EXPOSURE:
        shelf.log_peak[slot] = _exposure(log_rate, math.exp(log_height), curve, value, slope)
        return
    shelf.log_peak[slot] = _log_factor(kind, log_rate + log_height)
    if kind == ODDS:
        _odds(log_rate + log_height, shelf.log_peak[slot], curve, value, slope)
        return
    for g in range(len(curve)):
        value[g], slope[g] = curve[g], 1.0


@helper
def _pass_on(by_curve: np.ndarray, factor: float, one: np.ndarray, other: np.ndarray) -> float:
    """Add `factor * one * other` to a curve's gradient. Returns the sum of `one * other`."""
    total = 0.0
    for g in range(len(by_curve)):
        by_curve[g] += factor * one[g] * other[g]
        total += one[g] * other[g]
    return total


@helper
def _clear(rows: Rows, n: int, shelf: Shelf, used: int, results: Results) -> None:
    """Empty the shelf, and pass each row's gradient on to its rate and curve."""
    for slot in range(used):
        row, weight, slope = shelf.row[slot], shelf.weight[slot], shelf.slope[slot]
        shelf.slot[row] = -1
        if not results.by_log_rate.size:
            continue
        if rows.kind[row] != CONTEST:
            factor = rows.log_rate[n, row] if rows.kind[row] == EXPOSURE else 1.0
            results.by_log_rate[n, row] += _pass_on(results.by_log_curves[n, rows.curve[row]], factor, weight, slope)
            continue
        for g in range(len(weight)):
            weight[g] *= slope[g]
        _add(results.by_totals[n, rows.contests[n, rows.curve[row], 0]], 1.0, weight)
        for place in range(1, _part_count(rows, n, rows.curve[row])):
            part, rate = rows.contests[n, rows.curve[row], place], _part_rate(rows, n, rows.curve[row], place)
            curve = rows.curve[part]
            results.by_log_rate[n, part] += rate * _pass_on(
                results.by_log_curves[n, curve], rate, weight, rows.curves[n, curve]
            )


@helper
def _multiply(terms: Terms, n: int, record: int, shelf: Shelf) -> tuple[float, float]:
    """Fill `shelf.product`. Returns its sum, and the log of what it was divided by."""
    product, slot = shelf.product, shelf.slot[terms.first_row[n, record]]
    value, log_scale, total = shelf.value[slot], shelf.log_peak[slot], 0.0
    for g in range(len(product)):
        product[g] = value[g]
    for term in range(terms.ends[n, record - 1], terms.ends[n, record]):
        slot, power = shelf.slot[terms.row[n, term]], terms.power[n, term]
        value, log_scale = shelf.value[slot], log_scale + power * shelf.log_peak[slot]
        for _ in range(power):
            total = 0.0
            for g in range(len(product)):
                product[g] *= value[g]
                total += product[g]
    return total, log_scale


@helper
def _multiply_in_logs(rows: Rows, terms: Terms, n: int, record: int, product: np.ndarray) -> tuple[float, float]:
    first, peak, total = terms.first_row[n, record], -math.inf, 0.0
    for g in range(len(product)):
        product[g] = rows.log_rate[n, first] + rows.log_curves[n, rows.curve[first], g]
        for term in range(terms.ends[n, record - 1], terms.ends[n, record]):
            product[g] += terms.power[n, term] * _log_factor_in_cell(rows, n, terms.row[n, term], g)
        peak = max(peak, product[g])
    for g in range(len(product)):
        product[g] = math.exp(product[g] - peak)
        total += product[g]
    return total, peak


@helper
def _spread_gradient(terms: Terms, n: int, record: int, upstream: np.ndarray, total: float, shelf: Shelf) -> None:
    """Every row of the product gets the same gradient in its log, times its power."""
    product, scale = shelf.product, upstream[0] / total
    if len(upstream) > 1:
        scale = 1 / total
        for g in range(len(product)):
            product[g] *= upstream[g]
    _add(shelf.weight[shelf.slot[terms.first_row[n, record]]], scale, product)
    for term in range(terms.ends[n, record - 1], terms.ends[n, record]):
        _add(shelf.weight[shelf.slot[terms.row[n, term]]], scale * terms.power[n, term], product)


@kernel
def integrate(rows: Rows, terms: Terms, upstream: np.ndarray, shelf: Shelf, results: Results) -> None:
    """`upstream` is (stratum, record, 1), the gradient in `log_total`; or (stratum, record, cell), that in `shares`."""
    for n in range(len(terms.ends)):
        used = 0
        for record in range(1, terms.ends.shape[1]):
            begin, end = terms.ends[n, record - 1], terms.ends[n, record]
            if begin == end:
                continue
            if used + 1 + end - begin > len(shelf.row):
                _clear(rows, n, shelf, used, results)
                used = 0
            for term in range(begin - 1, end):
                row = terms.first_row[n, record] if term < begin else terms.row[n, term]
                if shelf.slot[row] < 0:
                    _shelve(rows, n, row, shelf, used)
                    used += 1

            total, log_scale = _multiply(terms, n, record, shelf)
            if not total > LEAST_TRUSTED:
                total, log_scale = _multiply_in_logs(rows, terms, n, record, shelf.product)
            results.log_total[n, record] = math.log(total) + log_scale
            if results.shares.size:
                _add(results.shares[n, record], 1 / total, shelf.product)
            if results.by_log_rate.size:
                _spread_gradient(terms, n, record, upstream[n, record], total, shelf)
        _clear(rows, n, shelf, used, results)

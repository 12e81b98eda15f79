"""Each record's probability summed over cells, and the gradient of its log.

A record is a short product of rows of factors (see `plain.records`). Each row is worked out once, scaled to be at most
1, and kept in a small cache. So a record needs no exponential, and one log. A product that comes out too small to trust,
as for a far recapture, is done again in log space.

The kernel's helpers get the `Rows` and `Results` of one group of one data set, without their first axis.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Float64, Int64

from oscr_torch.likelihood.kernels.compiling import cell_loop, helper, kernel
from oscr_torch.likelihood.kernels.lanes import (
    add_once,
    add_shared,
    as_index,
    my_cells,
    my_items,
    put,
    runs_per_item,
    team,
    team_max,
    team_sum,
)
from oscr_torch.likelihood.kernels.row_loops import Row, add, add_to_shared, assign, fill

HAZARD, ODDS, EXPOSURE, COMPETING = range(4)
"""The kinds of row: those of `Factor`, and one for `CompetingHazards`."""
SMALL_HAZARD = 0.5
"""Up to this hazard, a series gives expm1(h) / h to full precision."""
MODERATE_HAZARD = 4.0
"""Up to this one, the series does so after three doublings."""
LEAST_TRUSTED = 1e-100
"""Curves are cut off at 1e-150 of their peak, which makes no difference to a sum above this."""
_MODERATE_SCALE = MODERATE_HAZARD / math.expm1(MODERATE_HAZARD)
"""It brings expm1(h) / h down to at most 1, for a moderate hazard."""
_ORDER = 14
_SLOPE_ORDER = 13
_SERIES = tuple(1 / math.factorial(order) for order in range(_ORDER, 0, -1))
"""The coefficients of expm1(x) / x, from the highest power down."""


class Rows(NamedTuple):
    """All rows of factors. The hazard of a row in cell g is exp(log_rate[row] + log_curves[curve[row], g])."""

    kind: Int64[Any, " row"]
    curve: Int64[Any, "group row"]
    """A data set lists the curves of all its groups, which may share them. For a COMPETING row, this is its index in `parts`."""
    parts: Int64[Any, "n competing part"]
    totals: Float64[Any, "n total cell"]
    """These two are as in `CompetingHazards`."""
    log_rate: Float64[Any, "n row"]
    """For EXPOSURE this is the rate itself, not logged."""
    log_curves: Float64[Any, "b curve cell"]
    log_peak: Float64[Any, "b curve"]
    """The highest value of each of `log_curves`."""
    curves: Float64[Any, "b curve cell"]
    """exp(log_curves - log_peak), which is at most 1."""


class Terms(NamedTuple):
    """The rows that each record multiplies. The last three fields are as in `Records`."""

    first_row: Int64[Any, "n record"]
    """The row from which the product starts: the probability that nothing is seen, perhaps jointly with the centre."""
    ends: Int64[Any, "n record"]
    row: Int64[Any, "n term"]
    power: Int64[Any, "n term"]


class Results(NamedTuple):
    """The gradients have no rows, curves or totals if they are not wanted, and `shares` has no records."""

    log_total: Float64[Any, "n record"]
    """The log of each product, summed over cells. If the first row includes Pr(centre g), it is log m(y_r)."""
    shares: Float64[Any, "n record cell"]
    """shares[r, g] is cell g's share of that sum. If the first row includes Pr(centre g), it is Pr(centre g | record r)."""
    grad_log_rate: Float64[Any, "n row"]
    grad_log_curves: Float64[Any, "b curve cell"]
    grad_totals: Float64[Any, "n total cell"]


class RowCache(NamedTuple):
    """The rows that a team has worked out. The kernel gets those of all teams, and its helpers one, without that axis."""

    slot: Int64[Any, "team row"]
    """Where each row is in the cache, or -1."""
    row: Int64[Any, "team slot"]
    log_scale: Float64[Any, "team slot"]
    value: Float64[Any, "team slot cell"]
    """value[slot, g] = factor[row, g] / exp(log_scale[slot])"""
    slope: Float64[Any, "team slot cell"]
    """d log factor / d log hazard. For EXPOSURE it is by the rate, and for COMPETING by the total hazard, not logged."""
    grad_log_factor: Float64[Any, "team slot cell"]
    """The sum over the records that have used the row so far."""
    product: Float64[Any, "team cell"]
    """The product of the record in hand."""


@helper
def _expm1_ratio(x: float) -> float:
    """expm1(x) / x, up to SMALL_HAZARD. Unlike expm1, it vectorises."""
    total = 0.0
    for order in range(_ORDER):
        total = total * x + _SERIES[order]
    return total


@helper
def _expm1_ratio_slope(x: float) -> float:
    total = 0.0
    for order in range(_SLOPE_ORDER):
        total = total * x + _SERIES[order] * (_SLOPE_ORDER - order)
    return total


@helper
def _doubled(x: float, ratio: float, slope: float) -> tuple[float, float]:
    """From expm1(x) / x and its slope, the same at 2 x."""
    return ratio * (1 + x * ratio / 2), (slope * (1 + x * ratio) + ratio * ratio / 2) / 2


@helper
def _moderate_ratio(x: float) -> tuple[float, float]:
    """expm1(x) / x and its slope, up to MODERATE_HAZARD."""
    ratio, slope = _doubled(x / 8, _expm1_ratio(x / 8), _expm1_ratio_slope(x / 8))
    ratio, slope = _doubled(x / 4, ratio, slope)
    return _doubled(x / 2, ratio, slope)


@helper
def _log_expm1_ratio(x: float) -> float:
    """log(expm1(x) / x), for any hazard."""
    if x <= SMALL_HAZARD:
        return math.log(_expm1_ratio(x))
    return x + math.log(-math.expm1(-x) / x)


@helper
def _part_rate(rows: Rows, competing: int, place: int) -> float:
    """What multiplies the scaled curve of one part of a total hazard. Parts in odd places are taken away."""
    part = rows.parts[competing, place]
    sign = 1 - 2 * (place % 2)
    return sign * math.exp(rows.log_rate[part] + rows.log_peak[rows.curve[part]])


@helper
def _part_count(rows: Rows, competing: int) -> int:
    count = 0
    while count < rows.parts.shape[1] and rows.parts[competing, count] >= 0:
        count += 1
    return count


@helper
def _competing(rows: Rows, competing: int, value: Row, slope: Row, total: Row) -> float:
    """Fill the `value` and `slope` of expm1(H) / H, and return its log scale. `total` is scratch space for H."""
    assign(total, 1.0, rows.totals[rows.parts[competing, 0]])
    for place in range(1, _part_count(rows, competing)):
        curve = rows.curve[rows.parts[competing, place]]
        add(total, _part_rate(rows, competing, place), rows.curves[curve])
    large_hazards = 0
    for g in my_cells(len(total)):
        ratio, ratio_slope = _moderate_ratio(total[g])
        value[g] = ratio * _MODERATE_SCALE
        slope[g] = ratio_slope / ratio
        large_hazards += 1 if total[g] > MODERATE_HAZARD else 0
    if team_sum(float(large_hazards)) == 0:
        return -math.log(_MODERATE_SCALE)

    # The series does not serve every cell. Mend the others, and scale all by the largest hazard.
    largest = 0.0
    for g in my_cells(len(total)):
        largest = max(largest, total[g])
    largest = team_max(largest)
    scale = math.exp(-largest)
    for g in my_cells(len(total)):
        if total[g] > MODERATE_HAZARD:
            caught = 1 - math.exp(-total[g])
            value[g] = math.exp(total[g] - largest) * caught / total[g]
            slope[g] = 1 / caught - 1 / total[g]
        else:
            value[g] *= scale / _MODERATE_SCALE
    return largest


@helper
def _log_factor(kind: int, log_hazard: float) -> float:
    """The log of a HAZARD or ODDS factor."""
    if kind == HAZARD:
        return log_hazard
    return log_hazard + _log_expm1_ratio(math.exp(log_hazard))


@helper
def _log_factor_in_cell(rows: Rows, row: int, g: int) -> float:
    """log factor[row, g], without the cache."""
    kind = rows.kind[row]
    curve = rows.curve[row]
    if kind == EXPOSURE:
        return -rows.log_rate[row] * math.exp(rows.log_curves[curve, g])
    if kind != COMPETING:
        return _log_factor(kind, rows.log_rate[row] + rows.log_curves[curve, g])
    total = rows.totals[rows.parts[curve, 0], g]
    for place in range(1, _part_count(rows, curve)):
        part_curve = rows.curve[rows.parts[curve, place]]
        total += _part_rate(rows, curve, place) * rows.curves[part_curve, g]
    return _log_expm1_ratio(total)


@cell_loop
def _odds(log_rate: float, log_scale: float, curve: Row, value: Row, slope: Row) -> None:
    """Fill the `value` and `slope` of expm1(rate * curve)."""
    rate = math.exp(log_rate)
    scaled_rate = math.exp(log_rate - log_scale)
    for g in my_cells(len(curve)):
        hazard = rate * curve[g]
        ratio = _expm1_ratio(hazard)
        value[g] = scaled_rate * curve[g] * ratio
        slope[g] = hazard + 1 / ratio
    if rate > SMALL_HAZARD:  # the series does not serve every cell
        for g in my_cells(len(curve)):
            hazard = rate * curve[g]
            if hazard > SMALL_HAZARD:
                seen = -math.expm1(-hazard)
                value[g] = math.exp(hazard - log_scale) * seen
                slope[g] = hazard / seen


@cell_loop
def _exposure(rate: float, peak: float, curve: Row, value: Row, slope: Row) -> float:
    """Fill the `value` and `slope` of exp(-rate * peak * curve), and return its log scale."""
    log_scale = max(-rate * peak, 0.0)
    for g in my_cells(len(curve)):
        slope[g] = -peak * curve[g]
        log_value = rate * slope[g] - log_scale
        ratio, _ = _moderate_ratio(log_value)
        value[g] = 1 + log_value * ratio
    if abs(rate * peak) > MODERATE_HAZARD:  # the series does not serve every cell
        for g in my_cells(len(curve)):
            value[g] = math.exp(rate * slope[g] - log_scale)
    return log_scale


@helper
def _add_to_cache(rows: Rows, row: int, cache: RowCache, slot: int) -> None:
    kind = rows.kind[row]
    value = cache.value[slot]
    slope = cache.slope[slot]
    put(cache.slot, row, slot)
    put(cache.row, slot, row)
    fill(cache.grad_log_factor[slot], 0.0)
    if kind == COMPETING:
        put(cache.log_scale, slot, _competing(rows, rows.curve[row], value, slope, cache.product))
        return
    curve = rows.curves[rows.curve[row]]
    log_rate = rows.log_rate[row]
    log_peak = rows.log_peak[rows.curve[row]]
    if kind == EXPOSURE:
        put(cache.log_scale, slot, _exposure(log_rate, math.exp(log_peak), curve, value, slope))
        return
    put(cache.log_scale, slot, _log_factor(kind, log_rate + log_peak))
    if kind == ODDS:
        _odds(log_rate + log_peak, cache.log_scale[slot], curve, value, slope)
        return
    for g in my_cells(len(curve)):
        value[g] = curve[g]
        slope[g] = 1.0


@cell_loop
def _add_product_and_dot(shared: Row, factor: float, one: Row, other: Row) -> float:
    """Add factor * one * other to a row that teams share. Return the dot product of `one` and `other`."""
    total = 0.0
    for g in my_cells(len(shared)):
        product = one[g] * other[g]
        add_shared(shared, g, factor * product)
        total += product
    return team_sum(total)


@helper
def _empty_cache(rows: Rows, cache: RowCache, used: int, results: Results) -> None:
    """Empty the cache, and pass each row's gradient on to its rate and its curve, or to the parts of its total."""
    for slot in range(used):
        row = cache.row[slot]
        grad = cache.grad_log_factor[slot]
        slope = cache.slope[slot]
        put(cache.slot, row, -1)
        if len(results.grad_log_rate) == 0:
            continue
        if rows.kind[row] != COMPETING:
            to_curve = rows.log_rate[row] if rows.kind[row] == EXPOSURE else 1.0
            grad_curve = results.grad_log_curves[rows.curve[row]]
            grad_rate = _add_product_and_dot(grad_curve, to_curve, grad, slope)
            add_once(results.grad_log_rate, row, grad_rate)
            continue
        for g in my_cells(len(grad)):
            grad[g] *= slope[g]  # which makes it the gradient of the total hazard
        competing = rows.curve[row]
        add_to_shared(results.grad_totals[rows.parts[competing, 0]], 1.0, grad)
        for place in range(1, _part_count(rows, competing)):
            part = rows.parts[competing, place]
            rate = _part_rate(rows, competing, place)
            curve = rows.curve[part]
            grad_curve = results.grad_log_curves[curve]
            grad_rate = _add_product_and_dot(grad_curve, rate, grad, rows.curves[curve])
            add_once(results.grad_log_rate, part, rate * grad_rate)


@helper
def _multiply(terms: Terms, n: int, record: int, cache: RowCache) -> tuple[float, float]:
    """Fill `cache.product` from the cached rows. Return its sum, and the log of what it has been divided by."""
    product = cache.product
    slot = cache.slot[terms.first_row[n, record]]
    value = cache.value[slot]
    log_scale = cache.log_scale[slot]
    total = 0.0
    for g in my_cells(len(product)):
        product[g] = value[g]
    for term in range(terms.ends[n, record - 1], terms.ends[n, record]):
        slot = cache.slot[terms.row[n, term]]
        power = terms.power[n, term]
        value = cache.value[slot]
        log_scale += power * cache.log_scale[slot]
        for _ in range(power):
            total = 0.0  # only the last sum counts, but this saves a loop
            for g in my_cells(len(product)):
                product[g] *= value[g]
                total += product[g]
    return team_sum(total), log_scale


@helper
def _multiply_in_logs(rows: Rows, terms: Terms, n: int, record: int, product: Row) -> tuple[float, float]:
    """Like `_multiply`, but it cannot underflow."""
    first = terms.first_row[n, record]
    peak = -math.inf
    for g in my_cells(len(product)):
        product[g] = rows.log_rate[first] + rows.log_curves[rows.curve[first], g]
        for term in range(terms.ends[n, record - 1], terms.ends[n, record]):
            product[g] += terms.power[n, term] * _log_factor_in_cell(rows, terms.row[n, term], g)
        peak = max(peak, product[g])
    peak = team_max(peak)
    total = 0.0
    for g in my_cells(len(product)):
        product[g] = math.exp(product[g] - peak)
        total += product[g]
    return team_sum(total), peak


@helper
def _multiply_back(terms: Terms, n: int, record: int, upstream: Row, total: float, cache: RowCache) -> None:
    """Add upstream * shares, times the row's power, to the `grad_log_factor` of each row of the record."""
    product = cache.product
    scale = upstream[0] / total
    if len(upstream) > 1:
        scale = 1 / total
        for g in my_cells(len(product)):
            product[g] *= upstream[g]
    add(cache.grad_log_factor[cache.slot[terms.first_row[n, record]]], scale, product)
    for term in range(terms.ends[n, record - 1], terms.ends[n, record]):
        slot = cache.slot[terms.row[n, term]]
        add(cache.grad_log_factor[slot], scale * terms.power[n, term], product)


@helper
def _integrate_run(
    rows: Rows,
    terms: Terms,
    n: int,
    start: int,
    stop: int,
    upstream: Any,
    cache: RowCache,
    results: Results,
) -> None:
    """Do the records from `start` up to `stop`. The cache is empty before and after."""
    used = 0
    for record in range(start, stop):
        begin = terms.ends[n, record - 1]
        end = terms.ends[n, record]
        if begin == end:  # padding
            continue
        if used + 1 + end - begin > len(cache.row):
            _empty_cache(rows, cache, used, results)
            used = 0
        for term in range(begin - 1, end):  # one more than the terms, for the first row
            row = terms.first_row[n, record] if term < begin else terms.row[n, term]
            if cache.slot[row] < 0:
                _add_to_cache(rows, row, cache, used)
                used += 1

        total, log_scale = _multiply(terms, n, record, cache)
        if not total > LEAST_TRUSTED:
            total, log_scale = _multiply_in_logs(rows, terms, n, record, cache.product)
        put(results.log_total, record, math.log(total) + log_scale)
        if len(results.shares):
            add(results.shares[record], 1 / total, cache.product)
        if len(results.grad_log_rate):
            _multiply_back(terms, n, record, upstream[record], total, cache)
    _empty_cache(rows, cache, used, results)


@kernel
def integrate(
    rows: Rows,
    terms: Terms,
    upstream: Float64[Any, "n record cell"],
    caches: RowCache,
    results: Results,
) -> None:
    """Fill `results`, which must start as zeros. A team takes a run of records.

    `upstream` is the gradient of `shares`, with the total that divides them held constant. If its last axis has length
    1, it is the gradient of `log_total`.
    """
    cache = RowCache(
        caches.slot[team()],
        caches.row[team()],
        caches.log_scale[team()],
        caches.value[team()],
        caches.slope[team()],
        caches.grad_log_factor[team()],
        caches.product[team()],
    )
    strata = len(terms.ends)
    groups = len(rows.curve)
    runs = runs_per_item(strata)
    count = terms.ends.shape[1] - 1  # number 0 stands for no record
    for item in my_items(strata * runs):
        n = as_index(item // runs)
        run = item % runs
        start = 1 + count * run // runs
        stop = 1 + count * (run + 1) // runs
        b = as_index(n // groups)
        its_rows = Rows(
            rows.kind,
            rows.curve[n % groups],
            rows.parts[n],
            rows.totals[n],
            rows.log_rate[n],
            rows.log_curves[b],
            rows.log_peak[b],
            rows.curves[b],
        )
        its_results = Results(
            results.log_total[n],
            results.shares[n],
            results.grad_log_rate[n],
            results.grad_log_curves[b],
            results.grad_totals[n],
        )
        _integrate_run(its_rows, terms, n, start, stop, upstream[n], cache, its_results)

"""Polynomials, splines and scaling. Each keeps the knots or moments that it first met."""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic import transforms

from oscr_torch.model.formulas.tree import FormulaError
from oscr_torch.model.formulas.values import Basis, State, Value, count, defined, flag, is_logical, numbers, single

_HIGHEST_DEGREE = 50


def _ends(boundary_knots: Value, lower_bound: Value = None, upper_bound: Value = None) -> list[Any]:
    """A spline's lower and upper ends, with None for one that the data are to set."""
    if boundary_knots is None:
        return [None if end is None else single(defined(end), "a bound") for end in (lower_bound, upper_bound)]
    ends = defined(boundary_knots)
    if len(ends) != 2:
        raise FormulaError("Boundary.knots needs two numbers, as in c(0,12)")
    return sorted(ends)


def _size(df: Value, knots: Value) -> dict[str, Any]:
    """As in R, knots win over df."""
    if knots is not None:
        return {"knots": sorted(defined(knots))}
    return {} if df is None else {"df": count(df, "df")}


def poly(state: State, /, x: Value, degree: Value = None, raw: Value = None) -> Basis:
    highest = 1 if degree is None else count(degree, "degree", 1, _HIGHEST_DEGREE)
    is_raw = flag(raw, "raw", False)
    matrix = np.asarray(transforms.poly(defined(x), highest, is_raw, _state=state))
    return Basis(dict(enumerate(matrix.T, 0 if is_raw else 1)))


def scale(state: State, /, x: Value, center: Value = None, scale: Value = None, ddof: Value = None) -> np.ndarray:
    """`center` and `scale` are each TRUE, FALSE or a number."""
    options = {}
    for name, value in {"center": center, "scale": scale, "ddof": ddof}.items():
        if value is not None:
            options[name] = single(value if is_logical(value) else numbers(value), name)
    return np.asarray(transforms.scale(numbers(x), **options, _state=state))


def center(state: State, /, x: Value) -> np.ndarray:
    return scale(state, x, scale=np.array([False]))


def bs(
    state: State,
    /,
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = None,
    intercept: Value = None,
    *,
    boundary_knots: Value = None,
    lower_bound: Value = None,
    upper_bound: Value = None,
    extrapolation: Value = None,
) -> Basis:
    """Beyond its ends it goes on as a polynomial, as R's does."""
    has_intercept = flag(intercept, "intercept", False)
    lower, upper = _ends(boundary_knots, lower_bound, upper_bound)
    options = _size(df, knots) | {
        "degree": 3 if degree is None else count(degree, "degree", 0, _HIGHEST_DEGREE),
        "include_intercept": has_intercept,
        "lower_bound": lower,
        "upper_bound": upper,
        "extrapolation": "extend" if extrapolation is None else single(extrapolation, "extrapolation"),
    }
    x = defined(x)
    if not state and boundary_knots is not None:  # only the values within them place the knots
        transforms.basis_spline(x[(lower <= x) & (x <= upper)], **options, _state=state)
    return Basis(dict(transforms.basis_spline(x, **options, _state=state)), has_intercept)


def _natural_knots(x: np.ndarray, size: dict[str, Any], has_intercept: bool, boundary_knots: Value) -> np.ndarray:
    lower, upper = (x.min(), x.max()) if boundary_knots is None else _ends(boundary_knots)
    inner = size.get("knots")
    if inner is None:
        pieces = max(size.get("df", 1) - int(has_intercept), 1)
        inner = np.quantile(x[(lower <= x) & (x <= upper)], np.arange(1, pieces) / pieces)
    if not lower < upper or not all(lower < knot < upper for knot in inner):
        raise FormulaError("a knot is at or beyond an end of the values. Lower df, or give knots between the ends")
    return np.r_[[lower] * 4, inner, [upper] * 4]


def ns(
    state: State,
    /,
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: Value = None,
    boundary_knots: Value = None,
) -> Basis:
    """The combinations of cubic B-splines that have no curvature at either end, and go on from there in a line."""
    from scipy.interpolate import BSpline  # which is slow to import

    x = defined(x)
    has_intercept = flag(intercept, "intercept", False)
    if not state:
        state["knots"] = _natural_knots(x, _size(df, knots), has_intercept, boundary_knots)
    ends = state["knots"][[0, -1]]
    identity = np.eye(len(state["knots"]) - 4)
    splines = BSpline(state["knots"], identity if has_intercept else identity[:, 1:], 3)
    straight = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    within = x.clip(*ends)
    matrix = (splines(within) + (x - within)[:, None] * splines(within, nu=1)) @ straight
    return Basis(dict(enumerate(matrix.T, 1)), has_intercept)


def _regression_spline(transform: Callable) -> Callable[..., Basis]:
    def spline(
        state: State,
        /,
        x: Value,
        df: Value = None,
        knots: Value = None,
        lower_bound: Value = None,
        upper_bound: Value = None,
        constraints: Value = None,
        *,
        boundary_knots: Value = None,
        extrapolation: Value = None,
    ) -> Basis:
        lower, upper = _ends(boundary_knots, lower_bound, upper_bound)
        options = _size(df, knots) | {
            "lower_bound": lower,
            "upper_bound": upper,
            "constraints": None if constraints is None else single(constraints, "constraints"),
            "extrapolation": "extend" if extrapolation is None else single(extrapolation, "extrapolation"),
        }
        return Basis(dict(transform(defined(x), **options, _state=state)))

    return spline


cr = _regression_spline(transforms.natural_cubic_spline)
cc = _regression_spline(transforms.cyclic_cubic_spline)

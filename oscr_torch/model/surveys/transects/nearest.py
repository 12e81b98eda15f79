"""The nearest line to each point of the quadrature.

It gives the answers of `SurveyLines.nearest`, but is far quicker for many points.
"""

import numpy as np

_CACHED_PAIRS = 2**15
"""So many pairs of a point and a segment are measured at once."""
_FEW_SEGMENTS = 64
"""With no more than this, it is quicker to try them all than to rule some out."""
_FEW_POINTS = 64


class Lines:
    """One survey's segments. A point is measured on two axes, along a segment and across it, which start at its middle."""

    def __init__(self, ends: np.ndarray, platform: np.ndarray) -> None:
        """`platform` counts up from 0, in order."""
        self._origin = ends[0, :2]  # projected coordinates are large, and would cost digits
        step = ends[:, 2:] - ends[:, :2]
        middle = (ends[:, 2:] + ends[:, :2]) / 2 - self._origin
        angle = np.arctan2(step[:, 1], step[:, 0])
        axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]).swapaxes(1, 2)
        self._frames = np.concatenate([axes, -(axes * middle).sum(2, keepdims=True)], 2)
        """(along or across, segment, 3). Times a point's x, y and 1, it gives the point's coordinate on that axis."""
        self._half_length = np.hypot(*step.T)[:, None] / 2
        self._platform = platform
        self._platforms = int(platform[-1]) + 1

    def _squared_distances(self, points: np.ndarray, segments: np.ndarray) -> np.ndarray:
        """(segment, point). `points` has rows of x, y and 1, here and below."""
        along, across = self._frames[:, segments] @ points
        half_length = self._half_length[segments]
        along -= along.clip(-half_length, half_length)  # which leaves only what lies beyond an end
        along *= along
        across *= across
        return np.add(along, across, out=across)

    def _try_all(self, points: np.ndarray, segments: np.ndarray) -> np.ndarray:
        """(platform, point): the squared distance from the nearest of these segments."""
        least = np.empty((self._platforms, points.shape[1]))
        bounds = np.searchsorted(self._platform[segments], np.arange(self._platforms + 1))
        at_once = max(1, _CACHED_PAIRS // len(segments))
        for start in range(0, points.shape[1], at_once):
            part = slice(start, start + at_once)
            squares = self._squared_distances(points[:, part], segments)
            for platform in range(self._platforms):
                of_platform = squares[bounds[platform] : bounds[platform + 1]]
                of_platform.min(0, initial=np.inf, out=least[platform, part])
        return least

    def _search(self, points: np.ndarray, segments: np.ndarray) -> np.ndarray:
        """Like `_try_all`, but it halves the points again and again, and drops the segments that are nearest to none.

        So it is exact only for the platforms that are nearest to each point. The others may seem further than they are.
        """
        if len(segments) <= _FEW_SEGMENTS or points.shape[1] <= _FEW_POINTS:
            return self._try_all(points, segments)
        low = points.min(1)
        high = points.max(1)
        from_centre = np.sqrt(self._squared_distances((low + high)[:, None] / 2, segments)[:, 0])
        diameter = np.linalg.norm(high - low)
        # No point is over half a diameter from the centre, so no other segment can gain more than a whole one.
        segments = segments[from_centre <= (from_centre.min() + diameter) * (1 + 1e-6)]
        if len(segments) * points.shape[1] <= _CACHED_PAIRS:
            return self._try_all(points, segments)
        least = np.empty((self._platforms, points.shape[1]))
        widest = points[(high - low).argmax()]
        for half in np.array_split(widest.argpartition(len(widest) // 2), 2):
            least[:, half] = self._search(points.take(half, 1), segments)
        return least

    def nearest(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's distance from the nearest segment, and that segment's platform."""
        points = np.array([x - self._origin[0], y - self._origin[1], np.ones(len(x))])
        squares = self._search(points, np.arange(len(self._platform)))
        least = squares.min(0)
        # Where two platforms share a point or a line, rounding must not choose between them.
        platform = np.zeros(len(x), int)
        for number in reversed(range(self._platforms)):
            platform[squares[number] <= least * (1 + 1e-9)] = number
        return np.sqrt(least), platform

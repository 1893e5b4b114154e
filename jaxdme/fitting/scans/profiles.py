"""The maxima of many functions of a few numbers, by one search on a lattice inside another.

The outer search maximises the *profile* in the last number: the highest value over all the
others, which an inner search finds at each of its points. That takes many more values than
Newton's method. But the functions go on sharing their points, and a bent ridge, or a number
on which a function does not depend, needs nothing special.
"""

import numpy as np

from .lattice import Effort, Evaluate, Maxima, maximise

# The inner maximum is interpolated through its places at so many gaps from the best point.
_AROUND = np.arange(-2, 3)
# Along a level profile, an inner place that moves by this many standard errors is unlimited too.
_MOVES = 0.1
# Each point of an outer search is dear, and has the error of an inner search. So both are
# short, and the outer one has the wider tolerances.
_INNER = Effort(widest=4, slack=2, rounds=7)
_OUTER = Effort(widest=2, slack=5, rounds=8)


def maximise_all(
    evaluate: Evaluate,
    count: int,
    origin: np.ndarray,
    spacing: np.ndarray,
    effort: Effort,
) -> Maxima:
    """`maximise` for k numbers. Points, places and errors have a last axis for them.

    The errors are the marginal ones, which allow for the other numbers. `effort` is for k = 1.
    """
    if not count:
        return Maxima.of_none(len(origin))
    if len(origin) > 1:
        profile = _Profile(evaluate, origin[:-1], spacing[:-1])
        outer = maximise(profile, count, origin[-1], spacing[-1], _OUTER)
        with np.errstate(invalid="ignore"):
            return _joined(outer, profile)

    def of_one(chosen: np.ndarray, x: np.ndarray) -> np.ndarray:
        return evaluate(chosen, x[..., None])

    place, value, error, point, *rest = maximise(
        of_one, count, origin[0], spacing[0], effort
    )
    return Maxima(place[:, None], value, error[:, None], point[:, None], *rest)


class _Profile:
    """The function of the outer search. Its windows overlap, so it remembers its values.

    Attributes:
        keys: In order, as the function's index plus i times the last number.
        inner: The maximum over the other numbers, for each key.
    """

    def __init__(
        self, evaluate: Evaluate, origin: np.ndarray, spacing: np.ndarray
    ) -> None:
        self.evaluate = evaluate
        self.lattice = origin, spacing
        self.keys = np.zeros(0, complex)
        self.inner = Maxima.of_none(len(origin))

    def __call__(self, chosen: np.ndarray, lasts: np.ndarray) -> np.ndarray:
        new = np.setdiff1d(chosen[:, None] + 1j * lasts, self.keys)
        highest = np.full(len(new), -np.inf)

        def with_last(some: np.ndarray, points: np.ndarray) -> np.ndarray:
            last = np.broadcast_to(new.imag[some, None], points.shape[:2])
            values = self.evaluate(
                new.real[some].astype(int), np.dstack([points, last])
            )
            np.fmax.at(highest, some, values.max(axis=1))
            return values

        # A search that does not end still bounds the profile from below. It has no point, so
        # a function whose maximum lies there fails.
        found = maximise_all(with_last, len(new), *self.lattice, _INNER)
        found = found._replace(
            value=np.where(np.isnan(found.value), highest, found.value)
        )
        self.keys, order = np.unique(np.append(self.keys, new), return_index=True)
        pairs = zip(self.inner, found, strict=True)
        self.inner = Maxima._make(np.concatenate(pair)[order] for pair in pairs)
        return self.inner.value[self.index(chosen, lasts)]

    def index(self, chosen: np.ndarray, lasts: np.ndarray) -> np.ndarray:
        """That of the first key at or above each of `lasts`, which have a line for each."""
        places = np.searchsorted(self.keys, chosen[:, None] + 1j * lasts)
        return np.minimum(places, len(self.keys) - 1)


def _joined(outer: Maxima, profile: _Profile) -> Maxima:
    """The outer maxima, with the inner ones interpolated to them.

    An inner number's variance is that for a given last number, plus that of the last
    number times the square of the slope of the one in the other.
    """
    lasts = outer.point[:, None] + outer.gap[:, None] * (_AROUND - 1e-6)
    index = profile.index(np.arange(len(lasts)), np.nan_to_num(lasts))
    near = Maxima._make(a[index] for a in profile.inner)
    best = Maxima._make(a[:, len(_AROUND) // 2] for a in near)
    shift = (outer.place - outer.point) / outer.gap
    powers = np.vander(shift, len(_AROUND), increasing=True)
    to_coefficients = np.linalg.inv(np.vander(_AROUND, increasing=True))
    weights = powers @ to_coefficients
    slopes = (powers[:, :-1] * np.arange(1, len(_AROUND))) @ to_coefficients[1:]
    place, own, slope = (
        np.einsum("na,nak->nk", *pair)
        for pair in ((weights, near.place), (weights, near.error), (slopes, near.place))
    )
    error = np.hypot(own, slope * (outer.error / outer.gap)[:, None])

    # Where anything is level there is no smooth peak to interpolate.
    is_level = np.isinf(outer.error)[:, None]
    is_smooth = np.isfinite(error)
    is_beside = np.abs(np.imag(profile.keys[index]) - lasts) < 1e-3 * outer.gap[:, None]
    moves = np.abs(near.place - best.place[:, None]) > _MOVES * best.error[:, None]
    is_loose = is_level & np.any(moves & is_beside[..., None], axis=1)
    place = np.where(is_smooth, place, best.place)
    error = np.where(is_smooth, error, np.where(is_loose, np.inf, best.error))
    value = np.where(np.isnan(best.at_point), np.nan, outer.value)
    is_found = np.isfinite(value)[:, None]
    pairs = (place, outer.place), (error, outer.error), (best.point, outer.point)
    place, error, point = (np.where(is_found, np.c_[pair], np.nan) for pair in pairs)
    return Maxima(place, value, error, point, best.at_point, outer.gap)

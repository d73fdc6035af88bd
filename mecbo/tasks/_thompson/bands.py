"""Bands of a number's range, for effects that no smooth curve follows, and the test that calls for them."""

import math

from mecbo.typing import Json

BANDS = tuple(f"band {n}" for n in range(9))
_WIDTH = 0.42  # deviations
_EFFECT = 0.7**2  # the variance of a band's mean error, if there is one, in that of one error
_LARGEST_ERROR = 3.0
_CHECKED_EVERY, _MOST_COUNTED = 3, 600


def tents(z: float) -> list[float]:
    """Linear B-splines of a standardised value, each 1 at the middle of its band."""
    values, place = [0.0] * len(BANDS), _place(z)
    below = min(int(place), len(BANDS) - 2)
    values[below : below + 2] = below + 1 - place, place - below
    return values


def lack_of_fit(errors: Json, key: str, z: float, error: float) -> float:
    """Count a standardised error at z, among those of `key`. Now and then, returns the log Bayes factor for bands.

    With n errors that sum to s, a mean from N(0, τ²) against one of zero gives ½s²τ²/(1 + nτ²) − ½log(1 + nτ²).
    That is summed over the bands, less what one mean for all of them would give.
    """
    if key not in errors:
        errors[key] = [0.0] * len(BANDS), [0] * len(BANDS)
    (sums, counts), band = errors[key], round(_place(z))
    sums[band] += min(max(error, -_LARGEST_ERROR), _LARGEST_ERROR)
    counts[band] += 1
    if (count := sum(counts)) % _CHECKED_EVERY:
        return 0.0
    if count >= _MOST_COUNTED:  # or a long good fit would outweigh a later bad one
        del errors[key]
    return sum(map(_evidence, sums, counts)) - max(_evidence(sum(sums), count), 0.0)


def _place(z: float) -> float:
    return min(max(z / _WIDTH + (len(BANDS) - 1) / 2, 0), len(BANDS) - 1)


def _evidence(total: float, count: int) -> float:
    return 0.5 * (total**2 * _EFFECT / (1 + count * _EFFECT) - math.log1p(count * _EFFECT))

"""Rates the pauses within speech by how likely a phrase is to end at each.

A pause is a dip in the odds of speech. Its depth and length count, and so does any change of sound
across it, as when another person answers at once. That change is Hotelling's T² between the spectra
of the speech on the two sides, which needs far less speech than a comparison of covariances does.
"""

import numpy as np

_DIP_LOG_ODDS = 4.0  # A dip is a run of steps below this, and counts down to its negative.
_LEAST_AREA = 3.0  # of a dip, in log-odds times steps. A smaller one is the closure of a stop.
_CLEAR_AREA = 45.0  # The speech on either side of a dip is not followed past one of this area.
_SIDE_STEPS = 78  # the most that is compared on either side
_QUIET_SHARE = 0.3  # This share of a side's steps, the quietest, is left out.
_PRIOR_SHARE = 0.3  # This share of the covariance of all the audio is added to that of the sides.
_CHANGE_WEIGHT = 1.5  # of the log of T², beside the log of the area


def pause_strengths(log_odds: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return the strength of each pause at its quietest step, and zero at every other step.

    Args:
        log_odds: Those of speech, (steps,).
        bands: The log energies in some bands of frequency, (steps, bands).
    """
    depths, loudness = _DIP_LOG_ODDS - log_odds.clip(-_DIP_LOG_ODDS), bands.mean(1)
    areas = {}  # by the step at which the pause is best cut
    for first, end in runs_of(depths > 0):
        if (area := depths[first:end].sum()) >= _LEAST_AREA:
            areas[first + int((loudness[first:end] - depths[first:end] / 2).argmin())] = area
    clear = np.array([0, *(step for step in areas if areas[step] >= _CLEAR_AREA), len(bands)])
    prior = _PRIOR_SHARE * np.cov(bands.T) + 1e-3 * np.eye(bands.shape[1])
    strengths = np.zeros(len(log_odds))
    for step, area in areas.items():
        first = clear[clear < step].max(initial=max(step - _SIDE_STEPS, 0))
        end = clear[clear > step].min(initial=step + _SIDE_STEPS)
        change = _t_squared(_louder(bands[first:step]), _louder(bands[step:end]), prior)
        strengths[step] = np.log(area) + _CHANGE_WEIGHT * np.log1p(change)
    return strengths


def runs_of(truths: np.ndarray) -> list[list[int]]:
    """Return the first index of each run of true values, and the index after its last.

    >>> runs_of(np.array([True, True, False, True]))
    [[0, 2], [3, 4]]
    """
    return np.flatnonzero(np.diff(truths, prepend=False, append=False)).reshape(-1, 2).tolist()


def _louder(bands: np.ndarray) -> np.ndarray:
    return bands[bands.mean(1).argsort(kind="stable")[int(_QUIET_SHARE * len(bands)) :]]


def _t_squared(before: np.ndarray, after: np.ndarray, prior: np.ndarray) -> float:
    """Return the squared distance between the means of two samples, in units of its own error."""
    if not len(before) or not len(after):
        return 0.0
    centred = np.concatenate([before - before.mean(0), after - after.mean(0)])
    covariance = centred.T @ centred / len(centred) + prior
    difference = before.mean(0) - after.mean(0)
    distance = difference @ np.linalg.solve(covariance, difference)
    return distance * len(before) * len(after) / len(centred)

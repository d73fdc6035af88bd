"""The terms of each regression, and their priors. Deviations are of a logarithm, so 0.7 is a factor of two.

Physics shapes them, as in "an upload takes time in proportion to its size", but the data can overrule each one.
"""

import math
from collections.abc import Iterator
from functools import partial

from mecbo.tasks._thompson.bands import BANDS
from mecbo.tasks._thompson.covariates import SHAPES, Covariates
from mecbo.tasks._thompson.hyperparameters import Hyperparameters
from mecbo.tasks._thompson.knobs import BUMP, CURVE, MAIN, KnobBasis
from mecbo.tasks._thompson.regression import DEVICE, LINK, SHARED, TARGET, WORD, WORD_TARGET, Term

WORK, LATENCY, UPLOAD, WHOLE = range(4)
_MOST_BY_MEMBER = 16  # terms of one sort in a target's or a word's block
_MOST_BY_DEVICE = 4  # and of a sort that is dearer to keep
_MOST_CROSSED = 64  # products of a feature and a knob


def delay_terms(covariates: Covariates, knobs: KnobBasis, h: Hyperparameters) -> list[Term]:
    terms = [
        Term(SHARED, WORK, 1.0, mean=math.log(0.4)),
        Term(SHARED, LATENCY, 1.0, mean=math.log(0.3)),
        Term(SHARED, UPLOAD, 1.0, mean=math.log(0.3)),
        Term(SHARED, WORK, 0.5, "size alone", mean=0.5),
        Term(SHARED, WORK, 0.3, "work", mean=1.0),
        Term(SHARED, WORK, 0.1, "size"),
        Term(SHARED, UPLOAD, 0.25, "size", mean=1.0),
        Term(SHARED, WORK, 0.7, "local", mean=0.9),
        Term(TARGET, WORK, 0.7, jump=0.3),
        Term(TARGET, LATENCY, 1.0, jump=0.3),
        Term(TARGET, UPLOAD, 0.6, jump=0.3),
        Term(TARGET, WORK, 0.6 * h.interaction, "size"),
        Term(TARGET, WORK, 0.4 * h.interaction, "work"),
        Term(TARGET, WORK, 0.15, "load"),
        Term(TARGET, LATENCY, 0.7, "idle"),
        Term(TARGET, LATENCY, 1.5, "long idle"),
        Term(DEVICE, WORK, 0.5, "local", adapts=True),
        Term(DEVICE, WORK, 0.15, adapts=True),
        Term(DEVICE, LATENCY, 0.2, adapts=True),
        Term(DEVICE, UPLOAD, 0.2, adapts=True),
        Term(DEVICE, WORK, h.drift, "local", drift_time=h.slow_time, adapts=True),
        Term(DEVICE, UPLOAD, h.drift, drift_time=h.slow_time, adapts=True),
        # If the first delays were put down to work, a link's effect must still have somewhere to go.
        Term(LINK, WORK, 0.1, adapts=True),
        Term(LINK, WORK, h.link_drift / 3, drift_time=h.fast_time, adapts=True),
        Term(LINK, LATENCY, 0.4, adapts=True),
        Term(LINK, UPLOAD, 0.3, adapts=True),
    ]
    for time, jump in ((h.slow_time, 1.0), (h.fast_time, 0.0)):
        drifting = partial(Term, drift_time=time, adapts=True)
        terms += [drifting(TARGET, part, h.drift, jump=jump) for part in (WORK, LATENCY, UPLOAD)]
        terms += [drifting(LINK, part, h.link_drift) for part in (LATENCY, UPLOAD)]
    for part, size in ((WORK, 1.0), (UPLOAD, 1.0), (LATENCY, 0.7)):
        terms += _told_of_targets(covariates, part, 2 * h.feature_effect * size)
    terms += [Term(SHARED, UPLOAD, h.feature_effect, f"linear {name}") for name in covariates.framed["task"]]
    smooth = [j for j in range(1, len(knobs.names)) if knobs.shapes[j] != BUMP]
    terms += [Term(SHARED, UPLOAD, knobs.deviations[j], basis=knobs.names[j]) for j in smooth]
    terms.append(Term(WORD, UPLOAD, h.feature_effect, adapts=True))
    return terms + list(_effects(covariates, knobs, WORK, WHOLE, h, 1.0))


def metric_terms(covariates: Covariates, knobs: KnobBasis, h: Hyperparameters) -> list[Term]:
    terms = [
        Term(SHARED, 0, 1.0),
        Term(SHARED, 0, 0.4, "size"),
        Term(SHARED, 0, 0.4, "work"),
        Term(TARGET, 0, 0.7, jump=0.3),
        Term(TARGET, 0, 0.3, "size"),
        Term(TARGET, 0, 0.3, "work"),
        Term(TARGET, 0, 0.1, "load"),
        Term(TARGET, 0, h.metric_drift, drift_time=h.slow_time, adapts=True, jump=1.0),
        Term(TARGET, 0, h.metric_drift, drift_time=h.fast_time, adapts=True),
        Term(DEVICE, 0, 0.3, "local", adapts=True),
        Term(DEVICE, 0, 0.1, adapts=True),
        Term(LINK, 0, 0.1, adapts=True),
        Term(LINK, 0, h.metric_drift, drift_time=h.slow_time, adapts=True),
    ]
    return [
        *terms,
        *_told_of_targets(covariates, 0, h.feature_effect),
        *_effects(covariates, knobs, 0, 0, h, 0.5),
    ]


def failure_terms(covariates: Covariates, knobs: KnobBasis, h: Hyperparameters) -> list[Term]:
    """Of a probit: −2.6 is one failure in two hundred."""
    terms = [
        Term(SHARED, 0, 0.5, mean=-2.8),
        Term(SHARED, 0, 0.2, "size"),
        Term(SHARED, 0, 0.2, "work"),
        Term(TARGET, 0, 0.6),
        Term(TARGET, 0, 0.5, "size"),
        Term(TARGET, 0, 0.2, "load"),
        Term(TARGET, 0, 0.3, "burst"),
        Term(TARGET, 0, 2 * h.drift, drift_time=h.slow_time, adapts=True),
        Term(DEVICE, 0, 0.2, "local"),
        Term(LINK, 0, 0.3, adapts=True),
        Term(LINK, 0, 3 * h.drift, drift_time=h.slow_time, adapts=True),
        Term(WORD_TARGET, 0, 0.3, adapts=True),
    ]
    terms += [Term(SHARED, 0, 0.2, f"linear {name}") for names in covariates.framed.values() for name in names]
    terms += [Term(TARGET, 0, 0.5, f"linear {name}") for name in covariates.framed["task"][:_MOST_BY_DEVICE]]
    smooth = _functions(knobs, MAIN) + _functions(knobs, CURVE)
    terms += [Term(SHARED, 0, 0.5, basis=knobs.names[j]) for j in smooth]
    return terms + [Term(TARGET, 0, 0.8, basis=knobs.names[j]) for j in smooth[:_MOST_BY_MEMBER]]


def _told_of_targets(covariates: Covariates, part: int, effect: float) -> Iterator[Term]:
    for name in covariates.framed["target"]:
        for shape, size in zip(SHAPES, (1.0, 0.5, 0.3), strict=True):
            yield Term(SHARED, part, effect * size, f"{shape} {name}")
        if part == WORK:
            yield Term(TARGET, part, effect / 3, f"linear {name}")


def _effects(
    covariates: Covariates, knobs: KnobBasis, part: int, whole: int, h: Hyperparameters, knob_effect: float
) -> Iterator[Term]:
    """Of knobs, numbers and words: alone, on each target, and crossed, so that a feature can move a knob's best.

    Physics puts a plain trend in one `part`. An odd shape acts on the `whole`, since a dip in one part of a sum could
    never be drawn deep enough to be tried.
    """
    numbers, mains, curves = covariates.framed["task"], _functions(knobs, MAIN), _functions(knobs, CURVE)
    effect = h.feature_effect
    for j in range(1, len(knobs.names)):
        where, scale = (whole, 0.5) if knobs.shapes[j] == BUMP else (part, knob_effect)
        deviation = scale * knobs.deviations[j]
        yield Term(SHARED, where, deviation, basis=knobs.names[j], jump=0.1 * deviation**2)
    for j in (mains + curves)[:_MOST_BY_MEMBER]:
        yield Term(TARGET, part, h.interaction * knob_effect * knobs.deviations[j], basis=knobs.names[j], jump=0.1)
        yield Term(WORD, part, 2 * effect * knobs.deviations[j], basis=knobs.names[j], adapts=True)
    for j in mains[:_MOST_BY_DEVICE]:
        yield Term(DEVICE, part, 1.5 * effect * knob_effect * knobs.deviations[j], basis=knobs.names[j], adapts=True)
        yield Term(SHARED, part, h.drift * knob_effect / 3, basis=knobs.names[j], drift_time=h.slow_time, adapts=True)
    effect /= max(len(numbers) / 2, 1) ** 0.5  # of many features, most matter little
    for name in numbers:
        for shape, size in zip(SHAPES, (1.5, 0.5, 0.3), strict=True):
            yield Term(SHARED, part, effect * size, f"{shape} {name}")
    for name in numbers[:_MOST_BY_MEMBER]:
        yield Term(TARGET, part, 4 * h.interaction * effect, f"linear {name}")
    for name in numbers[:_MOST_BY_DEVICE]:
        for shape in SHAPES[1:]:
            yield Term(TARGET, whole, 2 * h.interaction * effect, f"{shape} {name}")
    for name in covariates.banded:
        for band in BANDS:
            yield Term(TARGET, whole, h.feature_roughness, f"{band} {name}")
    crossed = [(f"linear {name}", j) for j in mains + curves for name in numbers + covariates.framed["target"]]
    crossed += [("size", j) for j in mains]
    crossed += [(f"bend {name}", j) for j in mains for name in numbers]
    for covariate, j in crossed[:_MOST_CROSSED]:
        yield Term(SHARED, whole, 1.5 * effect * knobs.deviations[j], covariate, knobs.names[j])
    yield Term(WORD, part, 1.5 * effect, adapts=True)
    yield Term(WORD_TARGET, part, effect, adapts=True)


def _functions(knobs: KnobBasis, shape: int) -> list[int]:
    return [j for j in range(1, len(knobs.names)) if knobs.shapes[j] == shape]

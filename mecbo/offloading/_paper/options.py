"""The options of the paper's controllers and baselines."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from mecbo._core.controller import Options
from mecbo._core.validation import LAST_SLOT, Positive

Share = Annotated[float, Field(ge=0, le=1)]
Moderate = Annotated[float, Field(ge=1e-4, le=1e4)]


def _half_integer(smoothness: float) -> float:
    if smoothness not in (0.5, 1.5, 2.5):
        raise ValueError("must be 0.5, 1.5 or 2.5")
    return smoothness


class Exp3Options(Options):
    uniform_share: Annotated[float, Field(ge=1e-6, le=1)] | None = None
    """γ, the share of draws that are uniform. By default that of Lemma 1."""
    horizon: Annotated[int, Field(ge=1, le=LAST_SLOT)] | None = None
    """T in Lemma 1. By default the number of observations so far, up to 1 / `forgetting`."""
    forgetting: Share | None = None
    """The share of the weight that each observation spreads evenly. By default 0.001, or 0 if γ or T is given."""
    cost_scale: Positive | None = None
    """Makes the loss cost / `cost_scale`; 1 is the paper's raw cost. By default the loss is free of units."""


class MabOptions(Exp3Options):
    levels: Annotated[int, Field(ge=2, le=64)] = 5
    """The number of values that each knob is cut into."""


class BcoOptions(Exp3Options):
    radius: Annotated[float, Field(ge=1e-4, le=1)] = 0.15
    """The root mean square of a probe's distance from the centre, as a share of each knob's range."""
    step: Annotated[float, Field(gt=0, le=1)] = 0.01
    """How far a loss of 1 moves the centre, in the same measure."""


class BoOptions(Exp3Options):
    exploration: Annotated[float, Field(ge=0, le=1e4)] = 2.0
    """ζ in (23)."""
    bonus: Literal["deviation", "variance"] = "deviation"
    """What √ζ multiplies: the posterior's deviation, as in UCB, or its variance, as (23) is printed."""
    product_share: Share = 0.5
    """λ in (17)."""
    smoothness: Annotated[float, AfterValidator(_half_integer)] = 2.5
    """ν in (15)."""
    lengthscale: Moderate | None = None
    """l in (15), where each knob's range has length 1. Learned by default."""
    target_variance: Moderate | None = None
    """ω in (16), for standardised costs. Learned by default."""
    noise_variance: Moderate | None = None
    """σₒ² in (13), for standardised costs. Learned by default."""
    refit_every: Annotated[int, Field(ge=1, le=1_000_000)] = 10
    """δ, counted in observations."""
    window: Annotated[int, Field(ge=2, le=500)] = 100
    """C, the number of latest slots that the GP holds."""
    initial_slots: Annotated[int, Field(ge=1, le=500)] = 3
    """The size of D₀: knobs are random until this many slots have been observed."""
    fit_starts: Annotated[int, Field(ge=1, le=10)] = 3
    """Starting points of a refit: the last fit, and random ones."""
    search_starts: Annotated[int, Field(ge=1, le=32)] = 4
    """Starting points of the search for the knobs."""
    iterations: Annotated[int, Field(ge=1, le=100)] = 15
    """The most L-BFGS-B iterations from each starting point, in refits and searches."""


class TvboOptions(BoOptions):
    rho: Share | None = None
    """ρ in (18): how much the cost function changes in a slot. Learned by default."""


class ContextualTvboOptions(TvboOptions):
    context_lengthscale: Moderate | None = None
    """l of the contextual kernel in (31), over the natural logarithms of task sizes. Learned by default."""

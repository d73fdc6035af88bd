"""The options of the papers' learners. A step that is left out is chosen from the problem's own scales."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from mecbo._core.controller import Options
from mecbo._core.errors import InvalidInput
from mecbo._core.validation import LAST_SLOT, NonNegative, Positive

Share = Annotated[float, Field(ge=0, le=1)]


class DualOptions(Options):
    dual_step: Positive | None = None
    """μ."""
    initial_multiplier: NonNegative = 0.0
    """λ₁, the same for every constraint."""

    @model_validator(mode="after")
    def _check_dual_step(self) -> Self:
        for name in ("initial_multiplier", "regularisation"):
            if getattr(self, name, 0) and self.dual_step is None:
                raise InvalidInput("dual_step", f"is required with {name}, whose effect depends on it")
        return self


class PrimalDualOptions(DualOptions):
    primal_step: Positive | None = None
    """α in MOSP, η in TAOSP."""
    start: Share | None = None
    """The first decision, as a share of the way up each range. By default flows start at 0, and others at 0.5."""


class MospOptions(PrimalDualOptions):
    restart_every: Annotated[int, Field(ge=1, le=LAST_SLOT)] | None = None
    """Δ_T: the multipliers return to zero at each slot that is a multiple of this."""


class TaospOptions(PrimalDualOptions):
    regularisation: NonNegative = 0.0
    """θ, which pulls the multipliers towards zero."""
    offset: Positive | None = None
    """δ, where the sums of squared gradients start."""

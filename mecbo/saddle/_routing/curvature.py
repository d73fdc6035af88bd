"""Turns gradient feedback into quadratic costs, so that every routing learner can use either form."""

import numpy as np

from mecbo.saddle._arrays import Saved, carry, finite
from mecbo.typing import Floats, Ints

_PRIOR_WEIGHT = 0.02  # as much as one move of a seventh of the usual flow
_SOFTEST = 0.3  # of the prior
_WILD = 300
_MEMORY = 200


class Curvature(Saved):
    """Each link's curvature is the slope of its changes of gradient on its changes of flow.

    Too stiff a guess only slows a learner. Too soft a guess makes it swing, which brings the evidence to mend it.
    """

    def __init__(self, links: int) -> None:
        self.last = np.full((2, links), np.nan)  # flow and gradient
        self.sums = np.zeros((2, links))
        self.jumps = np.zeros(links)

    def costs(self, flow: Floats, gradient: Floats, reach: Floats) -> Floats:
        """Quadratic and linear coefficients with this gradient at this flow. `reach` is each link's usual flow."""
        point = np.array([flow, gradient])
        moved, rose = finite(point - self.last)
        moved /= reach
        # The smaller of two gradients in a row is a size that one wild value cannot touch.
        calm = finite(np.fmin(np.abs(gradient), np.abs(self.last[1])))
        usual = calm[calm > 0].mean() if calm.any() else 0.0
        # One wild value makes two jumps, up and back. A link that keeps jumping really is that steep.
        jumped = np.abs(rose) > _WILD * (calm + usual)
        self.jumps = self.jumps * (1 - 1 / _MEMORY) + jumped
        credible = ~jumped | (self.jumps > 2)
        self.last = np.where(np.isnan(gradient), self.last, point)
        self.sums = finite(self.sums * (1 - 1 / _MEMORY) + credible * np.array([moved * rose / reach, moved**2]))
        prior = (usual or np.abs(finite(gradient)).mean()) / reach
        slope = finite(
            np.maximum((self.sums[0] + _PRIOR_WEIGHT * prior) / (self.sums[1] + _PRIOR_WEIGHT), _SOFTEST * prior)
        )
        return np.where(np.isnan(gradient), np.nan, finite(np.array([slope / 2, gradient - slope * flow])))

    def change(self, links: Ints) -> None:
        self.last, self.sums = carry(self.last, links, np.nan), carry(self.sums, links)
        self.jumps = carry(self.jumps, links)

"""What a network's feedback tells of its scales: how much work comes, what it costs, and whether it fits.

N, E    nodes and links
costs   (2, E) each link's quadratic and linear coefficient
"""

import numpy as np

from mecbo.saddle._arrays import HUGE, TINY, StatePart, finite, reindex, totals
from mecbo.saddle._routing.problem import Network
from mecbo.typing import Floats, Ints, Mask

_KEPT = 15  # slots of costs behind each median
_REVIEW_EVERY = 32
_ARRIVAL_MEMORY = 32
_SCALE_MEMORY = 5  # reviews

_PRIOR_WEIGHT = 0.02  # as much as one move of a seventh of the usual flow
_SOFTEST = 0.3  # of the prior
_OUTLIER_JUMP = 300
_MEMORY = 200


class Scales(StatePart):
    """Scales in the caller's own units, so that steps built from them do not depend on those units.

    `work` is the mean arrival at a node that has any. A node's price is the marginal cost of its cheapest way
    out, were each link to carry `work` at its median cost. `price` is their mean over the work, `price_sum` their sum.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        links = len(network.links)
        self.count = 0
        self.recent_costs = np.zeros((_KEPT, 2, links))
        self.typical_costs = np.zeros((2, links))
        self.arrivals = np.zeros(network.size)
        self.spread = np.zeros(network.size)
        self.limits = network.limit
        self.work = self.total_work = float(network.limit.min())
        self.price = self.price_sum = self.ceiling = self.response = 1.0
        self.prices = np.zeros(network.size)
        self.reviews = 0
        self.shortfall = 0.0

    def add(self, costs: Floats, arrivals: Floats, limits: Floats) -> None:
        self.recent_costs[self.count % _KEPT] = costs
        self.count += 1
        rate = 1 / min(self.count, _ARRIVAL_MEMORY)
        surprise = arrivals - self.arrivals
        self.arrivals = self.arrivals + rate * surprise
        if self.count > 1:
            self.spread = self.spread + rate * (np.abs(surprise) - self.spread)
        if limits is not self.limits:
            self.limits = self.limits + rate * (limits - self.limits)
        if self.count % _REVIEW_EVERY == 0 or self.count in (1, 2, 3, 4, 8, 16) or not self.reviews:
            self._check_capacity()
            self._review()

    def _check_capacity(self) -> None:
        total = float(self.arrivals.sum())
        unserved = total - self._network.servable(self.arrivals, np.maximum(self.limits, 0))
        self.shortfall = unserved if unserved > 1e-3 * total else 0.0

    def _review(self) -> None:
        network, total = self._network, float(self.arrivals.sum())
        kept = np.sort(np.abs(self.recent_costs[: self.count]), axis=0)
        self.typical_costs = quadratic, linear = kept[(len(kept) - 1) // 2].copy()
        if total < TINY:
            return
        shares = self.arrivals / total
        work = total * float(shares @ shares)
        marginal = linear + 2 * quadratic * np.minimum(network.limit, work)
        prices = network.distances(marginal)
        prices[np.isinf(prices)] = 0
        self.prices = prices
        # Where the cheapest ways out are free, the other links still tell the unit of money.
        priced = np.sort(marginal[marginal > 0])
        floor = 0.1 * float(priced[len(priced) // 2]) if len(priced) else 0.0
        price = max(float(shares @ prices), floor)
        self.reviews = self.reviews + 1 if self.count > 16 and self.reviews else int(price > 0)
        rate = 1 / min(max(self.reviews, 1), _SCALE_MEMORY)
        price = price or self.price
        # A linear link has no finite response, so it counts as one that takes on `work` for half the price.
        gives = 1 / np.where(
            quadratic > 0, np.maximum(2 * quadratic, price / 20 / work), price / 2 / np.minimum(network.limit, work)
        )
        response = float(network.around(gives).max())
        for name, value in (
            ("response", response),
            ("work", work),
            ("total_work", total),
            ("price", price),
            ("price_sum", max(float(prices.sum()), price / float(shares @ shares))),
        ):
            setattr(self, name, min(max(getattr(self, name) * (1 - rate) + value * rate, TINY), HUGE))
        # No optimal multiplier is above the dearest marginal cost, summed along a path through every node.
        steepest = float((linear + 2 * quadratic * network.limit).max())
        self.ceiling = min(4 * network.size * max(steepest, self.price), HUGE)

    def change(self, network: Network, nodes: Ints, links: Ints) -> None:
        before, self._network = self._network, network
        guesses = peer_costs(self.typical_costs, before, network)
        self.recent_costs = reindex(self.recent_costs, links, guesses)
        self.typical_costs = reindex(self.typical_costs, links, guesses)
        self.limits = np.minimum(reindex(self.limits / before.limit, links, 1.0), 1) * network.limit
        self.arrivals, self.spread = reindex(self.arrivals, nodes), reindex(self.spread, nodes)
        self.prices = reindex(self.prices, nodes)
        self._check_capacity()


def peer_costs(costs: Floats, before: Network, after: Network) -> Floats:
    """A first guess at the costs of each link of `after`: the median of the links that did the same job before."""
    peers = [costs[:, same] if same.any() else costs for same in (~before.serves, before.serves)]
    forwarding, serving = (np.median(group, axis=1, keepdims=True) for group in peers)
    return np.where(after.serves, serving, forwarding)


class Curvature(StatePart):
    """Turns gradient feedback into quadratic costs, so that every routing learner can use either form.

    Each link's curvature is the least-squares slope of its changes of gradient on its changes of flow.
    Too stiff a guess only slows a learner. Too soft a guess makes it swing, which brings the evidence to mend it.
    """

    def __init__(self, links: int) -> None:
        self.last = np.full((2, links), np.nan)  # flow and gradient
        self.sums = np.zeros((2, links))
        self.jumps = np.zeros(links)

    def costs(self, flow: Floats, gradient: Floats, reach: Floats, pools: Ints | None = None) -> Floats:
        """Quadratic and linear coefficients with this gradient at this flow.

        `reach` is each link's usual flow. Links in one pool share a first guess, and by default all are in one.
        """
        point = np.array([flow, gradient])
        moved, rose = finite(point - self.last)
        moved /= reach
        # The smaller of two gradients in a row is a size that one wild value cannot touch.
        calm = finite(np.fmin(np.abs(gradient), np.abs(self.last[1])))
        usual = _mean(calm, calm > 0, pools)
        # One wild value makes two jumps, up and back. A link that keeps jumping really is that steep.
        jumped = np.abs(rose) > _OUTLIER_JUMP * (calm + usual)
        self.jumps = self.jumps * (1 - 1 / _MEMORY) + jumped
        credible = ~jumped | (self.jumps > 2)
        self.last = np.where(np.isnan(gradient), self.last, point)
        self.sums = finite(self.sums * (1 - 1 / _MEMORY) + credible * np.array([moved * rose / reach, moved**2]))
        prior = np.where(usual, usual, _mean(np.abs(finite(gradient)), reach > 0, pools)) / reach
        slope = finite(
            np.maximum((self.sums[0] + _PRIOR_WEIGHT * prior) / (self.sums[1] + _PRIOR_WEIGHT), _SOFTEST * prior)
        )
        return np.where(np.isnan(gradient), np.nan, finite(np.array([slope / 2, gradient - slope * flow])))

    def change(self, links: Ints) -> None:
        self.last, self.sums = reindex(self.last, links, np.nan), reindex(self.sums, links)
        self.jumps = reindex(self.jumps, links)


def _mean(values: Floats, counted: Mask, pools: Ints | None) -> Floats | float:
    """For each link, the mean of its pool's counted values, or zero if there are none."""
    if pools is None:
        return values[counted].mean() if counted.any() else 0.0
    sums, counts = totals(pools, values * counted, 0), totals(pools, counted.astype(float), 0)
    return (sums / np.maximum(counts, 1))[pools]

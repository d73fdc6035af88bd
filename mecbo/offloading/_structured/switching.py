"""When a change of target is worth its `switch_cost`."""

import numpy as np

from mecbo.offloading._space import Space
from mecbo.typing import Floats, Ints


def penalties(space: Space, last: Ints, gains: Floats, switch_cost: float) -> Floats:
    """What each link is charged for not being its device's `last` target, (L,).

    A device moves once staying has cost it as much as a move there and back: the rule of ski rental (Karlin et al.,
    1988). Until then a move must pay for itself within the slot.
    """
    device, target, _ = space.links
    return np.clip(2 * switch_cost - gains, 0, switch_cost) * ((last[device] >= 0) & (last[device] != target))


def accumulate(space: Space, gains: Floats, link: Ints, moved: Ints, added: Floats, allowance: float) -> Floats:
    """Page's CUSUM (1954) of each link's improvement on the one in use: g ← max(0, g + (c(in use) − c)₊ − allowance).

    The costs `added` (L,) are a Thompson sample, so a link that is little known gains by its expected improvement.
    `link` (M,) is −1 for an idle device. The sums start again for the devices that have just `moved`.
    """
    in_use = link[space.links.device]
    gains = np.where(in_use < 0, gains, np.maximum(gains + np.maximum(added[in_use] - added, 0) - allowance, 0))
    return gains * ~moved[space.links.device]

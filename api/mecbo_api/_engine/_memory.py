"""How much memory a controller holds."""

import gc
import sys
from types import BuiltinFunctionType, FunctionType, ModuleType

import numpy as np

# What these refer to is shared by all controllers.
_CODE = (type, ModuleType, FunctionType, BuiltinFunctionType)


def held_by(root: object) -> int:
    """Bytes in all the objects and NumPy arrays that can be reached from `root`."""
    seen: set[int] = set()
    total, layer = 0, [root]
    while layer:
        fresh = {id(each): each for each in layer if id(each) not in seen and not isinstance(each, _CODE)}
        seen.update(fresh)
        total += sum(map(sys.getsizeof, fresh.values()))  # an array's includes its data, unless it is a view
        layer = gc.get_referents(*fresh.values())
        layer += [each.base for each in fresh.values() if isinstance(each, np.ndarray)]
    return total

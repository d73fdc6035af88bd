"""A stand-in for the robots' image database, which is not public: generated texture codes of grass and pavement.

As in the paper, a patch is the sum of the sparse codes of nine sub-patches, and some grass looks much like pavement.
"""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from mecbo.typing import Floats
from mecbo.validation import Schema
from mecbo_sim._worlds.base import Share

GRASS, PAVEMENT = 0, 1
_SUB_PATCHES, _ATOMS_IN_A_CODE = 9, 3
_TELLING_ATOMS = 1 / 8  # of the dictionary, for each terrain


class Terrain(Schema):
    features: Annotated[int, Field(ge=16, le=1_024)] = 128  # n
    patches: Annotated[int, Field(ge=10, le=10_000)] = 500
    """Of each terrain, to learn from. As many again are kept for testing."""
    contrast: Share = 0.2
    """The share of a patch's atoms that are typical of its terrain. The rest are any atom, with either sign."""
    worn: Share = 0.3
    """The share of grass patches that mix in pavement's atoms, in a proportion drawn for each."""


class Patches(NamedTuple):
    """Each is (terrain, patch, feature), times its label of +1 for grass or −1, so that x is right if x·z > 0."""

    training: Floats
    test: Floats


def generate(terrain: Terrain, rng: np.random.Generator) -> Patches:
    count, telling = 2 * terrain.patches, round(terrain.features * _TELLING_ATOMS)
    draws = 2, count, _SUB_PATCHES * _ATOMS_IN_A_CODE
    paved = np.ones((2, count, 1))
    paved[GRASS] = rng.random((count, 1)) * (rng.random((count, 1)) < terrain.worn)
    typical = rng.integers(telling, size=draws) + telling * (rng.random(draws) < paved)
    telltale = rng.random(draws) < terrain.contrast
    atoms = np.where(telltale, typical, rng.integers(terrain.features, size=draws))
    signs = np.where(telltale, 1, rng.choice([-1, 1], draws))
    codes = np.zeros((2, count, terrain.features))
    # A sub-patch has unit norm, so its atoms weigh about 1/√3 each.
    weights = signs * rng.uniform(0.5, 1.5, draws) / np.sqrt(_ATOMS_IN_A_CODE)
    np.add.at(codes, (*np.indices(draws)[:2], atoms), weights)
    codes[PAVEMENT] *= -1
    return Patches(codes[:, : terrain.patches], codes[:, terrain.patches :])

"""Seeded pictures of many sizes, each as a JPEG at several resolutions."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw
from scipy.special import ndtri

FULL = 100
_COUNT = 32
_SIZE_SPREAD = 0.5  # the standard deviation of the logarithm of the number of pixels


class Picture(NamedTuple):
    jpeg: bytes
    psnr_db: float
    """How much of the original it keeps: the peak signal-to-noise ratio after scaling it back."""


Frame = dict[int, Picture]
"""By resolution, in percent of the width."""


def draw_frames(rng: np.random.Generator, mean_pixels: float, resolutions: Sequence[int] = (FULL,)) -> list[Frame]:
    """Their content differs, so a JPEG's length tells the work only roughly."""
    sizes = np.exp(_SIZE_SPREAD * ndtri((np.arange(_COUNT) + 0.5) / _COUNT))
    originals = (_draw(rng, pixels) for pixels in mean_pixels * sizes / sizes.mean())
    return [{percent: _encode(original, percent) for percent in resolutions} for original in originals]


def _draw(rng: np.random.Generator, pixels: float) -> Image.Image:
    height = round((pixels * 3 / 4) ** 0.5)
    size, grain = (height * 4 // 3, height), rng.uniform(3, 12)
    texture = rng.integers(40, 216, (int(size[1] / grain) + 1, int(size[0] / grain) + 1, 3), np.uint8)
    picture = Image.fromarray(texture).resize(size, Image.Resampling.BICUBIC)
    pen = ImageDraw.Draw(picture)
    for _ in range(rng.integers(5, 40)):
        corners = (rng.random((3, 2)) * size).ravel().tolist()
        pen.polygon(corners, outline=tuple(rng.integers(256, size=3).tolist()))
    return picture


def _encode(original: Image.Image, percent: int) -> Picture:
    width, height = (round(side * percent / FULL) for side in original.size)
    original.resize((width, height)).save(file := io.BytesIO(), "JPEG", quality=85)
    restored = Image.open(file).resize(original.size)
    error = np.asarray(restored.convert("L"), float) - np.asarray(original.convert("L"))
    return Picture(file.getvalue(), float(10 * np.log10(255**2 / np.mean(error**2))))

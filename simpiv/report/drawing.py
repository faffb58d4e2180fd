"""Figures to PNG."""

import io
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from matplotlib.figure import Figure
from PIL import Image

from simpiv.report.plots import saved, styled

_DPI = 120


@styled
def pngs(figures: Sequence[Figure]) -> list[bytes]:
    """Each figure's image. One is compressed, which needs no GIL, while the next is drawn."""
    with ThreadPoolExecutor(1, "simpiv-png") as pool:
        images = [pool.submit(_compressed, _drawn(figure)) for figure in figures]
        return [image.result() for image in images]


def _drawn(figure: Figure) -> Image.Image:
    return Image.open(io.BytesIO(saved(figure, "tiff", _DPI)))


def _compressed(image: Image.Image) -> bytes:
    image.convert("RGB").save(file := io.BytesIO(), "png")
    return file.getvalue()

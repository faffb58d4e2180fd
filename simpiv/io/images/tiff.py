"""TIFF files, of one page or of many thousands."""

import logging
import math
import os
import re
import threading
from collections import deque
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile

from simpiv.io.images.stacks import Shape, Stack, check_length, checked_shape

# Damage is reported once, as an InputError, and not also as tifffile's log on standard error.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


_DATE_TIME = 306  # the tag
_MOST_PAGES, _MOST_HEADER_BYTES = 4, 1 << 16


class _Plain(NamedTuple):
    """A small, uncompressed grey file. A camera's next one differs only in its pixels and date.

    Comparing the rest takes a twentieth of the time in which tifffile reads its tags.
    """

    size: int
    headers: list[tuple[int, bytes]]  # all but the pixels and dates, by offset
    pages: list[tuple[int, Shape, np.dtype]]

    def describes(self, file: BinaryIO) -> bool:
        if file.seek(0, os.SEEK_END) != self.size:
            return False
        return all(file.seek(at) == at and file.read(len(own)) == own for at, own in self.headers)

    def stack(self, path: Path) -> Stack:
        def pixels(index: int) -> np.ndarray:
            offset, shape, dtype = self.pages[index]
            with open(path, "rb") as file:
                return np.fromfile(file, dtype, shape[0] * shape[1], offset=offset).reshape(shape)

        return Stack({index: page[1] for index, page in enumerate(self.pages)}, pixels)


_recent: deque[_Plain] = deque(maxlen=4)  # one for each camera


def _remember(tiff: Any) -> None:
    """Note the file's layout if it is plain."""
    pages, skipped, size = [], [], tiff.filehandle.size
    for page in (entry.aspage() for entry in tiff.pages):
        is_grey = page.photometric == tifffile.PHOTOMETRIC.MINISBLACK and len(page.shape) == 2
        if not (is_grey and page.is_final and page.dtype.kind != "b") or page.is_reduced:
            return
        pages.append((page.dataoffsets[0], page.shape, page.dtype.newbyteorder(tiff.byteorder)))
        skipped.append((page.dataoffsets[0], page.nbytes))
        skipped += [(tag.valueoffset, tag.count) for tag in page.tags.getall(_DATE_TIME, [])]
    if size - sum(length for _, length in skipped) <= _MOST_HEADER_BYTES:
        headers, start = [], 0
        for offset, length in sorted([*skipped, (size, 0)]):
            if offset > start:
                tiff.filehandle.seek(start)
                headers.append((start, tiff.filehandle.read(offset - start)))
            start = max(start, offset + length)
        _recent.appendleft(_Plain(size, headers, pages))


def open_tiff(path: Path) -> Stack:
    """A file's pages."""
    with open(path, "rb") as file:
        for plain in tuple(_recent):
            if plain.describes(file):
                return plain.stack(path)
    return _walked(path)


def _walked(path: Path) -> Stack:
    """Walk the chain of page headers once, so that any page is then read without a search."""
    offsets, shapes = [], {}
    shared: dict[Shape, Shape] = {}
    with tifffile.TiffFile(path) as tiff:
        first = tiff.pages.first
        for index, entry in enumerate(tiff.pages):
            page = entry.aspage()
            offsets.append(page.offset)
            if not page.is_reduced:
                shape = _shape(path, page)
                shapes[index] = shared.setdefault(shape, shape)
        # tifffile ends the list of pages quietly at a link that leads out of the file.
        tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
        if any(tiff.filehandle.read(tiff.tiff.offsetsize)):
            raise ValueError(f"its pages break off after page {len(offsets)}")
        shapes = shapes or {0: _shape(path, first)}
        planes = _planes(tiff)
        one_header = planes > len(offsets)
        if one_header:
            if len(offsets) > 1 or not first.is_contiguous:
                raise ValueError(f"it has {len(offsets):,} of the {planes:,} pages that it lists")
            check_length(path, first.dataoffsets[0] + planes * first.nbytes)
            shapes = dict.fromkeys(range(planes), shapes[0])
        channels = _channels(tiff, len(shapes))
        if len(offsets) <= _MOST_PAGES and not (one_header or channels or first.is_imagej):
            _remember(tiff)
    lock = threading.Lock()

    def pixels(index: int) -> np.ndarray:
        with lock:
            tiff.filehandle.open()
            try:
                tiff.filehandle.seek(offsets[0 if one_header else index])
                page = tifffile.TiffPage(tiff, index)
                if one_header:
                    page.dataoffsets = tuple(at + index * page.nbytes for at in page.dataoffsets)
                return _pixels(page)
            finally:
                tiff.filehandle.close()

    return Stack(shapes, pixels, lossy=first.compression in (6, 7), channels=channels)


def _shape(path: Path, page: Any) -> Shape:
    checked_shape(path, page.imagelength * page.imagedepth, page.imagewidth)
    if page.dtype is None or page.dtype.kind not in "buif" or page.samplesperpixel > 4:
        raise ValueError("its pixels are neither grey nor colour")
    if not page.dataoffsets or 0 in page.databytecounts or 0 in page.dataoffsets:
        raise ValueError("part of its pixels is missing")
    ends = zip(page.dataoffsets, page.databytecounts, strict=True)
    check_length(path, max(start + count for start, count in ends))
    return page.imagelength, page.imagewidth


def _planes(tiff: Any) -> int:
    """The images that the file says it holds. They may all follow one page header.

    ImageJ writes a stack over 4 GB so, MetaMorph every stack, and tifffile when asked to.
    """
    first = tiff.pages.first
    if first.is_imagej:
        # A page that another program has cut from a stack may keep the stack's description.
        has_more = tiff.filehandle.size >= first.dataoffsets[0] + 2 * first.nbytes
        is_whole = len(tiff.pages) == 1 and first.is_contiguous and has_more
        return int(tiff.imagej_metadata.get("images", 1)) if is_whole else 1
    if first.is_stk or (first.is_shaped and '"truncated": true' in first.description):
        return tiff.series[0].size // first.size
    return 1


def _channels(tiff: Any, pages: int) -> list[int]:
    """Each page's channel, in an ImageJ or OME file that has a series of images in several."""
    first = tiff.pages.first
    count, run = 1, 1
    if first.is_imagej:
        count = int(tiff.imagej_metadata.get("channels", 1))
    elif first.is_ome and (order := re.search(r'DimensionOrder="XY([ZT]*)C', first.description)):
        sizes = dict(re.findall(r'\bSize([CZT])="([0-9]+)"', first.description))
        count = int(sizes.get("C", 1)) // first.samplesperpixel
        run = math.prod(int(sizes.get(axis, 1)) for axis in order[1])
    is_series = 1 < count < pages and pages % (count * run) == 0
    return [page // run % count for page in range(pages)] if is_series else []


def _pixels(page: Any) -> np.ndarray:
    pixels = page.asarray(maxworkers=1)
    if page.axes.startswith("S"):
        pixels = np.moveaxis(pixels, 0, -1)
    levels = pixels if pixels.ndim == 2 else pixels[..., 0]
    alpha = [] if pixels.ndim == 2 else [pixels[..., -1]]
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        palette = np.asarray(page.colormap).T
        if not (palette % 257).any() or not (palette % 256).any():
            palette = (palette >> 8).astype(np.uint8)  # 8-bit levels, stored in 16 bits
        return np.dstack([palette[levels.astype(np.intp)], *alpha])
    # Without the tag, tifffile reports white-is-zero, which such cameras do not mean.
    if page.tags.valueof("PhotometricInterpretation") == 0 and pixels.dtype.kind in "bu":
        levels = ~levels if pixels.dtype == bool else (2**page.bitspersample - 1) - levels
        return np.dstack([levels, *alpha])
    return pixels

import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from simpiv import InputError, read_image
from simpiv.core.errors import SimpivWarning
from simpiv.io.images.files import image_pages, read_mask, write_image
from tests.io.files import b16, save

COUNTS = np.random.default_rng(0).integers(0, 4096, (12, 20)).astype(np.uint16)
BYTES = (COUNTS // 16).astype(np.uint8)


def assert_same(image, expected):
    assert image.dtype == expected.dtype and image.dtype.isnative and image.flags.writeable
    np.testing.assert_array_equal(image, expected)


@pytest.mark.parametrize("pixels", [BYTES, COUNTS, COUNTS / np.float32(7)], ids=["8", "16", "f"])
@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("compression", [None, "lzw", "packbits"])
def test_tiff_keeps_its_counts(tmp_path, pixels, byteorder, compression):
    tifffile.imwrite(tmp_path / "a.tif", pixels, byteorder=byteorder, compression=compression)
    assert_same(read_image(tmp_path / "a.tif"), pixels)


def test_tiffs_of_one_size_are_each_read_by_their_own_header(tmp_path):
    """A camera's files share a layout, which is remembered. Any other header must be noticed."""
    written = [
        (COUNTS, {"datetime": "2020:01:01 00:00:00"}),
        (COUNTS[::-1], {"datetime": "2020:01:01 00:00:01"}),
        (COUNTS, {"byteorder": ">"}),
        (COUNTS + 1, {"byteorder": ">"}),
        (COUNTS, {}),
        (COUNTS.T, {}),
        (COUNTS.astype(np.float16).astype(np.float32)[:6], {}),
        (COUNTS[:, ::-1], {}),
    ]
    for n, (pixels, options) in enumerate(written * 2):
        tifffile.imwrite(tmp_path / f"{n}.tif", pixels, metadata=None, **options)
        assert_same(read_image(tmp_path / f"{n}.tif"), pixels)
    (tmp_path / "cut.tif").write_bytes((tmp_path / f"{n}.tif").read_bytes()[:-9])
    with pytest.raises(InputError, match=r"cut\.tif"):
        read_image(tmp_path / "cut.tif")


@pytest.mark.parametrize("suffix", ["tif", "png", "bmp"])
def test_a_palette_out_of_grey_order_is_looked_up(tmp_path, suffix):
    greys = np.random.default_rng(1).permutation(256).astype(np.uint8)
    image = Image.fromarray(np.argsort(greys).astype(np.uint8)[BYTES])
    image.putpalette(np.repeat(greys, 3).tobytes())
    image.save(tmp_path / f"a.{suffix}")
    assert_same(read_image(tmp_path / f"a.{suffix}"), BYTES)


@pytest.mark.parametrize("suffix", ["tif", "png", "bmp", "ppm"])
def test_colour_becomes_luma(tmp_path, suffix):
    colour = Image.fromarray(np.dstack([BYTES, BYTES[::-1], BYTES[:, ::-1]]))
    colour.save(path := tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(read_image(path), np.asarray(colour.convert("L")), atol=0.51)


@pytest.mark.parametrize(
    "content",
    [
        b16(COUNTS),
        b"P5\n# camera\n20 12\n4095\n" + COUNTS.astype(">u2").tobytes(),
        b"P2 20 12 4095\n" + " ".join(map(str, COUNTS.ravel())).encode(),
        bytes(imagecodecs.png_encode(np.dstack([COUNTS] * 3))),
    ],
    ids=["b16", "pgm", "text pgm", "16-bit colour png"],
)
def test_twelve_bit_counts_are_not_rescaled(tmp_path, content):
    assert_same(read_image(save(tmp_path, "no suffix", content)), COUNTS)


def test_white_is_zero_and_planar_colour(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", 255 - BYTES, photometric="miniswhite")
    tifffile.imwrite(
        tmp_path / "b.tif", np.stack([BYTES] * 3), photometric="rgb", planarconfig="separate"
    )
    assert_same(read_image(tmp_path / "a.tif"), BYTES)
    assert_same(read_image(tmp_path / "b.tif"), BYTES)


def test_pages_leave_out_thumbnails(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as tiff:
        tiff.write(COUNTS)
        tiff.write(COUNTS[::4, ::4], subfiletype=1)
        tiff.write(COUNTS + 1)
    assert_same(read_image(path, page=1), COUNTS + 1)
    with pytest.warns(SimpivWarning, match="2 pages"):
        assert_same(read_image(path), COUNTS)
    with pytest.raises(InputError, match="no page 2"):
        read_image(path, page=2)


def test_pages_that_break_off_are_refused(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as tiff:
        for _ in range(4):
            tiff.write(COUNTS, metadata=None)
    with tifffile.TiffFile(path) as tiff:
        third = tiff.pages[2].offset
    with pytest.raises(InputError, match="break off after page 2"):
        image_pages(save(tmp_path, "cut.tif", path.read_bytes()[:third]))


@pytest.mark.parametrize(
    "header",
    [
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + struct.pack(">II", 90_000, 90_000),
        b"PCO-" + struct.pack("<4i", 0, 128, 90_000, 90_000),
        b"P5 90000 90000 255\n",
    ],
)
def test_an_absurd_size_is_refused_from_the_header(tmp_path, header):
    with pytest.raises(InputError, match="over the limit of 150 megapixels"):
        read_image(save(tmp_path, "huge", header))


@pytest.mark.parametrize("content, cause", [(b"", "is empty"), (b"hello", "not an image")])
def test_what_is_no_image_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"a\.tif: .*{cause}"):
        read_image(save(tmp_path, "a.tif", content))


def test_masks(tmp_path):
    mask = BYTES > 160
    Image.fromarray(mask).save(tmp_path / "bits.png")
    write_image(tmp_path / "ones.tif", mask.astype(np.uint8))
    Image.fromarray(mask * np.uint8(255)).save(tmp_path / "lossy.jpg", quality=90)
    for name in ("bits.png", "ones.tif", "lossy.jpg"):
        np.testing.assert_array_equal(read_mask(tmp_path / name, mask.shape), mask)
    with pytest.raises(InputError, match="20 × 12 pixels, and the images 6 × 5"):
        read_mask(tmp_path / "ones.tif", (5, 6))


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("imagej", [True, False])
def test_a_stack_with_one_page_header(tmp_path, imagej, byteorder):
    stack = COUNTS + np.arange(12, dtype=np.uint16)[:, None, None]
    tifffile.imwrite(
        path := tmp_path / "a.tif", stack, imagej=imagej, truncate=True, byteorder=byteorder
    )
    assert len(image_pages(path)) == 12
    for page in (11, 0, 5):
        assert_same(read_image(path, page), stack[page])
    with pytest.raises(InputError, match="cut short"):
        image_pages(save(tmp_path, "cut.tif", path.read_bytes()[:-900]))


def test_each_page_header_is_parsed_a_fixed_number_of_times(tmp_path, monkeypatch):
    stack = BYTES // 2 + np.arange(100, dtype=np.uint8)[:, None, None]
    tifffile.imwrite(path := tmp_path / "a.tif", stack)
    reads, read = [], tifffile.FileHandle.read
    monkeypatch.setattr(tifffile.FileHandle, "read", lambda *a: reads.append(1) or read(*a))
    np.testing.assert_array_equal([read_image(path, page) for page in range(100)], stack)
    assert len(reads) < 20 * 100  # a search for each page takes 100 on average
    tifffile.imwrite(path, stack[:50:-1])
    assert_same(read_image(path, 0), stack[-1])


def test_pillow_reads_what_we_write(tmp_path):
    write_image(tmp_path / "a.tif", COUNTS)
    np.testing.assert_array_equal(Image.open(tmp_path / "a.tif"), COUNTS)


def test_real_images_agree_with_pillow(shared):
    for path in (shared / "data" / "real-pairs").iterdir():
        np.testing.assert_allclose(read_image(path), Image.open(path).convert("L"), atol=0.51)

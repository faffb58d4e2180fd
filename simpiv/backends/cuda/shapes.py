"""How work is cut into blocks. The kernels see these under the same names."""

from simpiv.core.processing import LARGEST_WINDOW

WARP = 32
THREADS = 256
TILE_COLUMNS, TILE_ROWS = 64, 32  # px of a block that filters or draws
BIN = 8  # px; the side of the squares that spots are sorted into

PEAK_VALUES, BASIS_VALUES = 6, 4
LOG_TWIDDLES = (LARGEST_WINDOW - 1).bit_length()
MOST_WINDOW_THREADS = 256
STRIP = 32  # rows of a window whose terms it holds at once
WIDEST_STRIP = 128  # px; shared memory holds only half as many rows of a wider window

# What every card gives without being asked for more.
MOST_SHARED_BYTES = 48 * 1024
MOST_GRID = 2**31 - 1, 65535
# Instructions. A display's watchdog allows 2 s, and a card with a fortieth of an RTX 4090's
# speed, used to a quarter, needs 0.4 s for these.
LONGEST_LAUNCH = 1e11


def blocks(count: int, size: int = THREADS) -> int:
    """How many blocks of `size` cover `count`."""
    return -(-count // size)


def tiles(rows: int, columns: int, tall: int = TILE_ROWS, wide: int = TILE_COLUMNS) -> int:
    """How many tiles cover a rectangle."""
    return blocks(rows, tall) * blocks(columns, wide)

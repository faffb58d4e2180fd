"""Vector fields, as simpiv and other PIV programs store them."""

from simpiv.io.vectors.read import Series, open_series, read_vectors
from simpiv.io.vectors.write import FORMATS, series_writer, to_pivpy, write_vectors

__all__ = [
    "FORMATS",
    "Series",
    "open_series",
    "read_vectors",
    "series_writer",
    "to_pivpy",
    "write_vectors",
]

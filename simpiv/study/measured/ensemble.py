"""Recorded pairs to one field, by ensemble correlation."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

import numpy as np

from simpiv.core.errors import InputError
from simpiv.piv.ensemble import EnsembleCorrelator, Reading
from simpiv.study.engine.checkpoints import Checkpoints, State
from simpiv.study.engine.ensemble import of_camera, together
from simpiv.study.measured.batches import CameraFrames, SeriesCorrelator, _Read
from simpiv.study.measured.screening import Finding, PairField, Screen

Pairs = Iterator[tuple[int, CameraFrames]]


class SeriesEnsemble(SeriesCorrelator):
    """Reads and reconstructs as `SeriesCorrelator` does, and gives one field for all pairs."""

    correlator_type = EnsembleCorrelator

    def field(
        self,
        pairs: Callable[[int], Pairs],
        backgrounds: Sequence[np.ndarray],
        screen: Screen,
        advance: Callable[[int], None],
        saved: Checkpoints | None,
    ) -> tuple[PairField, int]:
        """The field, and the number of pairs in it.

        `pairs` starts the numbered reading, and `advance` is told the size of each batch.
        Each reading but the last is `saved`, so that an interruption costs no more than one.
        """
        cameras = list(enumerate(self._first.correlators))
        last = cameras[0][1].readings - 1
        done, known = saved.load("ensemble") if saved else State(0, {})
        if done:
            logging.getLogger("simpiv").info("Resuming the ensemble from the checkpoint.")
        for number in range(done, last + 1):
            readings = [c.reading(number, of_camera(known, n)) for n, c in cameras]
            used = self._read_through(readings, pairs(number), backgrounds, screen, advance)
            known = together(
                c.learn(number, of_camera(known, n), readings[n].sums()) for n, c in cameras
            )
            if saved and number < last:
                saved.note("ensemble", State(number + 1, known))
                saved.save()
        vectors = [c.vectors(of_camera(known, n)) for n, c in cameras]
        return self._collect(self._first, [_Read(0, Finding.MOVING, ())], vectors)[0], used

    def _read_through(
        self,
        readings: list[Reading],
        pairs: Pairs,
        backgrounds: Sequence[np.ndarray],
        screen: Screen,
        advance: Callable[[int], None],
    ) -> int:
        """Add the pairs that the screen admits to each camera's reading, and count them."""
        used, fixed = 0, [None] * len(readings)
        with closing(self._read_ahead(pairs, backgrounds)) as batches:
            for batch, cameras in batches:
                admitted = [screen.admits(pair.number, Finding(pair.finding)) for pair in batch]
                masks = batch[0].masks or fixed
                for reading, images, mask in zip(readings, cameras, masks, strict=True):
                    self._add(reading, images if all(admitted) else images[admitted], mask)
                used += sum(admitted)
                advance(len(batch))
        if not used:
            raise InputError(
                "--ensemble: no pair is left, since each has a blank frame or two identical ones. "
                "Check the pairing; for noise-free images at rest, give --repeats none."
            )
        return used

    def _add(self, reading: Reading, images: np.ndarray, mask: np.ndarray | None) -> None:
        upload = self._first.backend.upload
        list(self._batch.map(lambda part: reading.add(upload(images[part]), mask), len(images)))

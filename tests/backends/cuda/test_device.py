"""The host code: checked launches, uploads, memory, and when it waits for the GPU."""

import logging

import numpy as np
import pytest

import simpiv
from simpiv.backends.cuda import shapes, source
from simpiv.backends.cuda.backend import CudaBackend
from simpiv.backends.cuda.signatures import signatures, without
from simpiv.backends.imaging import Spectrum
from simpiv.core.errors import InputError
from simpiv.core.processing import Processing
from simpiv.piv.geometry import View
from simpiv.study.doctor import kernel_setups, wake_setup
from simpiv.study.engine.chain import Fractions
from simpiv.study.engine.sums import ErrorAccumulator
from simpiv.study.engine.trial import Trial
from simpiv.study.measured.batches import SeriesCorrelator
from simpiv.study.score.generated import write_images
from simpiv.synth.scene import Scene
from tests.backends.cuda.emulator import CUDARuntimeError, emulated

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.filterwarnings("ignore::simpiv.core.errors.SimpivWarning"),
]


def test_a_record_must_have_just_the_members_of_its_struct():
    (parameter, *_), spectrum = signatures()["draw_modes"].parameters, Spectrum(1, 2, 3, 0.5, 4)
    assert parameter.fit(spectrum)["memory"] == 4
    with pytest.raises(ValueError, match="differ in slope"):
        parameter.fit(spectrum._asdict() | {"slope": -5 / 3})
    with pytest.raises(ValueError, match="differ in memory"):
        parameter.fit(without(spectrum, "memory"))


def test_a_launch_is_checked(cuda):
    terms = cuda.asarray(np.arange(12, dtype=np.float32).reshape(3, 4))
    totals = cuda.zeros((3,))
    for arguments, fault in [
        ((terms, 4), "takes 3 arguments, not 2"),
        ((np.zeros((3, 4), np.float32), 4, totals), "terms: takes a device array"),
        ((cuda.zeros((3, 4), np.float64), 4, totals), "takes float32, not float64"),
        ((terms[:, :2], 2, totals), "contiguous"),
        ((terms, 4.0, totals), "n: .*integer"),
        ((terms, np.int64(2**31), totals), "n: .*out of bounds"),
    ]:
        with pytest.raises(TypeError, match=fault):
            cuda.launch("sum_rows", (3, 1), *arguments)
    for block in ({"threads": 48}, {"threads": 512}, {"shared": 48 * 1024 + 1}):
        with pytest.raises(ValueError, match="no block"):
            cuda.launch("sum_rows", (3, 1), terms, 4, totals, **block)
    with pytest.raises(MemoryError, match="over CUDA's limit"):
        cuda.launch("sum_rows", (3, 65536), terms, 4, totals)
    cuda.launch("sum_rows", (0, 1), terms, 4, totals)
    assert cuda.to_host(totals).tolist() == [0, 0, 0]
    cuda.launch("sum_rows", (3, 1), terms, 4, totals)
    assert cuda.to_host(totals).tolist() == [6, 22, 38]


def test_wide_loads_need_aligned_arrays(cuda):
    spots, ranks = cuda.zeros((9,)), cuda.zeros((2,), np.int32)
    image = {"rows": 8, "columns": 8, "bins_across": 1, "bins": 1}
    with pytest.raises(TypeError, match="starts on 16 bytes"):
        cuda.launch("sort_spots", (1, 1), spots[1:], spots, ranks, 2, image, ranks, spots, spots)


def test_device_arrays_do_not_turn_into_numpy_arrays(cuda):
    with pytest.raises(TypeError):
        np.asarray(cuda.zeros((3,)))


def test_uploads_survive_the_reuse_of_their_buffers(cuda):
    random, sent, arrived = np.random.default_rng(0), [], []
    for rows, dtype in zip(
        [9, 9, 9, 200, 3, 0, 300, 9], ["u2", "u1", "f4", ">u2"] * 2, strict=True
    ):
        host = random.integers(0, 255, (2, rows, 33)).astype(dtype)[..., ::-1]
        sent.append(host.copy())
        arrived.append(cuda.upload(host))
        host[...] = 0
    for expected, array in zip(sent, arrived, strict=True):
        np.testing.assert_array_equal(cuda.to_host(array), expected)


def test_an_upload_does_not_wait_for_the_work_before_it():
    ran = []
    backend, images = emulated(watch=ran.append), np.ones((1, 2, 8, 8), np.uint16)
    for _ in range(2):
        backend.to_host(backend.upload(images))
    for _ in range(2):
        backend.ingest(backend.upload(images), None)
    backend.upload(images)
    assert not ran


def test_no_pinned_memory_is_a_lack_of_memory():
    def refuse(size):
        raise CUDARuntimeError(2)

    backend = emulated()
    backend.gpu.cuda.alloc_pinned_memory = refuse
    with pytest.raises(MemoryError, match="pin"):
        backend.upload(np.zeros(4))


@pytest.mark.parametrize(
    "setup",
    [setup for setup in kernel_setups() if not setup.processing.ensemble],
    ids=lambda setup: setup.flow.kind,
)
def test_a_batch_waits_only_to_learn_whether_it_has_settled_and_fits_in_the_memory_expected(setup):
    backend = emulated()
    launches = []
    backend.gpu.run = lambda launch: launches.append(launch.name)  # only the host is of interest
    chain = Trial(setup).chain(backend)
    observers = (
        ErrorAccumulator(backend, chain.geometry.components, chain.x.size * chain.y.size, 64),
        Fractions(chain),
    )
    gpu, pairs = backend.gpu, 64
    gpu.memory, gpu.waits, gpu.downloads, before = 2**32, 0, 0, gpu.used
    batch = chain.measure(range(pairs))
    for observer in observers:
        observer.add(batch)
    assert gpu.waits == gpu.downloads <= launches.count("unsettled")
    # A batch is sized for half of the free memory, and must fit in all of it.
    assert (gpu.peak - before) / pairs < 2**29 / chain.batch_size.pairs


def test_the_batch_halves_when_memory_runs_out(caplog):
    setup = wake_setup(80, 70, pairs=8)
    roomy, tight = emulated(), emulated()
    expected = simpiv.simulate(setup, roomy)
    tight.gpu.memory = roomy.gpu.peak // 3
    tight.batch_memory = roomy.batch_memory  # as if another program took the rest meanwhile
    with caplog.at_level(logging.INFO, "simpiv"):
        assert simpiv.simulate(setup, tight).identical(expected)
    assert "now 4 pairs" in caplog.text and "now 2 pairs" in caplog.text
    with pytest.raises(InputError, match="too little memory"):
        simpiv.simulate(setup, emulated(memory=roomy.gpu.peak // 20))


def test_recorded_batches_halve_when_pinned_memory_runs_out():
    setup, backend = wake_setup(64, 64, pairs=7), emulated()
    images = backend.to_host(Scene(setup, backend).frames(range(7))[0])

    def fields(pinned_pairs):
        def pin(size):
            if size > pinned_pairs * images[0].nbytes:
                raise CUDARuntimeError(2)
            return bytearray(size)

        limited = emulated()
        limited.gpu.cuda.alloc_pinned_memory = pin
        series = SeriesCorrelator(limited, setup.processing, View((64, 64)))
        return series.dataset(list(series.fields((n, [pair]) for n, pair in enumerate(images))))

    assert fields(2).identical(fields(7))
    with pytest.raises(MemoryError, match="pin"):
        fields(0)


def test_generated_batches_halve_when_memory_runs_out(tmp_path):
    setup, roomy, tight = wake_setup(80, 70, pairs=7), emulated(), emulated()
    write_images(setup, tmp_path / "roomy", roomy)
    tight.gpu.memory, tight.batch_memory = roomy.gpu.peak // 2, roomy.batch_memory
    write_images(setup, tmp_path / "tight", tight)
    expected, found = (
        {file.name: file.read_bytes() for file in (tmp_path / name).glob("*.tif")}
        for name in ("roomy", "tight")
    )
    assert len(found) == 14 and found == expected


def test_all_work_goes_to_the_chosen_card():
    gpu = emulated().gpu
    simpiv.simulate(wake_setup(64, 64, 1), CudaBackend(gpu, 1))
    assert gpu.cards_used == {1}


def test_launches_that_are_cut_short_for_the_watchdog_give_the_same_bits(monkeypatch):
    setups = [
        wake_setup(80, 70, 2).override({"processing.uncertainty": method})
        for method in ("correlation-statistics", "image-matching")
    ]
    setups.append(wake_setup(80, 70, 2).override({"processing.ensemble": True}))
    for setup in setups:
        whole, cut = emulated(), emulated()
        expected = simpiv.simulate(setup, whole)
        with monkeypatch.context() as patched:
            patched.setattr(shapes, "LONGEST_LAUNCH", 1e6)
            assert simpiv.simulate(setup, cut).identical(expected)
        assert cut.gpu.launches > whole.gpu.launches + 20


def test_a_host_batch_of_large_frames_is_small_however_large_the_card():
    series = SeriesCorrelator(emulated(memory=80 << 30), Processing(), View((2048, 2560)))
    assert 2 * 2048 * 2560 * 4 * series._batch.pairs <= 128 << 20  # as float32


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8", "i4"])
def test_images_may_be_on_the_card_already(cuda, dtype):
    frames = (simpiv.generate(wake_setup(80, 70, 1), backend="cpu").image.values[0] // 16).astype(
        dtype
    )
    a, b = map(cuda.asarray, frames)
    for backend in (cuda, "cpu"):
        expected = simpiv.correlate(*frames, backend=backend)
        assert simpiv.correlate(a, b, backend=backend).identical(expected)


def test_a_shuffle_with_half_a_warps_mask_is_caught(monkeypatch):
    right = "__shfl_xor_sync(ALL_LANES,"
    code = source.text("statistics")
    assert right in code
    signatures()
    monkeypatch.setattr(source, "text", lambda _: code.replace(right, "__shfl_xor_sync(0xffffu,"))
    backend = emulated()
    backend.launch("sum_rows", (3, 1), backend.zeros((3, 4)), 4, totals := backend.zeros((3,)))
    with pytest.raises(RuntimeError, match="mask leaves out lanes"):
        backend.to_host(totals)

"""The whole CUDA path beside the CPU's, which tests elsewhere hold to NumPy oracles."""

import itertools

import numpy as np
import pytest

import simpiv
from simpiv.backends.cuda import source
from simpiv.backends.mirror import Mirror, count_apart
from simpiv.backends.protocol import Backend
from simpiv.backends.select import get_backend
from simpiv.study import doctor
from simpiv.synth.scene import Scene
from tests.backends.cuda.emulator import Order, emulated

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.filterwarnings("ignore::simpiv.core.errors.SimpivWarning"),
]


def failed(checks):
    return [check for check in checks if not check.passed]


def test_every_primitive(cuda):
    checks = list(doctor.compare_kernels(cuda))
    assert not failed(checks)
    primitives = {name for name in dir(Backend) if not name.startswith("_")}
    plumbing = {"asarray", "to_host", "upload", "batch_memory", "concatenate", "holds"}
    assert {check.name for check in checks} == primitives - plumbing


def test_a_study(cuda):
    setup = doctor.wake_setup(200, 160, pairs=3)
    assert not failed(doctor.compare_study(cuda, setup))
    assert simpiv.simulate(setup.override({"run.pairs": 1}), cuda).attrs["backend"] == "cuda"


def test_a_real_pair(cuda, shared):
    folder = shared / "data" / "real-pairs"
    images = np.array([[simpiv.read_image(folder / f"exp1_001_{frame}.bmp") for frame in "ab"]])
    check = doctor.compare_vectors(cuda, images, doctor.wake_setup(64, 64, 1))
    assert check.passed, check.detail


@pytest.fixture(scope="module")
def pair():
    return Scene(doctor.wake_setup(140, 133, 1), "cpu").frames([0])[0][0]


@pytest.mark.parametrize(
    "window", [*itertools.product((8, 16, 32, 64, 128), repeat=2), (24, 24), (48, 96), (9, 127)]
)
def test_every_size_of_transform(cuda, pair, window):
    mirror = Mirror(get_backend("cpu"), cuda)
    a, b = pair[:, : window[1] + 5, : 3 * window[0]]
    options = {"uncertainty": "correlation-statistics", "weighting": "gaussian"}
    field = simpiv.correlate(a, np.roll(a, 1, 0) + b // 4, [window], backend=mirror, **options)
    assert np.nanmedian(field.v) == pytest.approx(1, abs=0.2)
    assert [name for name, found in mirror.agreements.items() if found.apart] == []


@pytest.mark.parametrize(
    "changes",
    [
        # Sums pass 32 bits.
        {"camera.peak_counts": 2e5, "camera.bits": 16, "particles.ppp": 0.5},
        # Spots reach over several tiles, and from well outside the image.
        {"camera.diffuser": 1e-3, "camera.peak_counts": 1e6, "particles.ppp": 0.001},
        {
            "fluid.kind": "water",
            "camera.viewport": {"air_gap": 0.05, "thickness": 0.01, "model": "ittc"},
            "camera.distortion": -0.1,
        },
        {"camera.projection": "uniform"},
    ],
    ids=["dazzling", "blurred", "ittc", "uniform"],
)
def test_extreme_images(cuda, changes):
    setup = doctor.wake_setup(150, 70, 1).override(changes)
    mirror = Mirror(get_backend("cpu"), cuda)
    (images,) = Scene(setup, mirror).frames([0])
    assert images.std() > 10
    assert mirror.agreements["record_frames"].passed


def test_the_order_of_threads_and_blocks_changes_nothing():
    for setup in doctor.kernel_setups():
        one = setup.override({"run.pairs": 1})
        first, *others = (simpiv.simulate(one, emulated(order=order)) for order in Order)
        assert all(first.identical(other) for other in others)


def test_the_portable_fibers_work_too():
    backend = emulated(portable=True)
    counts = backend.asarray(np.ones((1, 300), np.int32))
    backend.launch("total_bins", (1, 1), 300, counts)
    assert backend.to_host(counts)[0].tolist() == list(range(1, 301))


def test_the_doctor_names_a_wrong_kernel(monkeypatch):
    text = source.text
    wrong = text("deform").replace("line_weights[row] * 0.5f", "line_weights[row] * 0.499f")
    assert wrong != text("deform")
    monkeypatch.setattr(source, "text", lambda name: wrong if name == "deform" else text(name))
    small = doctor.wake_setup(80, 70, 1)
    monkeypatch.setattr(doctor, "kernel_setups", lambda: [small])
    monkeypatch.setattr(doctor, "wake_setup", lambda *sizes, **pairs: small)
    summary = doctor.doctor(emulated(), side=64, seconds=0)
    assert not summary["passed"] and not summary["backends"]["cuda"]["works"]
    wrong = [name for name, check in summary["checks"].items() if not check["passed"]]
    assert wrong == ["deform", "recorded pairs", "whole study"]


def test_what_counts_as_rounding():
    expected = np.array([[[1000, np.nan, 0], [1, 0.5, 0]]], np.float32)
    assert count_apart(expected, expected + np.float32([[0.05], [5e-5]])) == 0
    assert count_apart(expected, expected + np.float32([[0], [0.05]])) == 3
    assert count_apart(expected, np.nan_to_num(expected)) == 1
    assert count_apart(np.uint16([5, 5, 5]), np.uint16([4, 6, 7])) == 1
    assert count_apart(np.uint8([0, 1]), np.uint8([1, 1])) == 1

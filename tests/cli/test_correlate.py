"""`simpiv correlate` on files."""

import os

import numpy as np
import pytest
import xarray as xr

from simpiv import correlate, read_image, read_vectors
from simpiv.backends.select import get_backend
from simpiv.core.processing import Processing
from simpiv.io.calibration import calibration_json
from simpiv.io.images.files import write_image
from simpiv.io.results import read_result
from simpiv.piv.geometry import View
from simpiv.study.engine.calibration import measurement_geometry
from simpiv.study.measured.batches import SeriesCorrelator
from simpiv.study.score.generated import write_images
from tests.cli.commands import command, refusal, summary
from tests.study.run.test_simulate import Limited
from tests.synth.cases import FLOWS, planar

A, B = "in/pair00000_a.tif", "in/pair00000_b.tif"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_images(planar(run__pairs=12), "in")
    return tmp_path


def test_a_pair_gives_what_the_function_gives(capsys, folder):
    mask = np.zeros((131, 150), np.uint8)
    mask[:50, :50] = 255
    write_image("mask.tif", mask)
    options = "--windows 48x32,24x16 --overlap 0.25 --weighting gaussian --peak-fit parabolic"
    more = "--background local-mean --normalize --mask mask.tif --plot v.png"
    found = summary(capsys, "correlate", A, B, "-o", "v.nc", *options.split(), *more.split())
    settings = {"weighting": "gaussian", "peak_fit": "parabolic", "background": "local-mean"}
    images = read_image(A), read_image(B)
    expected = correlate(*images, [(48, 32), (24, 16)], 0.25, mask, normalize=True, **settings)
    xr.testing.assert_equal(read_result("v.nc"), expected)
    assert found["mean"] == pytest.approx({"u": 3.3, "v": 1.7}, abs=0.02)
    assert (folder / "v.png").read_bytes().startswith(b"\x89PNG")


def test_every_processing_key_is_an_option(capsys):
    usage = command(capsys, "correlate", "--help")[1]
    assert [
        key for key in Processing.model_fields if f"--{key.replace('_', '-')}" not in usage
    ] == []


def test_scale_and_dt_give_the_world_frame(capsys):
    summary(capsys, "correlate", A, B, "--scale", "0.2 mm/px", "--dt", "100 us", "-o", "v.csv")
    field, pixels = read_vectors("v.csv"), correlate(read_image(A), read_image(B))
    np.testing.assert_allclose(field["y"], (65 - pixels["y"][::-1]) * 2e-4, atol=1e-9)
    np.testing.assert_allclose(field["u"], 2 * pixels["u"][::-1], rtol=1e-5)
    np.testing.assert_allclose(field["v"], -2 * pixels["v"][::-1], rtol=1e-5)
    assert field["u"].attrs["units"] == "m/s"


def test_a_calibration_gives_three_components(capsys, folder):
    camera = planar(camera__resolution=(256, 200)).to_dict()["camera"][0]
    cameras = [camera | {"angle": f"{angle} deg", "scheimpflug": True} for angle in (-30, 30)]
    setup = planar(FLOWS["uniform"], camera=cameras, run__pairs=2)
    write_images(setup, "stereo")
    assert (folder / "stereo/targets/cam1_z00.tif").exists()
    rig = measurement_geometry(setup, get_backend("cpu")).rig
    (folder / "rig.json").write_text(calibration_json(rig))
    found = summary(capsys, "correlate", "stereo", "--calibration", "rig.json", "--dt", "100 us")
    assert found["mean"] == pytest.approx({"u": 3, "v": -2, "w": 1}, abs=0.02)
    assert read_result("vectors.nc")["residual"].mean() < 0.05


def test_a_sequence_goes_on_past_bad_frames_and_names_them(capsys, folder):
    cut = folder / "in/pair00003_b.tif"
    cut.write_bytes(cut.read_bytes()[:9000])
    (folder / "in/pair00007_a.tif").write_text("no image")
    code, _, err = command(capsys, "correlate", "in")
    assert code == 0
    assert "pair00003_b.tif" in err
    assert "pair00007_a.tif" in err
    fields = read_result("vectors.nc")
    assert list(fields["t"]) == [0, 1, 2, 4, 5, 6, 8, 9, 10, 11]
    last = correlate(*(read_image(f"in/pair00011_{frame}.tif") for frame in "ab"))
    np.testing.assert_array_equal(fields["u"].sel(t=11), last["u"])
    assert [skip["pair"] for skip in summary(capsys, "correlate", "in")["skipped"]] == [3, 7]


@pytest.mark.parametrize("kind", ["minimum", "mean", "static.tif"])
def test_a_static_pattern_is_removed(capsys, folder, kind):
    static = np.random.default_rng(0).integers(0, 3000, (131, 150), np.uint16)
    write_image("static.tif", static)
    for file in folder.glob("in/*.tif"):
        write_image(file, read_image(file) + static)
    assert abs(summary(capsys, "correlate", "in", "-o", "raw.nc")["mean"]["u"]) < 1
    found = summary(capsys, "correlate", "in", "--background", kind)
    assert found["mean"] == pytest.approx({"u": 3.3, "v": 1.7}, abs=0.02)


def test_other_vectors_are_overwritten_only_by_force_and_then_wholly(capsys, folder):
    summary(capsys, "correlate", A, B)
    assert "--force" in refusal(capsys, "correlate", A, B, "--windows", "32")
    summary(capsys, "correlate", "in", "-o", "v.txt")
    assert "v_00000.txt" in refusal(capsys, "correlate", "in/pair0000*", "-o", "v.txt")
    summary(capsys, "correlate", "in/pair0000*", "-o", "v.txt", "--force")
    assert len(list(folder.glob("v_*.txt"))) == 10


def test_a_plot_is_redrawn_by_the_same_study_alone(capsys):
    for _ in range(2):
        summary(capsys, "correlate", A, B, "--plot", "v.svg")
    assert "v.svg: exists" in refusal(capsys, "correlate", A, B, "--plot", "v.svg", "-o", "w.nc")
    assert "--force" in refusal(capsys, "correlate", A, B, "--plot", "v.svg", "--windows", "32")


def test_a_mask_over_every_window_gives_no_figures(capsys):
    write_image("mask.tif", np.pad(np.full((130, 150), 255, np.uint8), ((1, 0), (0, 0))))
    code, out, err = command(capsys, "correlate", A, B, "--mask", "mask.tif")
    assert code == 0, err
    assert "valid     –" in out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([A], "holds one image"),
        ([A, "none.tif"], "none.tif"),
        ([A, "in/setup.toml"], "setup.toml"),
        ([A, "small.tif"], "40 × 30"),
        ([A, B, "--mask", "small.tif"], "small.tif"),
        ([A, B, "--background", "small.tif"], "small.tif"),
        ([A, B, "--background", "median"], "--background"),
        ([A, B, "--background", "mean"], "3 or more"),
        ([A, B, "--windows", "64,big"], "--windows"),
        ([A, B, "--windows", "4"], "from 8 to 256"),
        ([A, B, "--overlap", "50"], "overlap"),
        ([A, B, "--peak-fit", "sinc"], "gaussian"),
        ([A, B, "--scale", "0.1"], "--scale"),
        ([A, B, "--scale", "0 mm"], "--scale"),
        ([A, B, "--dt", "1 ms"], "--scale"),
        ([A, B, "-o", "v.doc"], ".csv"),
        ([A, B, "--plot", "v.doc"], ".png"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(capsys, words, cause):
    write_image("small.tif", np.ones((30, 40), np.uint8))
    assert cause in refusal(capsys, "correlate", *words)
    assert sorted(os.listdir()) == ["in", "small.tif"]


def test_reading_keeps_just_ahead_and_a_batch_halves_when_memory_runs_out():
    pair, read = (read_image(A), read_image(B)), []

    def pairs():
        for number in range(60):
            read.append(number)
            yield number, [pair]

    series = SeriesCorrelator(Limited(memory=8 << 20, most=3), Processing(), View((131, 150)))
    fields = [(field, len(read)) for field in series.fields(pairs())]
    assert [field.number for field, _ in fields] == list(range(60))
    assert max(ahead - field.number for field, ahead in fields) <= 3 * 8
    np.testing.assert_array_equal(fields[-1][0].maps["u"], correlate(*pair)["u"])

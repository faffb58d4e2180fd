import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import simpiv
from simpiv.core.errors import InputError, SimpivWarning
from simpiv.io.images.files import write_image
from simpiv.io.results import read_result
from simpiv.io.setups import load_setup, write_setup
from simpiv.study.doe.analysis import summarise
from simpiv.study.doe.common_points import at_common_points
from simpiv.study.doe.simulated import DoeStudy, doe
from tests.cli.commands import refusal, summary
from tests.synth.cases import planar

pytestmark = pytest.mark.filterwarnings("ignore::simpiv.core.errors.SimpivWarning")
IDLE = {"fluid.viscosity": [1e-5, 2e-5]}


def designed(factors, flow=None, changes=(), **table):
    setup = planar(flow, camera__resolution=(96, 96), processing__windows=(32, 32), run__pairs=3)
    return setup.override(dict(changes)).override({"doe": {"factors": factors, **table}})


def grid(x, y, values):
    return xr.Dataset({"u": (("y", "x"), values)}, {"x": x, "y": y}, {"frame": "world"})


@given(st.floats(0, 1), st.floats(0.2, 0.95))
def test_a_bilinear_field_survives_the_common_points(shift, step):
    def field(x, y):
        return grid(x, y, 1 + 2 * x - 3 * y[:, None] + x * y[:, None])

    coarse, fine = np.arange(8.0), shift + np.arange(0, 5, step)
    runs = at_common_points([field(fine, fine), field(coarse, coarse)])
    assert set(runs.x.values) <= set(coarse) and len(runs.x) >= 3
    assert runs.x[0] > fine[0] - 1e-3 and runs.x[-1] < fine[-1] + 1e-3
    np.testing.assert_allclose(runs.u[0], runs.u[1], atol=2e-2 * step)


def test_a_gap_is_neither_filled_nor_spread():
    values, fine, coarse = np.ones((5, 5)), np.arange(5.0), np.array([0.0, 2, 4])
    values[1, 1] = values[2, 4] = np.nan
    runs = at_common_points([grid(fine, fine, values), grid(coarse, coarse, np.ones((3, 3)))])
    assert np.argwhere(runs.u.isnull().values).tolist() == [[0, 1, 2]]
    with pytest.raises(InputError, match="share no point along x"):
        at_common_points([grid(fine, fine, values), grid(fine + 9, fine, values)])


def test_the_airfoil_study_runs_as_it_stands(shared, tmp_path, capsys):
    found = summary(capsys, "doe", shared / "setups" / "doe.toml", "-o", tmp_path)
    terms, result = found["terms"], read_result(tmp_path)
    assert found["runs"] == 32 and len(terms) == 13 and terms["error"]["df"] == 20
    assert " ".join(terms["camera.f_number:laser.dt"]) == "ss df ms f p uncertainty share"
    middle = result.u_mean.sel(x=0, y=0, method="nearest", tolerance=1e-9).values
    assert terms["total"]["uncertainty"] == pytest.approx(middle.std(ddof=1))
    long = result.level.sel(factor="laser.dt").values == "70 us"
    contrast = middle[long].sum() - middle[~long].sum()
    assert terms["laser.dt"]["ss"] == pytest.approx(contrast**2 / 32)
    assert found["true_error"] == pytest.approx(np.sqrt(np.mean((middle - 10) ** 2)))
    assert found["true_error"] < 0.1 and len(set(middle)) == 32
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") >= 6


def test_runs_are_independent_and_hold_the_efficiency():
    factors = {"laser.thickness": [1e-3, 2e-3], "processing.median_threshold": [50, 60]}
    trials = DoeStudy(designed(factors, replicates=2)).trials
    assert len({trial.run for trial in trials}) == 8
    light = [trial.setup.camera[0].peak_counts * trial.setup.laser.thickness for trial in trials]
    np.testing.assert_allclose(light, light[0])


def test_python_gets_the_summary_of_the_command(tmp_path, capsys):
    setup = designed({"laser.dt": [2e-5, 1e-4]}, replicates=2)
    write_setup(tmp_path / "s.toml", setup)
    printed = summary(capsys, "doe", tmp_path / "s.toml", "-o", tmp_path / "out")
    found = simpiv.summary(doe(setup))
    assert found["warnings"] and found == {key: printed[key] for key in found}


def test_a_broken_rule_is_told_once_for_all_runs_and_cameras():
    camera = designed(IDLE).to_dict()["camera"][0]
    changes = {"camera": [camera | {"angle": angle} for angle in ("-30 deg", "30 deg")]}
    # 3.3 m/s over 100 µm a pixel: 0.33 px and 0.66 px are under 1 px, and 3.3 px is not.
    setup = designed({"laser.dt": [1e-5, 2e-5, 1e-4]}, changes=changes, replicates=2)
    with pytest.warns(SimpivWarning) as caught:
        DoeStudy(setup)
    (told,) = (str(w.message) for w in caught if "lengthen dt" in str(w.message))
    assert told.startswith("in 4 of 6 runs")


def test_sampling_explains_the_scatter_when_no_factor_acts():
    view = summarise(doe(designed(IDLE, changes={"run.pairs": 8}, replicates=8), "cpu"))["view"]
    # 15 degrees of freedom at about 9 independent points: 6 % each.
    assert view["u_mean"]["uncertainty"] == pytest.approx(view["u_mean"]["sampling_unc"], rel=0.2)


def test_a_shared_bias_shows_in_the_true_error_alone():
    flow = {"kind": "sine", "amplitude": 1, "wavelength": 6e-3, "phase": np.pi / 2}
    found = summarise(doe(designed(IDLE, flow, replicates=2), "cpu"))
    assert found["bias"] == pytest.approx(found["mean"] - 1)
    assert found["bias"] < -0.05 and found["true_error"] > 3 * found["uncertainty"]


def test_a_factor_may_change_the_flow_and_the_view():
    factors = {"flow.velocity.0": [2, 3], "camera.magnification": [0.1, 0.13]}
    with pytest.warns(SimpivWarning, match="flow itself changes with flow.velocity.0"):
        result = doe(designed(factors, replicates=2), "cpu")
    found = summarise(result)
    assert found["terms"]["flow.velocity.0"]["ss"] == pytest.approx(8 * 0.5**2, rel=0.05)
    assert found["view"]["u_error"]["uncertainty"] < 0.05
    assert abs(result.x).max() <= 32e-4 / 1.3


def test_the_true_shear_stress_is_each_runs_own():
    changes = {"turbulence": {"rms": 0.2, "largest_eddy": 0.02}}
    result = doe(designed({"turbulence.uv_correlation": [-0.5, 0.25]}, changes=changes))
    assert np.unique(result.uv_true.round(9)).tolist() == [-0.02, 0.01]


def test_one_camera_beside_two_leaves_out_w():
    camera = designed(IDLE).to_dict()["camera"][0]
    pair = [camera | {"angle": angle} for angle in ("-30 deg", "30 deg")]
    setup = designed(
        {"camera": [[camera], pair]}, None, {"calibration.model": "exact"}, replicates=2
    )
    with pytest.warns(SimpivWarning, match="w is left out"):
        result = doe(setup, "cpu")
    assert "w_mean" not in result and float(result.u_mean.mean()) == pytest.approx(3.3, abs=0.03)


def test_each_level_reads_its_own_flow_file(tmp_path):
    for speed in (2, 3):
        rows = [f"{x},{y},{speed},0" for x in range(-9, 10, 3) for y in range(-9, 10, 3)]
        (tmp_path / f"{speed}.csv").write_text("\n".join(["x [mm],y [mm],u [m/s],v [m/s]", *rows]))
    flow = {"kind": "file", "path": str(tmp_path / "2.csv")}
    levels = {"flow.path": [str(tmp_path / f"{speed}.csv") for speed in (2, 3)]}
    write_setup(tmp_path / "s.toml", designed(levels, flow, replicates=2))
    result = doe(load_setup(tmp_path / "s.toml"), "cpu")
    np.testing.assert_allclose(np.sort(result.u_mean.mean(("y", "x"))), [2, 2, 3, 3], atol=0.03)


def test_a_masked_middle_moves_the_point_and_says_so(tmp_path):
    mask = np.zeros((160, 160), np.uint8)
    mask[50:110, 50:110] = 255
    write_image(tmp_path / "mask.tif", mask)
    changes = {"camera.resolution": (160, 160), "mask.images": [str(tmp_path / "mask.tif")]}
    with pytest.warns(SimpivWarning, match="stands in for that point"):
        found = summarise(doe(designed(IDLE, changes=changes, replicates=2), "cpu"))
    assert found["mean"] == pytest.approx(3.3, abs=0.1)


def test_an_interrupted_study_ends_with_the_same_numbers(tmp_path):
    setup, told = designed(IDLE, replicates=2), []

    def interrupt(done, total):
        if done > 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        doe(setup, "cpu", checkpoint=tmp_path, progress=interrupt)
    resumed = doe(setup, "cpu", checkpoint=tmp_path, progress=lambda done, _: told.append(done))
    assert 6 <= told[0] < told[-1]
    xr.testing.assert_identical(resumed, doe(setup, "cpu"))


def test_a_cluster_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    setup = designed(IDLE, replicates=2)
    options = {"processes": False, "threads_per_worker": 1}
    options |= {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=2, **options) as client:
        xr.testing.assert_identical(doe(setup, "cpu", scheduler=client), doe(setup, "cpu"))


def test_a_fraction_shows_its_aliases():
    factors = IDLE | {"laser.dt": [8e-5, 1e-4], "camera.f_number": [11, 16]}
    result = doe(designed(factors, changes={"run.pairs": 1}, fraction=2, replicates=2), "cpu")
    design = json.loads(result.attrs["design"])
    assert result.sizes["run"] == 8 and design["resolution"] == 3
    assert result.aliases.sel(term="laser.dt") == "fluid.viscosity:camera.f_number"
    assert "uu_ss" not in result


@pytest.mark.parametrize(
    ("factors", "table", "cause"),
    [
        ({"camera.f_number": [8, 11], "camera.0.f_number": [4, 5]}, {}, "set the same value"),
        ({"particles.ppp": [0.01, 0.02], "particles.concentration": [1e9, 2e9]}, {}, "same value"),
        ({"laser.dt": ["50 us", "0.05 ms"]}, {}, "laser.dt lists a level twice"),
        ({"processing.windows": [[32], [128]]}, {}, "processing.windows = [128] cannot be made"),
        (IDLE, {"block": IDLE}, "same value"),
        (IDLE, {"replicates": 9999}, "over the limit"),
        (IDLE, {"fraction": 3}, "fraction is 3"),
        (IDLE, {"points": [[1, 0]]}, "doe.points: [1000 mm, 0 mm] lies outside"),
    ],
)
def test_what_cannot_be_run_is_refused_by_name(factors, table, cause, tmp_path, capsys):
    write_setup(tmp_path / "s.toml", designed(factors, **table))
    message = refusal(capsys, "doe", tmp_path / "s.toml", "-o", tmp_path / "out")
    assert cause in message and "s.toml" in message and not (tmp_path / "out").exists()


def test_what_has_no_design_or_no_effect_is_refused():
    with pytest.raises(InputError, match=r"add \[doe.factors\]"):
        doe(planar())
    with pytest.raises(InputError, match="cannot act on your own correlator"):
        doe(designed({"processing.overlap": [0, 0.5]}), correlator=print)

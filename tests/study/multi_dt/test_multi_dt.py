import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from simpiv import InputError, simulate, summary
from simpiv.study.multi_dt.correction import advice, locking_summary
from simpiv.study.multi_dt.simulated import advise_setup, simulate_multi_dt
from tests.synth.cases import planar

pytestmark = pytest.mark.filterwarnings("ignore::simpiv.core.errors.SimpivWarning")
DT = np.linspace(2.1e-4, 3.7e-4, 5)  # two periods of locking, sampled evenly, at 1 m/s


def locked(flow=None, **changes):
    """Particle images of 0.6 px."""
    keys = {"camera__resolution": (64, 64), "camera__f_number": 4.2, "camera__peak_counts": 6000}
    keys |= {"processing__windows": (32, 32), "run__pairs": 6, "multi_dt__dt": tuple(DT)}
    return planar(flow or {"kind": "uniform", "velocity": (1, -1, 0)}, **keys | changes)


def test_the_correction_removes_most_of_the_locking():
    result = simulate_multi_dt(locked(run__pairs=24))
    assert_allclose([result.u.mean(), result.v.mean()], [1, -1], atol=0.004)
    assert_allclose(result.v_reference, -1)
    found = locking_summary(result)
    for c in "uv":
        # Noise alone would fall by 1 − 1/√5, or 55 %.
        assert found[c]["bias_unc_px"] > 0.03 and found[c]["error_reduction"] > 0.6
        assert found[c]["corrigible_fraction"] == 1
    first = simulate(locked(laser__dt=DT[0], run__pairs=24))
    assert_allclose(result.u_measured_velocity[0], first.u_mean)
    precision = np.sqrt(result.u_displacement_unc[0] ** 2 - result.u_bias_unc**2)
    assert_allclose(precision / DT[0], first.u_mean_unc, rtol=1e-6)


def test_a_long_separation_stands_in_for_the_truth():
    result = simulate_multi_dt(locked(multi_dt__reference="800 us"))
    assert_allclose(result["dt"], DT)
    assert_allclose(result.u_reference, 1, atol=0.01)
    assert result.u_reference.std() > 0 and "800 us" in result.reference


def test_a_wake_is_judged_against_its_ensemble_mean_on_independent_runs():
    wake = {"kind": "wake", "velocity": (1, 0, 0), "width": 1.0, "deficit": 0, "intensity": 0.2}
    result = simulate_multi_dt(locked(wake))
    assert_allclose(result.u_reference, 1, atol=1e-6)
    # Runs that shared their turbulence would agree to the locking error, some 0.02 m/s.
    assert result.u_measured_velocity.mean(["y", "x"]).std() > 0.03


def test_an_interrupted_study_resumes_to_the_same_numbers(tmp_path):
    def interrupt(done, total):
        if done > 14:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate_multi_dt(locked(), checkpoint=tmp_path, progress=interrupt)
    counts = []
    resumed = simulate_multi_dt(
        locked(), checkpoint=tmp_path, progress=lambda n, _: counts.append(n)
    )
    assert 12 <= counts[0] < counts[-1]
    xr.testing.assert_identical(resumed, simulate_multi_dt(locked()))


def test_the_advised_separations_sample_the_locking_evenly():
    setup = locked({"kind": "uniform", "velocity": (0.1, -2, 0)}, laser__dt=2e-4, multi_dt=None)
    travel = 2e4 * np.array(advise_setup(setup)["dt"])
    assert travel.max() == pytest.approx(4) and np.ptp(travel) > 1
    assert abs(np.exp(2j * np.pi * travel).mean()) < 0.01
    assert_allclose(simulate_multi_dt(setup.override({"run.pairs": 2}))["dt"], travel / 2e4)
    assert "Allow a Δt of 250 us" in advice(np.array([1e4]), 5e-5)["remark"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"multi_dt__dt": (1e-4, 1e-4, 2e-4)}, "three or more"),
        ({"multi_dt__dt": (0, 1e-4, 2e-4)}, "at least"),
        ({"multi_dt__reference": 3e-4}, "far longer"),
        ({"multi_dt": None, "laser__dt": 1e-5}, "too little to span"),
        ({"run__pairs": 1}, "two pairs"),
    ],
)
def test_a_bad_study_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        simulate_multi_dt(locked(**changes))


def test_stereo_gives_three_corrected_components():
    camera = planar().camera[0].model_dump() | {"resolution": (96, 96), "scheimpflug": True}
    cameras = [camera | {"angle": angle} for angle in (-0.5, 0.5)]
    changes = {"camera": cameras, "calibration.model": "exact", "run.pairs": 2}
    result = simulate_multi_dt(
        locked({"kind": "uniform", "velocity": (1, -1, 0.4)}).override(changes)
    )
    assert_allclose([result[c].mean() for c in "uvw"], [1, -1, 0.4], atol=0.02)


def test_bilinear_deformation_needs_twice_the_span():
    bilinear = locked(processing__interpolation="bilinear", run__pairs=2)
    found = summary(simulate_multi_dt(bilinear))  # a span of 1.6 px
    assert found["u"]["corrigible_fraction"] == 0
    assert "period of 2 px" in " ".join(found["warnings"])
    travel = 1e4 * np.array(advise_setup(bilinear.override({"laser.dt": 8e-4}))["dt"])
    for period in (1, 2):  # a sine of either period averages out
        assert abs(np.exp(2j * np.pi * travel / period).mean()) < 0.02

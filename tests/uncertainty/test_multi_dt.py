import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from simpiv import InputError, multi_dt
from simpiv.core.errors import SimpivWarning
from simpiv.uncertainty.multi_dt import advise_dt

pytestmark = pytest.mark.filterwarnings("error")
DT = np.arange(10, 31) * 1e-6
SPEED = 95_000.0  # px/s: 10 m/s at the paper's scale


def locked(true, amplitude=0.15):
    return true - amplitude * np.sin(2 * np.pi * true)


def test_matches_a_regression_by_statsmodels():
    x = locked(SPEED * DT)
    result = multi_dt(DT, x, std=0.2, samples=100, confidence=0.95)
    model = sm.OLS(x, sm.add_constant(DT)).fit()
    low, high = model.get_prediction().conf_int(alpha=0.05).T
    bias = stats.t.ppf(0.975, 19) * np.sqrt(model.mse_resid)
    total = np.hypot(bias, stats.t.ppf(0.975, 99) * 0.2 / 10)
    assert_allclose([result.intercept, result.slope], model.params, rtol=1e-9)
    assert_allclose(result.slope_unc, np.ptp(model.conf_int()[1]) / 2)
    assert_allclose(result.fit, model.fittedvalues)
    assert_allclose(result.fit_unc, (high - low) / 2)
    assert_allclose(result.bias_unc, bias)
    assert_allclose(result.velocity, model.fittedvalues[10] / 20e-6)
    assert_allclose(result.velocity_unc, bias / np.sqrt(21) / 20e-6)
    assert_allclose(result.displacement_unc, total)
    assert_allclose(result.measured_velocity_unc, total / DT)


def test_the_correction_has_the_papers_size_and_beats_the_slope():
    speed = SPEED * np.linspace(0.9, 1.1, 50)
    result = multi_dt(DT, locked(DT[:, None] * speed), reference=speed)
    cut = 1 - result.fit_unc / result.displacement_unc
    assert_allclose([cut.min(), cut.max()], [0.58, 0.78], atol=0.005)
    assert abs(result.velocity_error).mean() < 0.2 * abs(result.slope - speed).mean()
    # A sine is within its own rms for half of its period.
    assert float(result.coverage) == pytest.approx(0.5, abs=0.04)


def test_a_long_separation_serves_as_the_reference():
    x = locked(SPEED * DT)
    result = multi_dt(DT, x, reference=(488e-6, SPEED * 488e-6))
    assert_allclose(result.displacement_error, x - SPEED * DT, atol=1e-12)
    assert_allclose(result.measured_velocity_error, x / DT - SPEED, atol=1e-6)


def test_each_point_of_a_field_uses_the_separations_that_it_has():
    values = locked(np.array([[1, -1.2, 1], [0.9, 1.1, 1]])[..., None] * SPEED * DT)
    values[0, 1, [0, 4, 5]] = values[1, 2, 2:] = values[0, 2] = np.nan
    field = xr.DataArray(values, {"x": [3, 4, 5]}, ("y", "x", "dt"), attrs={"units": "px"})
    before = field.copy()
    micro = xr.DataArray(DT * 1e6, dims="dt", attrs={"units": "us"})
    result = multi_dt(micro, field, std=np.linspace(1, 2, 21), samples=50)
    kept = ~np.isnan(values[0, 1])
    alone = multi_dt(DT[kept], values[0, 1, kept], std=np.linspace(1, 2, 21)[kept], samples=50)
    point = result.isel(y=0, x=1, dt=kept)
    for name in alone.data_vars:
        assert_allclose(point[name], alone[name], err_msg=name)
    assert result.velocity.isel(x=2).isnull().all() and result.fit_unc.isel(x=2).isnull().all()
    assert result.velocity.units == "px/s" and result.fit.dims == ("dt", "y", "x")
    xr.testing.assert_identical(field, before)


def test_warns_where_the_separations_cannot_average_the_locking_out():
    with pytest.warns(SimpivWarning, match="less than a pixel .* 1 of 2 points"):
        multi_dt(DT, DT[:, None] * [SPEED, 0.2 * SPEED])
    with pytest.warns(SimpivWarning, match="same fraction"):
        multi_dt([10, 20, 30, 40], [1.25, 2.25, 3.25, 4.25])
    metres = xr.DataArray(10 * DT, attrs={"units": "m"})
    with pytest.warns(SimpivWarning, match="not checked"):
        multi_dt(DT, metres)
    assert float(multi_dt(DT, metres, pixel=1e-4).span) == pytest.approx(2)


@given(st.floats(2.3, 15), st.floats(1, 6))
def test_advised_separations_cancel_the_locking(travel, ratio):
    speeds = travel / 50e-6 * np.linspace(1, ratio, 9)
    dt = advise_dt((speeds[0], speeds[-1]), 50e-6)
    assert dt[0] > 0 and dt[-1] == 50e-6
    error = multi_dt(dt, locked(dt[:, None] * speeds), reference=speeds).velocity_error * dt.mean()
    assert abs(error[0]) < 1e-9 and abs(error).max() < 0.2 * 0.15


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: multi_dt([1, 2], [1, 2]), "three or more"),
        (lambda: multi_dt([1, 1, 2, 2], [1, 1.1, 3, 3.1]), "different"),
        (lambda: multi_dt(DT[::-1], xr.DataArray(DT, {"dt": DT})), "another order"),
        (lambda: multi_dt([1, 2, 3], [1, 2, np.nan]), "three or more"),
        (lambda: multi_dt([0, 1, 2], [0, 1, 2]), "above 0"),
        (lambda: multi_dt([1, 2, 3], [1, 2]), "first axis"),
        (lambda: multi_dt(["1 us", "b", "c"], [1, 2, 3]), "numbers"),
        (lambda: multi_dt(DT, SPEED * DT, std=1), "both"),
        (lambda: multi_dt(DT, SPEED * DT, reference=[1, 2]), "reference"),
        (lambda: advise_dt(1e4, 50e-6), "allow a Δt of 0.00012"),
        (lambda: advise_dt((0, 1e5), 50e-6), "above 0"),
        (lambda: advise_dt((1e5, 1e8), 50e-6), "narrower"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_means_grouped_in_another_order_than_the_recordings_are_refused(unit):
    recorded = np.random.default_rng(0).permutation(DT)
    table = pd.DataFrame({"delay": recorded * unit, "x": locked(SPEED * recorded)})
    means = table.groupby("delay")["x"].mean()
    for displacement in (means, means.to_frame(), means.to_xarray()):
        with pytest.raises(InputError, match="another order"):
            multi_dt(recorded, displacement)
    slope = stats.linregress(recorded, table["x"]).slope
    assert_allclose(multi_dt(DT, means).slope, slope)
    assert_allclose(multi_dt(recorded, table["x"]).slope, slope)


def test_run_numbers_are_not_taken_for_separations():
    recorded = np.array([30e-6, 10e-6, 20e-6])
    numbered = pd.Series(SPEED * 1.2 * recorded, index=[1, 2, 3])
    assert_allclose(multi_dt(recorded, numbered, pixel=1.8).slope, SPEED * 1.2)

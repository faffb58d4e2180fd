import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from simpiv import InputError, divergence, statistics, vorticity
from simpiv.uncertainty.propagation import linear_unc, propagate
from simpiv.uncertainty.spatial import measure_error_correlation, spatial_mean
from tests.uncertainty.signals import series, window_noise

pytestmark = pytest.mark.filterwarnings("error")
INNER = {"x": slice(1, -1), "y": slice(1, -1)}
TRIANGLE = [1, 0.75, 0.5, 0.25]


def make_field(u, v, x=None, y=None, unc=0.1, units=("m/s", "m")):
    x = xr.DataArray(np.arange(7.0) * 2 if x is None else x, dims="x")
    y = xr.DataArray(np.arange(6.0) * 2 if y is None else y, dims="y")
    zero, attrs = 0 * y * x, {"units": units[0]}
    values = {"u": u(x, y), "v": v(x, y), "u_unc": unc, "v_unc": unc}
    return xr.Dataset(
        {name: (zero + value).assign_attrs(attrs) for name, value in values.items()},
        {"x": x.assign_attrs(units=units[1]), "y": y.assign_attrs(units=units[1])},
    )


def rotation(**options):
    """Counter-clockwise at 1.5 rad/s with y up, expanding at 0.5/s."""
    return make_field(lambda x, y: 0.5 * x - 1.5 * y, lambda x, y: 1.5 * x + 0.5 * y, **options)


@pytest.mark.parametrize("dims", [("y", "x"), ("x", "y")])
@pytest.mark.parametrize("flip", [[], ["x"], ["y"], ["x", "y"]])
def test_signs_do_not_depend_on_how_the_field_is_stored(dims, flip):
    field = rotation().isel(dict.fromkeys(flip, slice(None, None, -1))).transpose(*dims)
    assert_allclose(vorticity(field).vorticity.isel(INNER), 3)
    assert_allclose(divergence(field, one_sided=True).divergence, 1)


def test_the_image_frame_counts_clockwise():
    world = rotation().assign_attrs(frame="world")
    image = world.assign(v=-world.v).assign_coords(y=10 - world.y).sortby("y")
    result = vorticity(image.assign_attrs(frame="image")).vorticity
    assert_allclose(result.isel(INNER), -3)
    assert result.sense.startswith("clockwise")
    assert vorticity(world).vorticity.sense == "counter-clockwise"


@given(st.lists(st.floats(0.1, 3), min_size=3, max_size=6))
def test_uneven_grids_are_exact_for_parabolas(steps):
    field = make_field(lambda x, y: y**2, lambda x, y: x**2 + y, np.cumsum(steps), [0, 1, 4, 4.5])
    expected = (2 * field.x - 2 * field.y).transpose("y", "x")
    assert_allclose(vorticity(field).vorticity.isel(INNER), expected.isel(INNER), atol=1e-9)


@pytest.mark.parametrize(
    ("units", "factor", "label"),
    [
        (("m/s", "mm"), 1000, "1/s"),
        (("mm s-1", "m"), 1e-3, "1/s"),
        (("m/s", "µm"), 1e6, "1/s"),
        (("px", "px"), 1, "1"),
        (("px/frame", "pixel"), 1, "1/frame"),
        (("unknown", "unknown"), 1, None),
    ],
)
def test_units(units, factor, label):
    result = vorticity(rotation(units=units)).isel(INNER)
    assert_allclose(result.vorticity, 3 * factor)
    assert_allclose(result.vorticity_unc, 0.05 * factor)
    assert result.vorticity.attrs.get("units") == label


def test_equations_41_to_43():
    field = rotation()
    for function, name in ((vorticity, "vorticity_unc"), (divergence, "divergence_unc")):
        assert_allclose(function(field, 0.45)[name].isel(INNER), 0.1 / 2 * np.sqrt(0.55))
    unequal = vorticity(field.assign(v_unc=3 * field.v_unc), 0.11, confidence=0.95)
    expected = 1.959964 * np.sqrt(2 / 16 * 0.89 * (0.01 + 0.09))
    assert_allclose(unequal.vorticity_unc.isel(INNER), expected, rtol=1e-6)
    volume = field.expand_dims(z=[0.0, 2, 4]).copy()
    volume.z.attrs["units"] = "m"
    volume = volume.assign(w=0 * volume.u - volume.z.drop_attrs(), w_unc=volume.u_unc)
    volume.w.attrs["units"] = "m/s"
    middle = divergence(volume, 0.45).isel(z=1, **INNER)
    assert_allclose(middle.divergence, 0, atol=1e-12)
    assert_allclose(middle.divergence_unc, 0.1 / 2 * np.sqrt(1.5 * 0.55))


def test_the_default_correlation_comes_from_the_field_or_is_declared_zero():
    def centre(**attrs):
        result = vorticity(rotation().assign_attrs(attrs))
        return float(result.vorticity_unc[2, 2]), result.comment

    unc, comment = centre()
    assert unc == pytest.approx(0.05) and "assumed 0" in comment
    unc, comment = centre(error_correlation_x=TRIANGLE, error_correlation_y=1.0)
    assert unc == pytest.approx(0.05 * np.sqrt(0.75)) and "attributes" in comment
    unc, _ = centre(spatial_resolution=8.0)
    assert unc == pytest.approx(0.05 * np.sqrt(1 - np.exp(-np.pi / 4)))
    bare = vorticity(rotation()[["u", "v"]])
    assert bare.vorticity_unc.isnull().all() and "not assessed" in bare.comment


def test_a_gap_costs_only_its_four_neighbours():
    field = rotation().assign(status=lambda f: xr.zeros_like(f.u, dtype="u1"))
    field.status[2, 3], field.u[2, 3] = 2, 99.0
    before = field.copy(deep=True)
    result = vorticity(field).isel(INNER)
    assert result.vorticity.isnull().sum() == result.vorticity_unc.isnull().sum() == 5
    filled = vorticity(field, one_sided=True).vorticity
    assert filled.isnull().sum() == 1
    assert_allclose(filled.fillna(3), 3)
    xr.testing.assert_identical(field, before)


@pytest.mark.parametrize("function", [vorticity, divergence])
def test_uncertainty_is_the_scatter_with_borders_uneven_steps_and_cross_covariance(function):
    rng = np.random.default_rng(1)
    a, b = window_noise(rng, (2, 6000, 8, 8), (2, 4))[..., :4, :5]
    unc = np.broadcast_to(rng.uniform(1, 2, (4, 5)), a.shape)
    u, v = unc * a, unc * (0.8 * a + 0.6 * b)
    field = series(u=u, v=v, u_unc=unc, v_unc=unc, uv_cov=0.8 * unc**2)
    field = field.assign_coords(x=[0, 1, 2, 4, 4.5], y=[0, 1.5, 2, 3])
    result = function(field, {"x": TRIANGLE, "y": [1, 0.5]}, one_sided=True)
    name = function.__name__
    assert_allclose(result[f"{name}_unc"][0], result[name].std("t"), rtol=0.035)


def test_spatial_mean_matches_the_scatter_of_a_small_region_with_gaps():
    rng = np.random.default_rng(2)
    unc = np.broadcast_to(rng.uniform(1, 3, (4, 5)), (8000, 4, 5))
    u = 7 + unc * window_noise(rng, (8000, 8, 8), (4, 4))[:, :4, :5]
    u[:, 1, 2] = np.nan
    result = spatial_mean(series(u=u, u_unc=unc), error_correlation=TRIANGLE)
    assert_allclose(result.u_mean, np.nanmean(u, axis=(1, 2)))
    assert float(result.u_mean_unc[0]) == pytest.approx(float(result.u_mean.std()), rel=0.03)


def test_spatial_mean_of_a_large_region_follows_equations_48_to_52():
    field = rotation(x=np.arange(400.0), y=np.arange(300.0))
    line = spatial_mean(field, "x", error_correlation=TRIANGLE)
    assert_allclose(line.u_n_eff, 400 / 4, rtol=0.01)
    area = spatial_mean(field, error_correlation=TRIANGLE)
    assert float(area.v_n_eff) == pytest.approx(400 * 300 / 16, rel=0.01)
    assert float(area.v_mean_unc) == pytest.approx(0.1 / np.sqrt(7500), rel=0.01)


def test_measures_the_triangle_of_a_square_window_through_bias_and_gaps():
    rng = np.random.default_rng(3)
    u, v = window_noise(rng, (2, 30, 48, 48), (2, 4)) + 5 * rng.random((48, 48))
    u[rng.random(u.shape) < 0.1] = np.nan
    errors = series(u=u, v=v).assign_coords(x=8.0 * np.arange(48), y=16.0 * np.arange(48))
    attrs = measure_error_correlation(errors.transpose("x", "t", "y"))
    assert_allclose(attrs["error_correlation_x"], TRIANGLE, atol=0.02)
    assert_allclose(attrs["error_correlation_y"], [1, 0.5], atol=0.02)
    assert attrs["spatial_resolution"] == pytest.approx(32, rel=0.03)
    with pytest.raises(InputError, match="still correlated"):
        measure_error_correlation(errors, max_lag=2)


def test_propagation_through_a_function_uses_the_covariance():
    field = make_field(lambda x, y: 3, lambda x, y: 4).assign(uv_cov=0.005)
    result = propagate(lambda u, v: np.hypot(u, v), field)
    expected = np.sqrt(0.01 + 2 * 0.6 * 0.8 * 0.005)
    assert_allclose(result.value, 5)
    assert_allclose(result.value_unc, expected, rtol=1e-7)
    assert linear_unc([0.6, 0.8], [[0.01, 0.005], [0.005, 0.01]]) == pytest.approx(expected)
    other = xr.Dataset({"rho": 1.2, "rho_unc": 0.012, "q": 0.0, "q_unc": 0.0})
    assert float(propagate(lambda rho, q: rho**2 + q, other).value_unc) == pytest.approx(0.0288)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: vorticity(rotation(), 1.5), "between -1 and 1"),
        (lambda: vorticity(rotation(), [0.5, 0.2]), "starting with 1"),
        (lambda: vorticity(rotation(), {"x": 0.4}), "no entry for y"),
        (lambda: vorticity(rotation(units=("m/s", "px"))), "coordinates are in px"),
        (lambda: vorticity(rotation(units=("m/s", "furlongish"))), "cannot read the units"),
        (lambda: vorticity(rotation().drop_vars("x")), "positions"),
        (lambda: vorticity(rotation(x=[0, 2, 1])), "rise or fall"),
        (lambda: vorticity(rotation(y=[0])), "one position"),
        (lambda: divergence(rotation()[["u"]]), "needs u and v"),
        (lambda: spatial_mean(rotation(), "z"), "cannot average"),
        (lambda: propagate(lambda w: w, rotation()), "w_unc"),
        (lambda: linear_unc([1, -1], [[1, 2], [2, 1]]), "negative variance"),
        (lambda: linear_unc([1, -1], [1, 1]), "covariance"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_an_expanded_uncertainty_is_not_propagated_as_a_standard_one():
    u = np.random.default_rng(0).normal(5, 1, (400, 2, 2))
    fields = xr.Dataset({"u": (("t", "y", "x"), u)})
    doubled = propagate(lambda u_mean: 2 * u_mean, statistics(fields, max_lag=0), confidence=0.95)
    assert_allclose(doubled.value_unc, 1.96 * 2 * u.std(axis=0, ddof=1) / 20, rtol=1e-3)
    for function, expanded in (
        (lambda u_mean: u_mean, statistics(fields, confidence=0.95)),
        (lambda u_mean: u_mean, spatial_mean(rotation(), "x", confidence=0.95)),
        (lambda vorticity: vorticity, vorticity(rotation(), confidence=0.95)),
        (lambda value: value, doubled),
    ):
        with pytest.raises(InputError, match=r"confidence of 0\.95"):
            propagate(function, expanded)
    with pytest.raises(InputError, match=r"confidence of 0\.95"):
        vorticity(rotation().assign_attrs(confidence=0.95))


def test_axes_in_different_units_need_the_unit_of_the_velocity():
    field = rotation()
    field = field.assign_coords(y=("y", 1000 * field.y.values, {"units": "mm"}))
    assert_allclose(vorticity(field).vorticity[INNER], 3)
    with pytest.raises(InputError, match="different units"):
        vorticity(field.assign({c: field[c].drop_attrs(deep=False) for c in field.data_vars}))

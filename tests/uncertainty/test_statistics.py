import tracemalloc
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from simpiv import InputError, statistics
from simpiv.core.errors import SimpivWarning
from simpiv.uncertainty import sampling
from simpiv.uncertainty.moments import LaggedMoments
from simpiv.uncertainty.statistics import Accumulator
from tests.uncertainty.signals import ar1, series

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def assert_predicts_scatter(result, names, rel):
    """Each point is one repetition of the experiment."""
    for name in names:
        predicted = np.sqrt((result[f"{name}_unc"] ** 2).mean())
        assert float(predicted) == pytest.approx(float(result[name].std()), rel=rel), name


def test_follows_the_papers_equations_on_the_valid_vectors(rng):
    u, v, w = rng.normal(3, 2, (3, 60, 2, 3))
    status = rng.choice(5, u.shape, p=[0.6, 0.2, 0.1, 0.05, 0.05])
    u[status == 2] = 1e6
    v[5, 0, 0] = np.nan
    unc = rng.uniform(0.1, 0.5, u.shape)
    fields = series(u=u, v=v, w=w, status=status, u_unc=unc)
    point = statistics(fields, max_lag=0, small_sample=False).isel(y=0, x=0)

    valid = (status[:, 0, 0] < 2) & ~np.isnan(v[:, 0, 0])
    a, b, c, e = (q[valid, 0, 0] for q in (u, v, w, unc))
    n, cov = valid.sum(), np.cov([a, b, c])
    rho = np.corrcoef(a, b)[0, 1]
    noise_unc = 2 / n**0.5 * e.std(ddof=1) * e.mean()
    noise_unc *= np.sqrt(1 + e.var(ddof=1) / (2 * e.mean() ** 2))
    expected = {
        "u_mean": a.mean(),
        "u_mean_unc": a.std(ddof=1) / n**0.5,
        "v_std_unc": b.std(ddof=1) / (2 * (n - 1)) ** 0.5,
        "ww": cov[2, 2],
        "ww_unc": cov[2, 2] * (2 / (n - 1)) ** 0.5,
        "vw": cov[1, 2],
        "uv_unc": (cov[0, 0] * cov[1, 1] * (1 + rho**2) / (n - 1)) ** 0.5,
        "uu_corrected": cov[0, 0] - np.mean(e**2),
        "uu_corrected_unc": np.hypot(cov[0, 0] * (2 / (n - 1)) ** 0.5, noise_unc),
        "tke": np.trace(cov) / 2,
        "tke_unc": np.sqrt(np.sum(cov**2) / (2 * (n - 1))),
        "tke_2c": (cov[0, 0] + cov[1, 1]) / 2,
        "u_n_eff": n,
        "valid_fraction": n / 60,
    }
    assert {name: float(point[name]) for name in expected} == pytest.approx(expected, rel=1e-11)
    assert "vv_corrected" not in point


def test_mean_square_uncertainty_has_the_square_of_the_mean():
    assert sampling.mean_square_unc(1, 0.8, 1000) == pytest.approx(0.0581, abs=5e-5)


def test_order_of_dimensions_and_streaming_change_nothing(rng):
    u, v = ar1(rng, 0.5, (300, 2, 3, 4)).swapaxes(0, 1)
    u[rng.random(u.shape) < 0.2] = np.nan
    fields = series(u=u, v=v).assign_coords(x=np.arange(4.0), y=np.arange(3.0))
    before = fields.copy(deep=True)
    whole = statistics(fields, max_lag=40)
    turned = statistics(fields.transpose("x", "t", "y"), max_lag=40)
    one_by_one = (fields.isel(t=i).transpose(*(("y", "x"), ("x", "y"))[i % 2]) for i in range(300))
    xr.testing.assert_allclose(turned.transpose("y", "x"), whole)
    xr.testing.assert_allclose(statistics(one_by_one, max_lag=40), whole)
    xr.testing.assert_identical(fields, before)


@given(st.lists(st.integers(1, 15), min_size=2, max_size=6), st.integers(1, 12), st.integers(0, 99))
def test_streamed_autocorrelation_is_that_of_the_pairs_that_exist(blocks, max_lag, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(50, 1, sum(blocks))
    x[1:-1][rng.random(len(x) - 2) < 0.3] = np.nan
    moments = LaggedMoments(1, 1, max_lag)
    for part in np.split(x, np.cumsum(blocks)[:-1]):
        moments.add(part[None, None])
    d = x - np.nanmean(x)
    products = [d[k:] * d[: max(len(d) - k, 0)] for k in range(max_lag + 1)]
    direct = np.array([np.nanmean(p) if np.isfinite(p).any() else np.nan for p in products])
    assert_allclose(moments.autocorrelation()[0, 0], np.clip(direct / direct[0], -1, 1), atol=1e-9)


def test_a_huge_mean_does_not_cancel_the_variance(rng):
    u = 1e9 + 1e-3 * ar1(rng, 0.5, (2000, 3))
    result = statistics(series(u=u, v=np.full_like(u, 0.1)), confidence=0.9)
    assert_allclose(result.uu, np.var(u - 1e9, axis=0, ddof=1), rtol=1e-10)
    assert_allclose(result.u_n_eff, 2000 / 3, rtol=0.3)
    assert (result.vv == 0).all() and (result.v_mean_unc == 0).all()


@pytest.mark.parametrize("gaps", [0.0, 0.4])
def test_uncertainties_match_the_scatter_of_correlated_records(rng, gaps):
    phi, n = 0.8, 2000
    a, b, c = ar1(rng, phi, (n, 3, 1200)).swapaxes(0, 1)
    u, v, w = a, 0.8 * a + 0.6 * b, 0.5 * c - 0.7 * a
    u = np.where(rng.random(u.shape) < gaps, np.nan, u)
    result = statistics(series(u=u, v=v, w=w), max_lag=64)
    assert_predicts_scatter(result, ["u_mean", "u_std", "uu", "uv", "vw", "tke", "tke_2c"], 0.07)
    kept = 1 - gaps
    means, stresses = (n * kept / (1 + 2 * kept * r / (1 - r)) for r in (phi, phi**2))
    assert float(result.u_n_eff.median()) == pytest.approx(means, rel=0.05)
    assert float(result.uu_n_eff.median()) == pytest.approx(stresses, rel=0.05)
    assert float(result.u_t_int.median()) == pytest.approx(0.5 + phi / (1 - phi), rel=0.06)


def test_stresses_of_a_shedding_wake_count_the_later_lobes(rng):
    resonator = [1, -2 * 0.96 * np.cos(2 * np.pi / 12), 0.96**2]
    u = signal.lfilter([1], resonator, rng.standard_normal((3300, 600)), axis=0)[300:]
    assert_predicts_scatter(statistics(series(u=u)), ["uu"], 0.1)


def test_the_papers_rule_gives_stresses_the_n_eff_of_the_mean(rng):
    fields = series(u=ar1(rng, 0.862, (10_000, 20)))
    right, paper = statistics(fields), statistics(fields, variance_rule="paper")
    assert_allclose(paper.uu_n_eff, right.u_n_eff)
    assert float((paper.uu_unc / right.uu_unc).mean()) == pytest.approx(1.41, abs=0.07)


def test_independent_samples_keep_their_number(rng):
    result = statistics(series(u=rng.standard_normal((200, 1000))))
    assert (result.u_n_eff == 200).mean() > 0.92
    assert result.u_n_eff.mean() > 196


def test_planar_tke_estimates_ww_and_counts_the_covariance(rng):
    a, b = rng.standard_normal((2, 100, 4000))
    result = statistics(series(u=a, v=0.9 * a + 0.3 * b), max_lag=0)
    assert_allclose(result.tke, 0.75 * (result.uu + result.vv))
    assert_predicts_scatter(result, ["tke"], 0.04)


def test_noise_is_taken_out_of_normal_and_shear_stresses(rng):
    a, b, c, d = rng.standard_normal((4, 500, 500))
    unc = rng.uniform(0.4, 1.2, a.shape)
    u, v = a + unc * c, b + unc * (0.6 * c + 0.8 * d)
    result = statistics(series(u=u, v=v, u_unc=unc, v_unc=unc, uv_cov=0.6 * unc**2), max_lag=0)
    mean = result.mean()
    assert float(mean.uv) == pytest.approx(0.6 * np.mean(unc**2), abs=0.015)
    corrected = [mean.uu_corrected, mean.uv_corrected, mean.tke_corrected]
    assert_allclose(corrected, [1, 0, 1.5], atol=0.02)
    assert_predicts_scatter(result, ["uu_corrected", "uv_corrected", "tke_corrected"], 0.1)


@pytest.mark.parametrize(("n", "confidence"), [(5, 0.95), (20, 0.6827), (20, 0.99)])
def test_intervals_of_few_samples_cover_as_stated(rng, n, confidence):
    u = rng.standard_normal((n, 20_000))
    result = statistics(series(u=u), max_lag=0, confidence=confidence)
    tolerance = 4 * np.sqrt(confidence * (1 - confidence) / 20_000)
    for name, truth in {"u_mean": 0, "u_std": 1, "uu": 1}.items():
        covered = sampling.coverage(result[name] - truth, result[f"{name}_unc"])
        assert covered == pytest.approx(confidence, abs=tolerance), name


def test_standard_uncertainties_of_few_samples_are_unbiased(rng):
    result = statistics(series(u=rng.standard_normal((4, 40_000))), max_lag=0)
    for name in ("u_mean", "u_std"):
        assert_allclose(result[f"{name}_unc"].mean(), result[name].std(), rtol=0.015)


def test_a_short_lag_window_or_record_is_reported(rng):
    fields = series(u=ar1(rng, 0.97, (5000, 4)))
    with pytest.warns(SimpivWarning, match="raise max_lag"):
        assert not statistics(fields, max_lag=20).u_t_int_resolved.any()
    assert statistics(fields, max_lag=1000).u_t_int_resolved.all()
    with pytest.warns(SimpivWarning, match="record for longer"):
        statistics(fields.isel(t=slice(60)))


def test_a_weak_slow_drift_under_noise_is_reported(rng):
    u = rng.standard_normal((20_000, 3)) + 0.4 * np.linspace(-1, 1, 20_000)[:, None]
    with pytest.warns(SimpivWarning, match="raise max_lag"):
        assert not statistics(series(u=u), max_lag=100).u_t_int_resolved.any()


def test_dropped_fields_are_gaps_and_time_scales_have_the_clocks_units(rng):
    fields = series(u=ar1(rng, 0.7, (600, 3)))
    fields = fields.assign_coords(t=("t", 2.0 * np.arange(600), {"units": "ms"}))
    kept = rng.random(600) < 0.7
    dropped = statistics(fields.isel(t=kept))
    blanked = statistics(fields.where(xr.DataArray(kept, dims="t")), interval=0.002)
    assert_allclose(dropped.u_n_eff, blanked.u_n_eff)
    assert_allclose(dropped.u_t_int, 1000 * blanked.u_t_int)
    assert (dropped.u_t_int.units, blanked.u_t_int.units) == ("ms", "s")
    with pytest.warns(SimpivWarning, match="not evenly spaced"):
        statistics(fields.assign_coords(t=rng.random(600)))


def test_points_with_under_two_vectors_have_no_uncertainty(rng):
    u = rng.standard_normal((30, 3))
    u[:, 0] = u[1:, 1] = np.nan
    result = statistics(series(u=u, v=u, u_unc=abs(u), v_unc=abs(u)), confidence=0.95)
    assert_allclose(result.u_mean[:2], [np.nan, u[0, 1]])
    for name in ("u_mean_unc", "uu", "tke_corrected_unc", "u_n_eff", "u_t_int"):
        assert result[name].isnull().values.tolist() == [True, True, False], name


def test_units_are_converted_and_carried(rng):
    u = rng.standard_normal((20, 2))
    fields = series(u=u, v=1000 * u, u_unc=np.full_like(u, 10))
    for name, units in {"u": "m/s", "v": "mm/s", "u_unc": "cm s-1"}.items():
        fields[name].attrs["units"] = units
    result = statistics(fields, max_lag=0)
    assert_allclose(result.vv, result.uu)
    assert_allclose(result.uu - result.uu_corrected, 0.01)
    assert (result.v_mean.units, result.uv_unc.units) == ("m/s", "m^2/s^2")


def test_a_result_keeps_its_grid_through_a_file(rng, tmp_path):
    u, v = rng.standard_normal((2, 40, 2, 3)).astype("f4")
    fields = series(u=u, v=v).assign_coords(x=("x", [0.0, 1, 2], {"units": "mm"}))
    fields.assign_attrs(frame="world").to_netcdf(tmp_path / "in.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "in.nc") as lazy:
        result = statistics(lazy, max_lag=0, confidence=0.9, probes=[{"x": 1, "y": 0}])
    result.to_netcdf(tmp_path / "out.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), result)
    assert (result.x.units, result.probe_x.units, result.frame) == ("mm", "mm", "world")
    point = statistics(fields.isel(y=0, x=1), max_lag=0, confidence=0.9)
    assert_allclose(point.uv_unc, result.uv_unc[0, 1])


def test_history_holds_the_statistics_of_the_first_fields(rng):
    u, v = rng.standard_normal((2, 1000, 2, 3))
    fields = series(u=u, v=v).assign_coords(x=[0.0, 1, 2], y=[5.0, 6])
    result = statistics(fields, max_lag=0, probes=[{"x": 1.9, "y": 5}])
    assert (result.probe_x.item(), result.probe_y.item()) == (2, 5)
    lengths = result.fields.values
    assert len(lengths) < 40 and lengths[-1] == 1000
    assert_allclose(result.history_uu[0], [u[:n, 0, 2].var(ddof=1) for n in lengths])
    assert_allclose(result.history_uv_unc[0, -1], result.uv_unc[0, 2])


def test_memory_does_not_grow_with_the_series(rng):
    stack = series(u=rng.standard_normal((100, 8, 8)), v=rng.standard_normal((100, 8, 8)))

    def peak(stacks):
        tracemalloc.start()
        with warnings.catch_warnings(action="ignore"):
            statistics((stack for _ in range(stacks)), probes=[{"x": 1, "y": 1}])
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(100) < 1.05 * peak(10)


def test_a_refused_field_leaves_the_accumulator_as_it_was(rng):
    fields = series(u=rng.standard_normal((12, 3))).assign_coords(x=[0.0, 1, 2])
    accumulator = Accumulator(max_lag=0)
    accumulator.add(fields.isel(t=slice(5)))
    accumulator.result()
    for wrong, cause in [
        (fields.isel(t=0, x=slice(2)), "field 6 .* grid"),
        (fields.isel(t=0, x=slice(None, None, -1)), "x differs"),
        (fields.isel(t=0).assign(v=fields.u[0]), "holds"),
    ]:
        with pytest.raises(InputError, match=cause):
            accumulator.add(wrong)
    accumulator.add(fields.isel(t=slice(5, None)))
    assert_allclose(accumulator.result().uu, fields.u.var("t", ddof=1))


GOOD = series(u=np.arange(12.0).reshape(4, 3))


@pytest.mark.parametrize(
    ("fields", "options", "cause"),
    [
        (GOOD.isel(t=0), {}, "dimension named t"),
        (GOOD.isel(t=[0]), {}, "at least 2"),
        ([], {}, "at least 2"),
        ("a.nc", {}, "give a Dataset"),
        ([1, 2], {}, "xarray.Dataset"),
        (GOOD.rename(u="Vx"), {}, "Vx"),
        (GOOD * np.nan, {}, "no field has a valid"),
        (GOOD.assign(u_unc=-GOOD.u), {}, "negative"),
        (GOOD, {"confidence": 95}, "0.95"),
        (GOOD, {"max_lag": -1}, "max_lag"),
        (GOOD, {"max_lag": 10**12}, "memory"),
        (GOOD, {"variance_rule": "x"}, "paper"),
        (GOOD, {"interval": 0}, "interval"),
        (GOOD, {"probes": [{"x": 50}]}, "off the grid"),
    ],
)
def test_bad_input_is_named(fields, options, cause):
    with pytest.raises(InputError, match=cause):
        statistics(fields, **options)

import re
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from simpiv import InputError, anova
from simpiv.core.errors import SimpivWarning
from simpiv.uncertainty.anova import effects
from simpiv.uncertainty.design import factorial

pytestmark = pytest.mark.filterwarnings("error::simpiv.core.errors.SimpivWarning")
MODEL = "y ~ (C(a) + C(b) + C(c))**2 + C(day)"


def mixed(replicates=1):
    levels = {"a": [4, 8], "b": ["x", "y", "z"], "c": [1.0, 2.5, 3.0, 7.0]}
    table = factorial(levels, {"day": [1, 2]}, replicates=replicates).table
    noise = np.random.default_rng(0).standard_normal(len(table))
    return table.assign(y=100 + noise + 0.1 * table.a * table.c + 0.5 * table.day)


def two_level(names, **options):
    return factorial({name: [-1, 1] for name in names}, **options).table


def assert_matches_statsmodels(ours, table, model=MODEL):
    theirs = anova_lm(ols(model, table).fit(), typ=2)
    names = [re.sub(r"C\((\w+)\)", r"\1", row).replace("Residual", "error") for row in theirs.index]
    assert len(names) == ours.sizes["term"] - 1
    for name, column in {"ss": "sum_sq", "df": "df", "f": "F", "p": "PR(>F)"}.items():
        assert_allclose(ours[name].sel(term=names), theirs[column], rtol=1e-9)


@pytest.mark.parametrize("replicates", [1, 3])
def test_mixed_levels_match_statsmodels(replicates):
    table = mixed(replicates)
    before = table.copy()
    result = anova(table, "y", ["a", "b", "c"], block="day")
    assert_matches_statsmodels(result, table)
    parts = result.isel(term=slice(-1))
    assert float(parts.share.sum()) == pytest.approx(1)
    assert float((parts.uncertainty**2).sum()) == pytest.approx(table.y.var())
    assert result.balanced
    pd.testing.assert_frame_equal(table, before)


def test_missing_runs_are_named_and_analysed_by_type_ii():
    table = mixed(2)
    table.loc[[3, 17, 40], "y"] = np.nan
    with pytest.warns(SimpivWarning) as caught:
        result = anova(table, "y", ["a", "b", "c"], block="day")
    assert "row 3, 17, 40" in str(caught[0].message) and "unbalanced" in str(caught[1].message)
    assert_matches_statsmodels(result, table.dropna())
    assert not result.balanced


def test_each_grid_point_is_analysed_with_the_runs_that_it_has():
    table, rng = mixed(), np.random.default_rng(1)
    y = rng.standard_normal((2, 48, 3))
    y[0, [1, 5], 1] = y[1, [1, 5], 1] = y[1, 7, 2] = y[0, :, 2] = np.nan
    field = xr.DataArray(y, {"x": [0.0, 1, 2]}, ("y", "run", "x"), attrs={"units": "m/s"})
    result = anova(table, field, ["a", "b", "c"], block="day")
    assert result.ss.dims == ("term", "y", "x") and result.uncertainty.units == "m/s"
    for i, j in [(0, 0), (0, 1), (1, 1), (1, 2)]:
        assert_matches_statsmodels(result.isel(y=i, x=j), table.assign(y=y[i, :, j]).dropna())
    assert result.ss.isel(y=0, x=2).isnull().all()


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("SiRstv", 1e-12), ("AtmWtAg", 1e-9), ("SmLs01", 1e-13), ("SmLs04", 1e-9), ("SmLs07", 2e-4)],
)
def test_nist_certified_values(shared, name, tolerance):
    """The tolerances are what rounding the data to float64 leaves."""
    lines = (shared / "data" / "nist-anova" / f"{name}.dat").read_text().splitlines()
    between, within = (
        [float(word) for word in next(s for s in lines if s.startswith(start)).split()[2:]]
        for start in ("Between", "Within")
    )
    group, y = np.loadtxt(lines[60:]).T
    result = anova({"group": group, "y": y}, "y", "group")
    table = result[["df", "ss", "ms", "f"]].to_dataarray()
    assert_allclose(table.sel(term="group"), between, rtol=tolerance)
    assert_allclose(table.sel(term="error")[:3], within, rtol=tolerance)


# Adatrao et al. (2023), tables 3 and 6. The order is that of our terms, then error and total.
PRINTED = {
    "3 I": (
        "0.0026 0.0264 0 0.0003 0.0028 0 0 0 0.0002 0 0.0246 0.0131 0.0701",
        "3.98 40.17 0.06 0.40 4.27 0 0.01 0.01 0.34 0.01 37.38",
        "0.0092 0.0292 0.0011 0.0029 0.0095 0.0002 0.0004 0.0005 0.0027 0.0005 0.0282 "
        "0.0206 0.0476",
        {"B": 0.38, "block": 0.35},
    ),
    "3 II": (
        "0 0.0006 0.0099 0.0995 0.0017 0.0034 0.0241 0.0016 0 0.0039 0.1896 0.2921 0.6262",
        "0 0.04 0.68 6.81 0.12 0.23 1.65 0.11 0 0.27 12.99",
        "0.0008 0.0042 0.0178 0.0566 0.0074 0.0104 0.0279 0.0071 0.0005 0.0112 0.0782 "
        "0.0971 0.1421",
        {"D": 0.16, "block": 0.30, "error": 0.47},
    ),
    "6 I": (
        "0 0 0 0.01 0 0 1.95 0.05 2.01",
        "0.60 0.01 0.05 1.40 0.04 0.21 301.65",
        "0.02 0 0 0.02 0 0.01 0.36 0.06 0.37",
        {"block": 0.97},
    ),
    "6 II": (
        "1.25 8.77 0.01 0.55 0.01 0.10 5.86 21.73 38.27",
        "0.46 3.23 0 0.20 0 0.04 2.16",
        "0.29 0.76 0.02 0.19 0.02 0.08 0.63 1.20 1.60",
        {"B": 0.23, "error": 0.57},
    ),
    "6 III": (
        "0.17 0.24 0 0.02 0.06 0.25 0.39 2.76 3.89",
        "0.48 0.69 0.01 0.07 0.16 0.72 1.14",
        "0.11 0.13 0.01 0.04 0.06 0.13 0.16 0.43 0.51",
        {"error": 0.71},
    ),
}


@pytest.mark.parametrize("case", PRINTED)
def test_tables_of_adatrao_2023(case):
    ss, f, u = (np.array(row.split(), dtype=float) for row in PRINTED[case][:3])
    names, half, error_df = ("ABCD", 5e-5, 20) if case[0] == "3" else ("ABC", 5e-3, 8)
    table = two_level(names, block={"block": [-1, 1]})
    terms = [*names, *(a + b for a, b in product(names, names) if a < b), ["block"], "ABC"]
    contrasts = np.array([table[list(term)].prod(axis=1) for term in terms])
    result = anova(table, 11 + np.sqrt(ss[:-1] / len(table)) @ contrasts, list(names), "block")

    assert result.df.values.tolist() == [1] * len(f) + [error_df, len(table) - 1]
    assert_allclose(result.ss[:-1], ss[:-1], atol=1e-12)
    # Each printed sum of squares is off by up to `half`, and F and U are rounded in turn.
    slack = (error_df + f) * half / (ss[-2] - half) + 0.005
    assert (abs(result.f.values[:-2] - f) <= slack).all()
    off = np.append(np.full(len(ss) - 1, half), half * (len(ss) - 1)) / (len(table) - 1)
    assert (abs(result.uncertainty.values**2 - u**2) <= off + (2 * u + half) * half).all()
    critical = {20: 4.35, 8: 5.32}[error_df]
    assert ((result.p.values[:-2] < 0.05) == (f > critical)).all()
    for term, share in PRINTED[case][3].items():
        assert float(result.share.sel(term=term)) == pytest.approx(share, abs=0.006)


def test_a_factor_without_effect_is_significant_in_five_per_cent():
    table, rng = two_level("ABCD", block={"block": [0, 1]}), np.random.default_rng(2)
    y = rng.standard_normal((32, 20_000)) + (3 * table.A + table.block).values[:, None]
    y[:, :3000][rng.random((32, 3000)) < 0.05] = np.nan
    significant = anova(table, y, list("ABCD"), "block").p.values < 0.05
    assert significant[0].all()
    assert_allclose(significant[1:10].mean(axis=1), 0.05, atol=0.006)
    assert significant[1:10, :3000].mean() == pytest.approx(0.05, abs=0.006)


def test_a_fraction_names_its_aliases():
    table = two_level("ABCD", fraction=2, replicates=2)
    table["y"] = np.random.default_rng(3).standard_normal(16)
    result = anova(table, "y", list("ABCD"))
    aliases = {t: a for t, a in result.aliases.to_series().items() if a}
    assert aliases == {"A:B": "C:D", "A:C": "B:D", "A:D": "B:C"}
    assert_matches_statsmodels(result, table, "y ~ A + B + C + D + A:B + A:C + A:D")
    assert result.balanced


def test_a_block_that_is_confounded_with_an_interaction_names_it():
    table = two_level("AB", replicates=2).assign(day=lambda t: t.A * t.B, y=np.arange(8.0) ** 2)
    assert anova(table, "y", ["A", "B"], "day").aliases.sel(term="day") == "A:B"


def test_a_saturated_design_has_shares_but_no_test():
    table = two_level("ABC", fraction=2).assign(y=lambda t: 2.0 * t.A + t.C)
    with pytest.warns(SimpivWarning, match="no F test"):
        result = anova(table, "y", list("ABC"))
    assert_allclose(result.share, [0.8, 0, 0.2, 0, 1])
    assert result.aliases.values.tolist() == ["B:C", "A:C", "A:B", "", ""]
    assert result.p.isnull().all()


def test_rounding_is_not_an_effect():
    table = mixed().assign(y=lambda t: 0.1 + 0.7 * t.a)
    p = anova(table, "y", ["a", "b", "c"]).p
    assert p.sel(term="a") == 0 and p.isel(term=slice(1, None)).isnull().all()


def test_an_empty_cell_costs_the_interaction_a_degree_of_freedom():
    table = mixed().query("not (a == 4 and b == 'x')")
    with pytest.warns(SimpivWarning, match="unbalanced"):
        row = anova(table, "y", ["a", "b"]).sel(term="a:b")
    cells = ((table.y - table.groupby(["a", "b"]).y.transform("mean")) ** 2).sum()
    assert row.df == 1
    assert float(row.ss) == pytest.approx(ols("y ~ C(a) + C(b)", table).fit().ssr - cells)
    assert effects(table, "y", ["a", "b"])["a:b"]["mean"].isnull().sum() == 1


@given(st.integers(0, 999), st.floats(-1e6, 1e6), st.floats(1e-2, 1e3))
def test_order_offset_and_scale_do_not_change_f(seed, offset, scale):
    table = mixed()
    moved = table.sample(frac=1, random_state=seed).assign(y=lambda t: offset + scale * t.y)
    assert_allclose(anova(moved, "y", ["a", "b"]).f, anova(table, "y", ["a", "b"]).f, rtol=1e-5)


def test_effects_are_the_cell_means_of_a_balanced_design():
    table = mixed()
    found = effects(table, "y", ["a", "b", "c"], "day")
    cells = table.pivot_table("y", "a", "c").values
    assert_allclose(found["a:c"]["mean"], cells)
    interaction = cells - cells.mean(axis=0) - cells.mean(axis=1, keepdims=True) + cells.mean()
    assert_allclose(found["a:c"].effect, interaction)
    assert_allclose(found["day"].effect, table.groupby("day").y.mean() - table.y.mean())
    assert_allclose(found["a"].mean_unc, np.sqrt(ols(MODEL, table).fit().mse_resid / 24))


def test_effects_are_not_misled_by_imbalance_and_levels_may_be_lists():
    table = {"windows": [[64, 32]] * 3 + [[64]] * 3, "b": [0, 0, 1, 0, 1, 1]}
    found = effects(table, 10.0 * np.array(table["b"]), ["windows", "b"])
    assert_allclose(found["windows"]["mean"], 5)
    assert found["windows"].windows.values.tolist() == ["[64, 32]", "[64]"]


@pytest.mark.parametrize(
    ("change", "factors", "cause"),
    [
        ({}, ["a", "nope"], "no column 'nope'"),
        ({}, [], "no factor"),
        ({}, ["a", "a"], "list it once"),
        ({}, ["a", "y"], "both the response"),
        ({"a": 1}, ["a", "b"], "only one level"),
        ({"a": lambda t: t.a.where(t.index != 5)}, ["a"], "row 5"),
        ({"d": lambda t: 2 * t.a}, ["a", "d"], "d changes only together with a"),
        ({"d": lambda t: t.a + t.day}, ["a", "d"], "cannot tell a"),
        ({"y": lambda t: t.y.where(t.a == 4)}, ["a", "b"], "no response in row .* cannot tell a"),
        ({"y": "high"}, ["a"], "must hold numbers"),
        ({"y": np.nan}, ["a"], "no values"),
        ({"y": np.inf}, ["a"], "infinite in row 1, 2"),
        ({"d": range(48), "e": range(48)}, ["d", "e"], "limit"),
    ],
)
def test_bad_input_is_named(change, factors, cause):
    with pytest.raises(InputError, match=cause), warnings.catch_warnings(action="ignore"):
        anova(mixed().assign(**change), "y", factors)


def test_a_response_in_another_order_than_the_table_is_refused():
    table = pd.DataFrame({"a": [0, 0, 1, 1], "y": [1.0, 3.0, 7.0, 9.0]}, index=[1, 2, 3, 4])
    shuffled = table["y"].loc[[1, 3, 2, 4]]
    for response in (shuffled, xr.DataArray(shuffled.values, {"run": shuffled.index.values})):
        with pytest.raises(InputError, match="another order"):
            anova(table, response, "a")
    # The levels' means are 2 and 8, so SS_a = 4 × 3².
    for response in (table["y"], table["y"].reset_index(drop=True)):
        assert anova(table, response, "a").ss.sel(term="a") == pytest.approx(36)
    assert anova(table.loc[shuffled.index], shuffled, "a").ss.sel(term="a") == pytest.approx(36)

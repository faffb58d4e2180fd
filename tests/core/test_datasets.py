import numpy as np
import xarray as xr

from simpiv.core.datasets import dataset


def test_a_dataset_is_the_one_that_xarray_makes_and_shares_nothing_with_the_last():
    for n in range(3):
        variables = {"u": (("c", "x"), np.full((2, 3), n, "f4"), {"n": n}), "all": ((), 2.5, {})}
        axes = {"x": (("x",), [0.0, 1.0, 2.0], {"units": "m"}), "c": (("c",), ["u", "vv"], {})}
        made, expected = dataset(variables, axes, {"n": n}), xr.Dataset(variables, axes, {"n": n})
        xr.testing.assert_identical(made, expected)
        assert made.dtypes == expected.dtypes and made.sel(c="vv", x=1).u == n
        made.x.attrs["spoilt"] = made.u.encoding["spoilt"] = True
        assert not dataset(variables, axes, {}).u.encoding

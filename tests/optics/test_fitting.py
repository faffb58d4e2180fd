import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

from simpiv.core.errors import InputError
from simpiv.optics.fitting import FITS, fit_pinhole, fit_soloff
from simpiv.optics.mapping import invert, tilted_axes
from tests.optics.cameras import HOUSING, camera

BETWEEN = np.random.default_rng(0).uniform(-1, 1, (50, 3)) * [0.02, 0.02, 0.002]


def plate(depths=(-0.002, 0, 0.002), count=7):
    side = np.linspace(-0.02, 0.02, count)
    return np.stack(np.meshgrid(side, side, depths), axis=-1).reshape(-1, 3)


def worst(mapping, model, points=BETWEEN):
    return np.abs(mapping.project(points) - model.project(points)).max()


def test_a_pinhole_is_exact_for_a_tilted_sensor_in_air():
    model = camera(40, scheimpflug=True)
    assert worst(fit_pinhole(plate(), model.project(plate())), model) < 1e-6


def test_a_pinhole_finds_radial_distortion():
    model = camera(20, distortion=-0.05)
    fitted = fit_pinhole(plate(), model.project(plate()))
    assert fitted.distortion * 400**2 == approx(-0.05, rel=1e-3)
    assert worst(fitted, model) < 1e-3


def test_soloff_has_19_terms_and_follows_refraction():
    model = camera(30, scheimpflug=True, viewport=HOUSING)
    fitted = fit_soloff(plate(), model.project(plate()))
    assert len(fitted.powers) == 19
    assert worst(fitted, model) < 1e-3
    assert invert(fitted, model.project(BETWEEN), BETWEEN * [0, 0, 1]) == approx(BETWEEN, abs=1e-6)


@pytest.mark.parametrize("name", FITS)
def test_two_planes_or_one_give_what_they_can(name):
    model = camera(30)
    two, one = plate((-0.002, 0.002), count=3), plate((0,))
    assert worst(FITS[name](two, model.project(two)), model) < 0.1
    assert worst(FITS[name](one, model.project(one)), model, BETWEEN * [1, 1, 0]) < 0.01


@pytest.mark.parametrize("name", FITS)
def test_too_few_points_or_a_line_are_refused(name):
    line = np.outer(np.arange(20), [1e-3, 2e-3, 0])
    with pytest.raises(InputError, match="one line"):
        FITS[name](line, camera().project(line))
    with pytest.raises(InputError, match="at least 9"):
        FITS[name](BETWEEN[:5], camera().project(BETWEEN[:5]))


def test_tilted_axes_are_a_right_handed_turn():
    assert tilted_axes(0.2, -0.1) == approx(Rotation.from_rotvec([0.2, -0.1, 0]).as_matrix())

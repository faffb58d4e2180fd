import math

import pint
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simpiv.core import units
from simpiv.core.units import ANGLE, ANGULAR_SPEED, CONCENTRATION, LENGTH, SPEED, TIME, VISCOSITY

QUANTITIES = [q for q in vars(units).values() if isinstance(q, units.Quantity)]


@pytest.mark.parametrize(
    "text",
    ["50 us", "50 µs", "50 μs", "50us", "0,05 ms", "0,050 ms", " 5e-5\u00a0s ", "50 microseconds"],
)
def test_one_time_in_many_spellings_is_one_float(text):
    assert TIME.parse(text) == 5e-5


@pytest.mark.parametrize(
    ("quantity", "text", "expected"),
    [
        (SPEED, "36 km/h", 10),
        (SPEED, "−2 m s⁻¹", -2),
        (SPEED, "2 knots", 2 * 1852 / 3600),
        (LENGTH, "2 in", 0.0508),
        (LENGTH, "1.000 mm", 1e-3),
        (ANGLE, "30°", math.pi / 6),
        (ANGULAR_SPEED, "60 rpm", 2 * math.pi),
        (CONCENTRATION, "10 /mm3", 1e10),
        (CONCENTRATION, "10 1/mm^3", 1e10),
        (VISCOSITY, "1 mPa·s", 1e-3),
        (VISCOSITY, "1 kg/(m s)", 1),
    ],
)
def test_other_units(quantity, text, expected):
    assert quantity.parse(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("quantity", "text", "words"),
    [
        (LENGTH, "5", "no unit"),
        (LENGTH, "5 ms", "not a unit for a length"),
        (LENGTH, "5 mmm m", "unit"),
        (LENGTH, "1,000 mm", "thousands"),
        (LENGTH, "1.000,5 mm", "not a number"),
        (LENGTH, "1 000 mm", "not a known unit"),
        (LENGTH, "10³ mm", "not a known unit"),
        (LENGTH, "1 m**9**9**9", "not a known unit"),
        (LENGTH, "nan mm", "not a number"),
        (ANGLE, "30 percent", "not a unit for an angle"),
        (ANGULAR_SPEED, "5 Hz", "not a unit for an angular velocity"),
    ],
)
def test_what_could_be_misread_is_refused(quantity, text, words):
    with pytest.raises(ValueError, match=words):
        quantity.parse(text)


def test_the_usual_units_agree_with_pint():
    registry = pint.get_application_registry()
    for quantity in QUANTITIES:
        for unit, scale in quantity.scales.items():
            assert registry.Quantity(1, unit).m_as(quantity.si) == pytest.approx(
                float(scale), 1e-15
            )


@given(
    st.sampled_from(QUANTITIES),
    st.floats(-10, 10) | st.floats(allow_nan=False, allow_infinity=False),
)
def test_text_gives_back_the_same_float(quantity, value):
    assert quantity.parse(quantity.format(value)) == value


def test_text_is_as_people_write_it():
    assert [TIME.format(5e-5), ANGLE.format(ANGLE.parse("-35 deg"))] == ["50 us", "-35 deg"]

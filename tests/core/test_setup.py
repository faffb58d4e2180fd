import copy
import pickle
import tomllib
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import tomli_w
from pydantic import BaseModel

from simpiv.core.errors import InputError
from simpiv.core.sampled import SampledFlow
from simpiv.core.setup import Setup
from simpiv.core.setup.laser import Laser
from tests.synth.cases import FLOWS, planar, sampled


def through_a_file(setup):
    return Setup.from_dict(tomllib.loads(tomli_w.dumps(setup.to_dict())))


@pytest.mark.parametrize("name", ["planar", "stereo", "doe"])
def test_reference_setups_load_and_round_trip(shared, name):
    tables = tomllib.loads((shared / "setups" / f"{name}.toml").read_text())
    before = copy.deepcopy(tables)
    setup = Setup.from_dict(tables)
    assert tables == before
    assert setup.laser.wavelength == 532e-9
    assert through_a_file(setup) == setup == pickle.loads(pickle.dumps(setup))


@pytest.mark.parametrize("name", sorted(FLOWS.keys() - {"grid"}))
def test_a_setup_from_code_round_trips(name):
    study = {"factors": {"laser": {"dt": np.array([1e-4 / 3, 2e-4])}}}
    setup = planar(FLOWS[name], camera__angle=0.123456789, doe=study)
    assert through_a_file(setup) == setup
    assert through_a_file(setup).fingerprint() == setup.fingerprint()
    assert setup.doe.factors["laser.dt"][1] == "200 us"


def tables_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        for field in annotation.model_fields.values():
            yield from tables_in(field.annotation)
    for part in get_args(annotation):
        yield from tables_in(part)


def test_every_key_is_described():
    fields = {(t.__name__, key): f for t in tables_in(Setup) for key, f in t.model_fields.items()}
    assert ("Wake", "width") in fields
    assert [name for name, field in fields.items() if not field.description] == []


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("laser.dt=70", "laser.dt: 70 has no unit"),
        ("laser.dt=70 mm", "laser.dt: 'mm' is not a unit for a time"),
        ("laser.dt=-7 us", "laser.dt: must be at least 1e-12 s, not -7 us"),
        ("laser.height=1e300 m", "laser.height: .* too large"),
        ("laser.thicknes=1 mm", "laser.thicknes: unknown key; did you mean 'thickness'"),
        ("lazer.dt=1 us", "lazer: unknown key; did you mean 'laser'"),
        ("processing.window=32", "processing.window: unknown key; did you mean 'windows'"),
        ("flow.kind=wak", "flow.kind: .* did you mean 'wake'"),
        ("flow.kind=wake", "flow.width: is missing"),
        ("flow.kind=python", "a file cannot hold a function"),
        ("flow.velocity=[1 m/s, 2 m/s, 3]", "flow.velocity.2: 3 has no unit"),
        ("flow.velocity=10 m/s", "flow.velocity: give three components"),
        ("camera.1.bits=8", "no item 1"),
        ("camera.f_number=true", "camera.0.f_number: give a number"),
        ("particles.ppp=nan", "particles.ppp: must be a finite"),
        ("particles.lag=true", "particles.density: is needed"),
        ("run.pairs=1e12", "run.pairs: must be at most"),
        ("run.pairs=2.5", "run.pairs: give a whole number"),
        ("laser.dt.x=1", "below a single value"),
        ('doe.factors={"laser.dt" = [1, 2]}', "doe.factors: laser.dt: 1 has no unit"),
        ('doe.factors={"laser.td" = ["1 s", "2 s"]}', "doe.factors: laser.td: unknown key"),
        ('doe.factors={"particles.ppp" = [0.1]}', "two or more levels"),
        ("laser.dt", "is not KEY=VALUE"),
    ],
)
def test_a_fault_names_its_key(assignment, message):
    with pytest.raises(InputError, match=message):
        planar().override_text([assignment])


def test_a_newer_format_is_refused_before_its_new_keys():
    with pytest.raises(InputError, match="format: version 2 is newer"):
        Setup.from_dict(planar().to_dict() | {"format": 2, "hologram": {}})


def test_a_table_built_in_code_is_checked_and_frozen():
    with pytest.raises(InputError, match="thickness: must be at least"):
        Laser(thickness=-1, dt=1)
    with pytest.raises(ValueError, match="frozen"):
        planar().laser.dt = 1


def test_letter_case_and_hyphens_do_not_matter():
    tables = planar(laser__profile="top-hat").to_dict()
    tables["Laser"] = tables.pop("laser") | {"profile": "Top Hat"}
    tables["camera"][0]["F-Number"] = tables["camera"][0].pop("f_number")
    assert Setup.from_dict(tables) == planar(laser__profile="top-hat")


def test_overrides_reach_all_cameras_or_one_and_change_nothing_else():
    camera = planar().camera[0]
    base = planar(camera=[camera, camera])
    changed = base.override_text(
        ["camera.bits=10", "camera.1.f_number=5,6", "flow.velocity.2=1 m/s"]
    )
    assert [(c.bits, c.f_number) for c in changed.camera] == [(10, 16), (10, 5.6)]
    assert changed.flow.velocity == (3.3, -1.7, 1)
    assert changed.get("camera.1.f_number") == 5.6
    assert base.camera == (camera, camera)


def test_an_override_reaches_into_a_table_given_as_an_object():
    setup = planar().override({"laser": Laser(thickness=2e-3, dt=1e-4), "laser.dt": 2e-4})
    assert (setup.laser.thickness, setup.laser.dt) == (2e-3, 2e-4)


def test_an_override_drops_what_it_supersedes():
    changed = planar(FLOWS["sine"]).override(
        {
            "fluid.index": 1.4,
            "fluid.kind": "water",
            "particles.concentration": 1e9,
            "flow.kind": "uniform",
        }
    )
    assert (changed.fluid.density, changed.fluid.index) == (998.2, 1.4)
    assert changed.particles.ppp is None
    assert changed.flow.velocity == (2, 3, 0)


def test_the_fingerprint_follows_values_files_and_functions():
    def scaled(factor):
        return lambda x, y, z: (factor * y, 0)

    other_field = sampled(lambda x, y, z, t: (x, y, z))
    flows = [None, FLOWS["sine"], scaled(1), scaled(2), sampled(), other_field]
    assert len({planar(flow).fingerprint() for flow in flows}) == len(flows)
    assert planar(scaled(1)).fingerprint() == planar(scaled(1)).fingerprint()
    assert planar().fingerprint() != planar(run__seed=1).fingerprint()


def test_files_are_attached_and_dropped_when_their_keys_change():
    named = planar({"kind": "file", "path": "a.nc"}, mask__images=["m.png"])
    read = named.with_files(lambda table: sampled(), lambda path: np.ones((131, 150)))
    assert pickle.loads(pickle.dumps(read)).override({"run.seed": 3}).flow.data == sampled()
    assert read.mask.images[0].data.pixels.all()
    assert read.override({"flow.length_unit": "mm"}).flow.data is None
    with pytest.raises(InputError, match=r"m.png is \[4, 3\] px"):
        named.with_files(lambda table: sampled(), lambda path: np.ones((3, 4)))


@pytest.mark.parametrize(
    ("x", "shape", "words"),
    [([0, 1, 3], (2, 3, 2), "even steps"), ([0, 1, 2], (3, 2, 2), "shaped")],
)
def test_a_bad_grid_is_refused(x, shape, words):
    with pytest.raises(InputError, match=words):
        SampledFlow(x, [0, 1], np.zeros(shape))


def holds(whole, part):
    if isinstance(part, dict):
        return all(holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


def test_a_file_of_format_1_opens_whole():
    tables = tomllib.loads((Path(__file__).parents[1] / "fixtures" / "setup-1.toml").read_text())
    setup = Setup.from_dict(tables)
    assert holds(setup.to_dict(), tables)
    assert (setup.flow.width, setup.run.interval) == (0.006, 0.001)

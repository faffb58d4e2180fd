"""`simulate`: a set-up's error against the truth, by Monte Carlo."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from simpiv.backends.protocol import Backend
from simpiv.core.errors import warn
from simpiv.core.setup import Setup
from simpiv.io.atomic import PathLike
from simpiv.io.results import to_json
from simpiv.piv.geometry import Geometry
from simpiv.study.engine.calibration import mapping_model
from simpiv.study.engine.calibration_error import with_calibration_error
from simpiv.study.engine.chain import MeasurementChain
from simpiv.study.engine.conditions import assumed_conditions
from simpiv.study.engine.errors import error_maps, error_summary, error_warnings, on_grid
from simpiv.study.engine.external import PivFunction
from simpiv.study.engine.scheduler import Progress, Scheduler
from simpiv.study.engine.study import complete
from simpiv.study.engine.trial import Trial
from simpiv.study.run.ensemble import EnsembleStudy
from simpiv.synth.scene import Scene


def simulate(
    setup: Setup,
    backend: str | Backend = "auto",
    *,
    correlator: PivFunction | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Simulate `setup.run.pairs` image pairs, correlate them and compare with the truth.

    This gives the errors alone. `run` gives all that the command `simpiv run` does: it also tests
    the vectors' uncertainties, and adds the derived quantities and the uncertainty budget.

    Parameters
    ----------
    setup : Setup
        The experiment.
    backend : str
        "auto", "cpu", "cuda", "cuda:N" for one GPU, or "cuda:all" for every one.
    correlator : callable, optional
        `correlator(a, b)` takes the place of simpiv's PIV. It is given two images, and returns
        (x, y, u, v) in px with v down, or a Dataset as `correlate` does.
    scheduler : str or distributed.Client, optional
        A Dask cluster to work on, or its address.
    checkpoint : path, optional
        A folder for the work so far. After an interruption, the same call resumes from it.
    progress : callable, optional
        Called as `progress(done, total)`, with numbers of pairs.

    Returns
    -------
    xarray.Dataset
        On (y, x) in the world frame: `u_mean`, `u_true`, `u_bias`, `u_random` and `u_rms` in m/s,
        likewise for v and w, the Reynolds stresses in m²/s², and `valid_fraction`. One camera
        measures no w, which is then NaN. `overall_u_rms` and its like are for the whole field,
        and `simpiv.summary` gives those figures as a dict. With `processing.ensemble`, `u_bias` is
        the error of the ensemble's one field, and random errors and stresses are NaN.

    Examples
    --------
    >>> result = simpiv.simulate(simpiv.load_setup("vortex", {"run.pairs": 4}))
    >>> result.u_rms.dims, result.u_rms.units
    (('y', 'x'), 'm/s')
    >>> simpiv.summary(result)["error"]["u"]["rms_px"] < 0.5
    True
    """
    if isinstance(setup, Setup) and setup.processing.ensemble:
        options = backend, scheduler, checkpoint, progress
        return complete(lambda: EnsembleStudy(setup, None, correlator), *options).result
    trial = Trial(setup, correlator=correlator)
    with Scheduler(backend, scheduler, checkpoint, progress) as running:
        (sums,) = running.run([trial])
        if mapping_model(setup) != "scale":
            rig = trial.chain(running.local_backend()).geometry.rig
            sums = with_calibration_error(sums, setup, rig)
    conditions = assumed_conditions(setup)
    summary = error_summary(sums, setup) | conditions
    # Only the warnings about the errors are kept, so that a resumed result is identical.
    summary["warnings"] = list(error_warnings(summary, setup))
    for warning in summary["warnings"]:
        warn(warning)
    result = error_maps(sums, setup)
    result.attrs.update(conditions, summary=to_json(summary))
    return result


class Sample(NamedTuple):
    """One pair, to look at: each camera's frames (2, rows, columns), and the field."""

    images: list[np.ndarray]
    field: xr.Dataset
    geometry: Geometry
    scene: Scene


def sample_pair(chain: MeasurementChain, pair: int = 0) -> Sample:
    """A pair's images, and its field: u, v[, w], status, u_true, v_true and w_true."""
    to_host, (measured, truth) = chain.backend.to_host, chain.on_host(pair)
    speeds = {c: measured[c] for c in "uvw" if c in measured}
    speeds |= {f"{c}_true": true for c, true in zip("uvw", truth, strict=True)}
    maps = [*((n, v, "m/s") for n, v in speeds.items()), ("status", measured["status"], "1")]
    images = [to_host(frames)[0] for frames in chain.scene.frames([pair], chain.run)]
    return Sample(images, on_grid(chain.description(), maps), chain.geometry, chain.scene)

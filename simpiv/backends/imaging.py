"""The primitives that make images, and the plain records that they take.

All arithmetic is float32, in SI units and the world frame. Time counts from midway between the
pulses. `uniforms(i, j, stream)` below stands for the four numbers that `core.streams.uniforms`
gives for the counter (i, j, pair, stream). Two uniforms a and b make two normal deviates,
√(−2 ln a) cos 2πb and √(−2 ln a) sin 2πb.
"""

from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from simpiv.backends.correlation import DeviceArray
from simpiv.backends.spans import Spans
from simpiv.core.streams import Draws

PARTICLE_BLOCK = 16  # particle arrays are padded to a multiple of this, with diameter 0
FLOW_PARAMETERS = 24
MODES = 64
MODE_SIZE = 12  # eleven values, and a zero that makes whole groups of four
# These put half of a jet's speed at η = 1: √2 − 1, and arcosh √2.
ROUND_JET_SCALE, PLANE_JET_SCALE = 0.41421356237309503, 0.881373587019543
JET_NEAREST = 0.1  # share of the way from a jet's origin, within which it grows no faster
# A particle lights every pixel within this many σ, which leaves out under 2e-5 of its light.
SPOT_REACH = 4.5
# Where electrons are counted, a pixel that expects fewer than this gets an exact Poisson draw.
FEW_ELECTRONS = 4.0


class FlowKind(IntEnum):
    """The formula of a flow.

    Its parameters start with a stream U (3) and an origin (3); r = (x, y, z) is the position
    from that origin. With θ = k·ξ + φ, the modes at ξ have the velocity B = Σ b cos 2πθ, which is
    the curl of A = Σ a sin 2πθ. The other parameters, in order:

    LINEAR   G (3 × 3, by rows): U + G r.
    VORTEX   Ω, 1/rc², W: with q = (x² + y²)/rc², U + (−y f, x f, W e^−q), f = Ω (1 − e^−q)/q.
    SINE     A (3), k (3), φ: U + A sin 2π(k·r + φ).
    CHANNEL  2/height, n: U (1 − |2y/height|ⁿ) between the walls, and solid at rest beyond.
    WAKE     n1 (3), n2 (3), D (3), half width h, 1/δ, C (3): with q = (r·n1) n1 + (r·n2) n2 and
             g = (tanh((|q| + h)/δ) − tanh((|q| − h)/δ))/2, U − g D + g B + ∇g × A, at ξ = r − C t.
    GRID     1/step along x, y, z and t: Lagrange's cubic through the four nearest nodes along x
             and y (there are at least four), linear along z and t, and constant past the last
             node. It is solid where the nodes' fourth value comes to over one half.
    JET      n1 (3), n2 (3), axis e (3), half width h, S, excess W, c, T, power m: with the growth
             s = max(1 + S e·r/h, JET_NEAREST) and η = |q|/hs, let g = 1/(1 + ROUND_JET_SCALE η²) if
             m is 1, and sech(PLANE_JET_SCALE η) if m is ½. The mean is
             V = U + W s^−m (g² e + S (g² + c (dg/dη)/gη) q/hs). To it adds the curl of
             g s^−m (A − (e·A) ∇L), where L = −T h s ln g, and ξ = r − L e − V t with V held fixed.
    BOUNDARY_LAYER  normal n (3), 1/ℓ, N, c: at the height y = n·r, the nodes hold f, G and dG/dy at
             the index N ln(1 + y/ℓ) along x, as for GRID. The velocity is f U + Σ [g b cos 2πθ +
             dg/dy n × a sin 2πθ], where g = G s/(1 + s²), s = c |k| y, and ξ = r − f U t. Below
             y = 0 it is solid, and as at y = 0.

    Whatever the kind, its velocity V carries the `added_modes`: their B at ξ = position − V t is
    added to it.
    """

    LINEAR = 0
    VORTEX = 1
    SINE = 2
    CHANNEL = 3
    WAKE = 4
    GRID = 5
    JET = 6
    BOUNDARY_LAYER = 7


class Spectrum(NamedTuple):
    """Turbulence of MODES random modes, which share a spectrum equally (Kraichnan 1970).

    With (s, h, a, r) = uniforms(m, 2 family, TURBULENCE), mode m has the wavenumber below which
    (m + s)/MODES of the energy lies, the direction d of height 2h − 1 and azimuth 2πa, and a vector
    potential p turned 2πr about that. Its phase is uniforms(m, 2 family + 1, TURBULENCE)[0].

    The symmetric `squeeze` M, whose determinant is 1, turns d to M d/|M d| and p to |M d| M p. That
    keeps the wavenumber, and makes the velocity M⁻¹ times what it was.

    These are the numbers of the latest pair, at most `memory` back, in which the mode was renewed:
    where, with q = MODES/4, uniforms(m % q, family, RENEWAL)[m // q] > `survival`. So pairs n apart
    are correlated by survivalⁿ, and each can be made without those before it.
    """

    low: float  # wavenumbers, rad/m
    high: float
    amplitude: float  # of each mode's velocity
    survival: float
    memory: int
    squeeze: np.ndarray = np.eye(3, dtype=np.float32).ravel()  # float32 (9,), by rows
    per_octave: int = 0  # 1 for a k^−1 spectrum, and 0 for k^−5/3
    family: int = 0  # different families are independent


class FlowBatch(NamedTuple):
    """The flow during each pair of a batch. Only the modes and `nodes` are on the device."""

    kind: FlowKind
    parameters: np.ndarray  # float32 (FLOW_PARAMETERS,)
    modes: DeviceArray | None  # float32 (pairs, MODES, MODE_SIZE): k (3), φ, b (3), |k|, a (3)
    instants: np.ndarray  # float32 (pairs,): the fractional index along the nodes' t at time 0
    nodes: DeviceArray | None  # float32 (t, z, y, x, 4): u, v, w, solid
    added_modes: DeviceArray | None = None  # as `modes`


class Seeding(NamedTuple):
    """Where particles are put.

    Particle i lies at corner + size × uniforms(i, 0, POSITION)[:3]. With u = uniforms(i, 0, SIZE),
    its diameter is median × exp(log_spread × the first normal of u[0], u[1]). It is absent unless
    u[2] × ceiling < Π (1 + excess × exp(−((X − x)/rx)² − ((Y − y)/ry)²)) over the patches.
    """

    count: int  # type: ignore[assignment]
    corner: np.ndarray  # float32 (3,)
    size: np.ndarray  # float32 (3,)
    median: float
    log_spread: float
    ceiling: float
    patches: np.ndarray  # float32 (patches, 5): x, y, 1/rx, 1/ry, excess


class Sheet(NamedTuple):
    """The light on a particle, in frame f = 0 or 1.

    With z = Z − (f − ½) (offset + (−1)^pair misalignment), it is 0 unless |z| ≤ reach, and
    otherwise energy_ratio^f ×
    exp(min(20, −edge |z/half_thickness|^order − fade_x X − fade_y Y − taper_x X² − taper_y Y²)).
    """

    half_thickness: float
    order: float
    edge: float
    reach: float
    offset: float
    misalignment: float
    energy_ratio: float
    fade_x: float
    fade_y: float
    taper_x: float
    taper_y: float


class Disturbance(NamedTuple):
    """What differs at random between the frames f = 0 and 1. Each is a standard deviation.

    Let `normals(i, stream)` be the four deviates of uniforms(i, 0, stream), and for particle i take
    p = normals(0, PULSES), s = normals(i, SCATTER), n = normals(i, FLICKER + 2 camera + f) and
    c = normals(0, VIBRATION + 2 camera).

    The particle travels an extra e = timing p[0] (second − first) + scatter s[:3], in m. A layer
    sees it at its place + (f − ½) e + INSTANT (second − first + e). Its image then moves by
    image_jitter n[1:3] + (f − ½) vibration c[:2], in px. Its light is multiplied by
    exp(flicker n[0] + pulse_energy p[1 + f] − (flicker² + pulse_energy²)/2), whose mean is 1.
    """

    flicker: float
    image_jitter: float
    scatter: float
    timing: float
    pulse_energy: float
    vibration: float


class Sensor(NamedTuple):
    """From light to counts.

    In each layer a particle spreads SHARE × efficiency × diameter² × light counts as a Gaussian,
    and a pixel takes what falls on the square of side `aperture` px at its centre. That, with the
    background and times the pixel's response, is its signal s. To s it adds
    n √(s × shot_variance + read_noise²), the offset and its dark level, then rounds half up and
    clips to 0..saturation. n is normal number row % 4 of uniforms(column, row // 4, NOISE).

    If `counting` is 1 and λ = s/shot_variance is under FEW_ELECTRONS, s becomes shot_variance ×
    the Poisson quantile of uniforms(column, row // 4, ELECTRONS)[row % 4], and n scales the read
    noise alone. Both streams add 2 × the camera's index + the frame.
    """

    efficiency: float
    aperture: float
    shot_variance: float  # counts per electron, or 0 for no shot noise
    counting: float
    read_noise: float
    offset: float
    saturation: float


class CameraView(NamedTuple):
    """One camera. Only `background`, `pattern` and the ends of `dark` are on the device.

    A particle's image is a sum of Gaussians along the pixel axes, one for each of the `layers`.
    """

    number: int
    shape: tuple[int, int]
    layers: np.ndarray  # float32 (layers, RECORD_SIZE): records of backends.camera
    sensor: Sensor
    disturbance: Disturbance
    background: DeviceArray | None  # float32 (rows, columns), in counts
    pattern: DeviceArray | None  # float32 (2, rows, whole_lanes(columns)): response and dark level
    dark: Spans | None = None  # a layer that sees a particle in this region gets no light from it
    widest_image: float = 0.0  # px; it tells how long the drawing may take


class Imaging(Protocol):
    """Particles are float32 (pairs, 4, n) on the device: X, Y, Z, and diameter or 0 if absent.

    A pair's result depends on nothing else in its batch.
    """

    def seed_particles(self, seeding: Seeding, draws: Draws) -> DeviceArray:
        """The particles at the first pulse."""
        ...

    def draw_modes(self, spectrum: Spectrum, draws: Draws) -> DeviceArray:
        """The `modes` or `added_modes` of a `FlowBatch`."""
        ...

    def advect(
        self, particles: DeviceArray, flow: FlowBatch, dt: float, steps: int, lag: float
    ) -> DeviceArray:
        """The particles after `steps` equal RK4 steps from −dt/2 to dt/2.

        With τ = lag × diameter², a particle moves at u(r − τ u(r, t), t − τ). One that is in a
        solid at the first stage of the first step, or the last of the last, becomes absent.
        """
        ...

    def flow_velocity(self, flow: FlowBatch, points: DeviceArray, time: float) -> DeviceArray:
        """The fluid's velocity (pairs, 3, n), NaN in a solid, at points (1 or pairs, 3, n)."""
        ...

    def record_frames(
        self, first: DeviceArray, second: DeviceArray, sheet: Sheet, view: CameraView, draws: Draws
    ) -> DeviceArray:
        """Both frames, uint16 (pairs, 2, rows, columns). Both use the diameters of `second`."""
        ...

    def blank_inside(self, velocity: DeviceArray, points: DeviceArray, solid: Spans) -> DeviceArray:
        """A copy of `velocity` (pairs, 3, n), with NaN at those `points` (3, n) that are solid."""
        ...

    def subtract_background(self, images: DeviceArray, background: DeviceArray) -> DeviceArray:
        """Recorded frames less a float32 image for each of the two (2, rows, columns): float32."""
        ...

// Seeding and advection. Particles are (pairs, 4, n): X, Y, Z, and the diameter or 0 if absent.
// Every grid here is (particles, points or modes; pairs).
#include "flows.cuh"
#include "philox.cuh"

struct Seeding {
    int count;
    float corner[3], size[3];
    float median, log_spread, ceiling;
};

INLINE void store_point(float* x, int n, float3 point) {
    x[0] = point.x, x[n] = point.y, x[2 * n] = point.z;
}

INLINE FlowData data_of_pair(const Flow& flow, const float4* modes, const float* instants,
                             const float4* nodes, const float4* added_modes) {
    return {modes + (size_t)blockIdx.y * flow.mode_count * MODE_GROUPS, instants[blockIdx.y],
            nodes, added_modes + (size_t)blockIdx.y * flow.added_count * MODE_GROUPS};
}

extern "C" __global__ void __launch_bounds__(THREADS)
    seed_particles(Seeding seeding, const float* __restrict__ patches, int patch_count, Key key,
                   const int* __restrict__ pairs, int n, float* __restrict__ particles) {
    const int i = thread_number();
    if (i >= n) return;
    const float4 place = uniforms(key, i, 0, pairs[blockIdx.y], STREAM_POSITION);
    const float4 size = uniforms(key, i, 0, pairs[blockIdx.y], STREAM_SIZE);
    const float3 point = {place.x * seeding.size[0] + seeding.corner[0],
                          place.y * seeding.size[1] + seeding.corner[1],
                          place.z * seeding.size[2] + seeding.corner[2]};
    float density = 1.0f;
#pragma unroll 1
    for (const float* p = patches; p != patches + 5 * patch_count; p += 5)
        density *=
            1.0f + p[4] * expf(-square((point.x - p[0]) * p[2]) - square((point.y - p[1]) * p[3]));
    const bool present = i < seeding.count && size.z * seeding.ceiling < density;
    particles += (size_t)blockIdx.y * 4 * n + i;
    store_point(particles, n, point);
    particles[3 * n] =
        present ? seeding.median * expf(normals(size.x, size.y).x * seeding.log_spread) : 0.0f;
}

struct Spectrum {
    float low, high, amplitude, survival;
    int memory;
    float squeeze[9];
    int per_octave, family;
};

// The pair in which a mode was last renewed.
INLINE int birth_of(int mode, int pair, const Spectrum& spectrum, Key key) {
    const int word = mode / (MODES / 4), oldest = pair - spectrum.memory;
    for (; pair > oldest; --pair) {
        const float4 u = uniforms(key, mode % (MODES / 4), spectrum.family, pair, STREAM_RENEWAL);
        if ((word == 0 ? u.x : word == 1 ? u.y : word == 2 ? u.z : u.w) > spectrum.survival) break;
    }
    return pair;
}

extern "C" __global__ void __launch_bounds__(MODES)
    draw_modes(Spectrum spectrum, Key key, const int* __restrict__ pairs,
               float4* __restrict__ modes) {
    const int mode = threadIdx.x, birth = birth_of(mode, pairs[blockIdx.y], spectrum, key);
    const float4 u = uniforms(key, mode, 2 * spectrum.family, birth, STREAM_TURBULENCE);
    const float phase = uniforms(key, mode, 2 * spectrum.family + 1, birth, STREAM_TURBULENCE).x;
    const float below = (mode + u.x) / MODES, above = (MODES - mode - u.x) / MODES;
    const float k =
        spectrum.per_octave
            ? spectrum.low * powf(spectrum.high / spectrum.low, below)
            : powf(above / square(cbrtf(spectrum.low)) + below / square(cbrtf(spectrum.high)),
                   -1.5f);
    const float height = 2.0f * u.y - 1.0f, radius = 2.0f * sqrtf(u.y * (1.0f - u.y));
    const float2 azimuth = on_circle(u.z), roll = on_circle(u.w) * spectrum.amplitude;
    const float3 direction =
        product(spectrum.squeeze, {radius * azimuth.x, radius * azimuth.y, height});
    const float length = sqrtf(dot(direction, direction));
    const float3 first = {height * azimuth.x, height * azimuth.y, -radius};
    const float3 second = {-azimuth.y, azimuth.x, 0.0f};
    const float3 turned = product(spectrum.squeeze, first * roll.x + second * roll.y);
    const float3 wave = direction * (k / (TAU * length)), potential = turned * (length / k);
    const float3 curl = cross(direction, turned);
    modes += ((size_t)blockIdx.y * MODES + mode) * MODE_GROUPS;
    modes[0] = {wave.x, wave.y, wave.z, phase};
    modes[1] = {curl.x, curl.y, curl.z, k / TAU};
    modes[2] = {potential.x, potential.y, potential.z, 0.0f};
}

// The classical Runge-Kutta method (Kutta 1901), a stage to each turn of the loop.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    advect(const float* __restrict__ particles, int n, Flow flow, const float4* __restrict__ modes,
           const float* __restrict__ instants, const float4* __restrict__ nodes,
           const float4* __restrict__ added_modes, float start, float step, int steps, float lag,
           float* __restrict__ moved, Part part) {
    const int i = thread_number();
    if (i >= n || is_outside(part)) return;
    const FlowData data = data_of_pair(flow, modes, instants, nodes, added_modes);
    const size_t at = (size_t)blockIdx.y * 4 * n + i;
    const float3 origin = load_point(particles + at, n);
    float diameter = particles[at + 3 * n];
    const float delay = diameter * diameter * lag;
    // The travel is summed apart from the position, whose rounding would otherwise build up.
    float3 travel = {0.0f, 0.0f, 0.0f}, velocity = travel, from = origin;
#pragma unroll 1
    for (int stage = 0; stage < 4 * steps; ++stage) {
        const int k = stage % 4;
        if (k == 0) from = origin + travel;
        const float ahead = step * ((k + 1) / 2 * 0.5f), t = start + step * (stage / 4) + ahead;
        const float3 point = from + velocity * ahead;
        const Motion fluid = motion(flow, data, point, t);
        if (fluid.solid && (stage == 0 || stage == 4 * steps - 1)) diameter = 0.0f;
        velocity = fluid.velocity;
        if (lag != 0.0f)
            velocity = motion(flow, data, point - velocity * delay, t - delay).velocity;
        travel = travel + velocity * (step * (k == 0 || k == 3 ? 1.0f / 6 : 1.0f / 3));
    }
    store_point(moved + at, n, origin + travel);
    moved[at + 3 * n] = diameter;
}

// `points` is (sets, 3, n), with one set for each pair or one for all.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
    flow_velocity(const float* __restrict__ points, int sets, int n, Flow flow,
                  const float4* __restrict__ modes, const float* __restrict__ instants,
                  const float4* __restrict__ nodes, const float4* __restrict__ added_modes,
                  float time, float* __restrict__ velocities) {
    const int i = thread_number();
    if (i >= n) return;
    const float3 point = load_point(points + (size_t)(blockIdx.y % sets) * 3 * n + i, n);
    const FlowData data = data_of_pair(flow, modes, instants, nodes, added_modes);
    const Motion fluid = motion(flow, data, point, time);
    store_point(velocities + (size_t)blockIdx.y * 3 * n + i, n,
                fluid.velocity * (fluid.solid ? not_a_number() : 1.0f));
}

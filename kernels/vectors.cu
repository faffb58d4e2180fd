// Kernels on vector fields: validation, replacement and resampling.
#include "common.cuh"

constexpr int AROUND = 8;

// One pair's u, followed by its v.
struct Field {
    const float* u;
    int ny, nx;

    INLINE float2 at(int i, int j) const {
        if (i < 0 || i >= ny || j < 0 || j >= nx) return {not_a_number(), not_a_number()};
        return {u[i * nx + j], u[(ny + i) * nx + j]};
    }
    // The vector `steps` nodes from (i, j) in one of the eight directions.
    INLINE float2 toward(int i, int j, int direction, int steps) const {
        const int cell = direction + direction / 4;
        return at(i + steps * (cell / 3 - 1), j + steps * (cell % 3 - 1));
    }
};

// Whether the vector is near all its neighbours and continues a straight line of them. The median
// test alone rejects the crest of a wave, and the rim of any steady gradient.
INLINE bool is_smooth(Field field, int i, int j, float jump, float tolerance, bool strong) {
    const float2 here = field.at(i, j);
    int count = 0;
    float largest = 0.0f, least_miss2 = infinity();
#pragma unroll
    for (int direction = 0; direction < AROUND; ++direction) {
        const float2 near = field.toward(i, j, direction, 1);
        if (is_nan(near.x)) continue;
        ++count;
        largest = fmaxf(largest, fmaxf(fabsf(near.x - here.x), fabsf(near.y - here.y)));
        const float2 opposite = field.toward(i, j, direction, -1);
        const float2 line = is_nan(opposite.x) ? near * 2.0f - field.toward(i, j, direction, 2)
                                               : (near + opposite) * 0.5f;
        least_miss2 = fminf(least_miss2, square(line.x - here.x) + square(line.y - here.y));
    }
    const bool in_line = least_miss2 <= square(tolerance + BEND * largest);
    return largest <= jump && (in_line || (strong && count < 3));
}

// The median of the `count` values that are finite; the others are +infinity. A sorting network
// with constant indices keeps them all in registers.
INLINE float median(float (&values)[AROUND], int count) {
#pragma unroll
    for (int round = 0; round < AROUND; ++round) {
#pragma unroll
        for (int k = round % 2; k + 1 < AROUND; k += 2) {
            const float low = fminf(values[k], values[k + 1]);
            values[k + 1] = fmaxf(values[k], values[k + 1]);
            values[k] = low;
        }
    }
    float lower = values[0], upper = values[0];
#pragma unroll
    for (int k = 1; k <= AROUND / 2; ++k) {
        if (2 * k < count) lower = values[k];
        if (2 * k <= count) upper = values[k];
    }
    return 0.5f * (lower + upper);
}

struct Neighbourhood {
    float median, spread;

    // The normalised residual of Westerweel and Scarano (2005).
    INLINE float residual(float value, float most_spread, float epsilon) const {
        return (value - median) / (fminf(spread, most_spread) + epsilon);
    }
};

INLINE Neighbourhood neighbourhood(Field field, int i, int j, int component) {
    float values[AROUND];
    int count = 0;
#pragma unroll
    for (int direction = 0; direction < AROUND; ++direction) {
        const float2 near = field.toward(i, j, direction, 1);
        const float value = component ? near.y : near.x;
        values[direction] = is_nan(value) ? infinity() : value;
        count += !is_nan(value);
    }
    if (count == 0) return {not_a_number(), 0.0f};
    const float middle = median(values, count);
#pragma unroll
    for (int k = 0; k < AROUND; ++k) values[k] = fabsf(values[k] - middle);
    return {middle, median(values, count)};
}

// Grid: (nodes, pairs).
extern "C" __global__ void __launch_bounds__(THREADS, 4)
    validate(const float* __restrict__ peaks, const uint8* __restrict__ masked, int ny, int nx,
             int step, float threshold, float epsilon, float* __restrict__ fields,
             uint8* __restrict__ status) {
    const int nodes = ny * nx, node = thread_number(), i = node / nx, j = node % nx;
    if (node >= nodes) return;
    const size_t start = (size_t)blockIdx.y * nodes;
    peaks += PEAK_VALUES * start;
    const Field highest = {peaks, ny, nx}, second = {peaks + 2 * nodes, ny, nx};
    const float ratio = peaks[5 * nodes + node];
    const bool strong = ratio >= WEAK_RATIO;
    float2 vector = highest.at(i, j);
    int verdict = STATUS_VALID;
    if (is_nan(ratio)) {
        verdict = masked[node] ? STATUS_MASKED : STATUS_NO_SIGNAL;
    } else if (is_nan(vector.x) ||
               !is_smooth(highest, i, j, STEEPEST * step, threshold * epsilon, strong)) {
        const Neighbourhood u = neighbourhood(highest, i, j, 0),
                            v = neighbourhood(highest, i, j, 1);
        auto passes = [&](float2 tried, float most) {
            return square(u.residual(tried.x, most, epsilon)) +
                       square(v.residual(tried.y, most, epsilon)) <=
                   square(threshold);
        };
        if (!passes(vector, strong ? infinity() : WEAK_SPREAD)) {
            vector = second.at(i, j);
            verdict = passes(vector, WEAK_SPREAD) ? STATUS_SECOND_PEAK : STATUS_REPLACED;
        }
    }
    status[start + node] = verdict;
    fields[2 * start + node] = verdict < STATUS_REPLACED ? vector.x : not_a_number();
    fields[2 * start + nodes + node] = verdict < STATUS_REPLACED ? vector.y : not_a_number();
}

// Grid: (nodes, pairs).
extern "C" __global__ void __launch_bounds__(THREADS)
    replace(const float* __restrict__ fields, const uint8* __restrict__ status, int ny, int nx,
            int reach, int everywhere, float* __restrict__ new_fields,
            uint8* __restrict__ new_status) {
    const int nodes = ny * nx, node = thread_number(), i = node / nx, j = node % nx;
    if (node >= nodes) return;
    const size_t start = (size_t)blockIdx.y * nodes;
    const Field field = {fields + 2 * start, ny, nx};
    float2 vector = field.at(i, j);
    int verdict = status[start + node];
    if (verdict == STATUS_REPLACED || (everywhere && verdict > STATUS_REPLACED)) {
        float2 sum = {0.0f, 0.0f};
        float weights = 0.0f;
#pragma unroll 1
        for (int direction = 0; direction < AROUND; ++direction) {
            const bool diagonal = (direction + direction / 4) % 2 == 0;
            for (int steps = 1; steps <= reach; ++steps) {
                const float2 near = field.toward(i, j, direction, steps);
                if (is_nan(near.x)) continue;
                const float weight = (diagonal ? 0.5f : 1.0f) / (steps * steps);
                sum = sum + near * weight, weights += weight;
                break;
            }
        }
        if (weights > 0.0f) vector = {sum.x / weights, sum.y / weights};
        else if (everywhere) vector = {0.0f, 0.0f};
        else verdict = STATUS_NO_SIGNAL;
    }
    new_status[start + node] = verdict;
    new_fields[2 * start + node] = vector.x;
    new_fields[2 * start + nodes + node] = vector.y;
}

// Grid: (square tiles of outputs by columns, planes). Lanes read along the input's rows and write
// along the output's, so a tile is turned in shared memory, padded against bank conflicts.
extern "C" __global__ void __launch_bounds__(THREADS)
    resample(const float* __restrict__ planes, int rows, int columns, const int* __restrict__ first,
             const float* __restrict__ weights, int outputs, int taps,
             const float* __restrict__ base, float keep, float* __restrict__ resampled) {
    __shared__ float sums[WARP][WARP + 1];
    const int2 corner = tile_corner(columns, WARP, WARP);
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
    planes += (size_t)blockIdx.y * rows * columns;
    for (int k = warp; k < WARP; k += THREADS / WARP) {
        const int output = corner.y + k, column = corner.x + lane;
        if (output >= outputs || column >= columns) continue;
        const float* input = planes + (first[output] * columns + column);
        float total = 0.0f;
        for (int tap = 0; tap < taps; ++tap)
            total += input[tap * columns] * weights[output * taps + tap];
        sums[k][lane] = total;
    }
    __syncthreads();
    for (int k = warp; k < WARP; k += THREADS / WARP) {
        const int output = corner.y + lane, column = corner.x + k;
        if (output >= outputs || column >= columns) continue;
        const size_t at = ((size_t)blockIdx.y * columns + column) * outputs + output;
        resampled[at] = base ? sums[lane][k] + keep * base[at] : sums[lane][k];
    }
}

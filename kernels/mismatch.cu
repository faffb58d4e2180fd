// Per-vector uncertainty, from the mismatch of two frames deformed onto each other. The formulas
// are in simpiv.backends.correlation. The estimators' grids are (nodes, pairs): a block to a window.
#include "windows.cuh"

INLINE WindowPair window_of_block(const float* frames, Layout layout, Windows windows,
                                  const float* tapers) {
    const int2 corner = window_corner(windows, blockIdx.x);
    const float* a =
        frame_origin(frames, layout, 2 * blockIdx.y) + (corner.y * layout.pitch + corner.x);
    return {a, a + layout.size, layout.pitch, windows.width, windows.height, tapers};
}

INLINE bool was_measured(const uint8* status) {
    return status[(size_t)blockIdx.y * gridDim.x + blockIdx.x] < STATUS_REPLACED;
}

INLINE void store_component(float* fields, int axis, float value) {
    if (threadIdx.x == 0) fields[(size_t)(2 * blockIdx.y + axis) * gridDim.x + blockIdx.x] = value;
}

// Calls visit(x, y) for this thread's share of a rectangle, with lanes along its rows.
template <class Visit>
INLINE void for_each(int columns, int rows, Visit visit) {
    const int down = blockDim.x / columns, along = blockDim.x % columns;
#pragma unroll 1
    for (int x = threadIdx.x % columns, y = threadIdx.x / columns; y < rows;) {
        visit(x, y);
        x += along, y += down;
        if (x >= columns) x -= columns, ++y;
    }
}

// In each float2, x is for the term e and y for the term h.
struct LagSums {
    float2 total, with_neighbours;
    float sides;
};

// The terms of a strip of rows go to shared memory, inside a border of zeros. The sum over lags is
// symmetric, so a row meets only those above it, counted twice.
INLINE LagSums lag_sums(const WindowPair& pair, float2 means, int axis, float2* terms) {
    const int columns = pair.width - 1 + axis, rows = pair.height - axis,
              pitch = columns + 2 * LAG_REACH;
    const int strip = pair.width > WIDEST_STRIP ? STRIP / 2 : STRIP;
    LagSums sums = {};
    for (int top = 0; top < rows; top += strip) {
        const int tall = min(strip, rows - top);
        for_each(pitch, tall + LAG_REACH, [&](int j, int i) {
            const int x = j - LAG_REACH, y = top + i - LAG_REACH, to_x = x + 1 - axis,
                      to_y = y + axis;
            float2 term = {0.0f, 0.0f};
            if (0 <= x && x < columns && 0 <= y) {
                const float2 z = pair.weighed(pair.at(x, y), means, x, y);
                const float2 next = pair.weighed(pair.at(to_x, to_y), means, to_x, to_y);
                term = {z.x * next.y - next.x * z.y, square(next.x + next.y - z.x - z.y)};
                if (y >= top) sums.sides += 0.5f * (z.x * next.y + next.x * z.y);
            }
            terms[i * pitch + j] = term;
        });
        __syncthreads();
        for_each(columns, tall, [&](int j, int i) {
            const float2* here = terms + (i + LAG_REACH) * pitch + j + LAG_REACH;
            float2 along = *here, above = *here;
#pragma unroll
            for (int k = 1; k <= LAG_REACH; ++k)
                along = along + here[k] + here[-k], above = above + here[-k * pitch] * 2.0f;
            sums.total = sums.total + *here;
            sums.with_neighbours =
                sums.with_neighbours + float2{along.x * above.x, along.y * above.y};
        });
        __syncthreads();
    }
    return {block_sum(sums.total), block_sum(sums.with_neighbours), block_sum(sums.sides)};
}

// After Wieneke (2015).
extern "C" __global__ void __launch_bounds__(MOST_WINDOW_THREADS, 3)
    correlation_statistics(const float* __restrict__ frames, Layout layout, Windows windows,
                           const float* __restrict__ tapers, const uint8* __restrict__ status,
                           float gain, const float* __restrict__ overlaps, float fitted,
                           int residual, float* __restrict__ uncertainty, Part part) {
    DYNAMIC_SHARED(float2, terms);
    if (is_outside(part)) return;
    for (int axis = 0; axis < 2; ++axis) store_component(uncertainty, axis, not_a_number());
    if (!was_measured(status)) return;
    const WindowPair pair = window_of_block(frames, layout, windows, tapers);
    float cover, top = 0.0f;
    const float2 means =
        pair.means(32 - __clz(pair.width - 1), pair.height, cover, [](int, int, float2) {});
    for_each(pair.width, pair.height, [&](int x, int y) {
        const float2 z = pair.weighed(pair.at(x, y), means, x, y);
        top += z.x * z.y;
    });
    top = block_sum(top);
#pragma unroll 1
    for (int axis = 0; axis < 2; ++axis) {
        const LagSums sums = lag_sums(pair, means, axis, terms);
        const float variance = sums.with_neighbours.x + (residual ? square(sums.total.x) : 0.0f);
        const float leverage = sums.with_neighbours.y / sums.total.y / sums.total.y;
        const float freedom = fmaxf(1.0f - leverage * fitted, LEAST_FREEDOM);
        const float* overlap = overlaps + axis * LARGEST_WINDOW;
        const float shrink = overlap[1] / overlap[0], r = sums.sides / (shrink * top);
        const float slope = 4.0f * shrink * (r >= NARROW_PEAK ? -r * logf(r) : 1.0f - r);
        const float size = sqrtf(fabsf(variance) / freedom) * gain / top / slope;
        if (top > 0.0f && r < 1.0f) store_component(uncertainty, axis, variance < 0.0f ? -size : size);
    }
}

// Grid: (blocks of nodes, planes). A thread to a value. `basis` and `centres` may be null.
extern "C" __global__ void __launch_bounds__(THREADS)
    pool(const float* __restrict__ planes, Windows windows, const float* __restrict__ basis,
         const float* __restrict__ centres, float* __restrict__ pooled) {
    const int node = thread_number(), nx = windows.across, ny = windows.nodes / nx;
    if (node >= windows.nodes) return;
    const size_t start = (size_t)blockIdx.y * windows.nodes;
    const int i = node / nx, down = (windows.height - 1) / windows.step_y;
    const int j = node % nx, across = (windows.width - 1) / windows.step_x;
    if (basis) basis += ((size_t)blockIdx.y / 2 * BASIS_VALUES + blockIdx.y % 2) * windows.nodes;
    float squares = 0.0f, sizes = 0.0f, weights = 0.0f;
    for (int k = max(i - down, 0); k < min(i + down + 1, ny); ++k)
        for (int m = max(j - across, 0); m < min(j + across + 1, nx); ++m) {
            const int at = k * nx + m;
            const float move = basis ? centres[start + at] - basis[at] : 0.0f;
            if (is_nan(planes[start + at])) continue;
            const float value = clamp(planes[start + at], -MOST_UNCERTAINTY, MOST_UNCERTAINTY);
            const float variance = value * fabsf(value) + square(UNSETTLED_SHARE * move);
            const float shared = (windows.height - max(k - i, i - k) * windows.step_y) *
                                 (windows.width - max(m - j, j - m) * windows.step_x);
            squares += shared * variance, sizes += shared * fabsf(variance), weights += shared;
        }
    squares = fmaxf(squares, LEAST_VARIANCE * sizes);
    pooled[start + node] = is_nan(planes[start + node]) ? not_a_number() : sqrtf(squares / weights);
}

// Of the pixels of one frame's window that hold data.
struct Levels {
    float mean, particle, ground;
};

INLINE Levels levels_of(const float* window, const WindowPair& pair) {
    float2 sum_and_count = {0.0f, 0.0f};
    float least = infinity(), squares = 0.0f;
    for_each(pair.width, pair.height, [&](int x, int y) {
        const float value = window[y * pair.pitch + x];
        if (!is_nan(value)) sum_and_count = sum_and_count + float2{value, 1.0f};
        least = fminf(least, value);
    });
    sum_and_count = block_sum(sum_and_count);
    const float mean = sum_and_count.x / sum_and_count.y;
    for_each(pair.width, pair.height, [&](int x, int y) {
        const float value = window[y * pair.pitch + x];
        if (!is_nan(value)) squares += square(value - mean);
    });
    const float spread = sqrtf(block_sum(squares) / sum_and_count.y);
    return {mean, mean + PARTICLE_LEVEL * spread, -block_max(-least) - 0.1f * spread};
}

INLINE float gaussian_fit(const float* peak, int step, float ground) {
    const float low = peak[-step] - ground, top = peak[0] - ground, high = peak[step] - ground;
    if (!(0.0f < low && low <= top && 0.0f < high && high <= top)) return not_a_number();
    const float before = logf(low / top), after = logf(high / top);
    return 0.5f * (before - after) / (before + after);
}

// Where the particle next to a pixel is, from that pixel.
INLINE float2 particle_near(const float* pixel, int pitch, float ground) {
    int x = -1, y = -1;
    float brightest = pixel[-pitch - 1];
#pragma unroll
    for (int k = 1; k < 9; ++k) {
        const float value = pixel[(k / 3 - 1) * pitch + k % 3 - 1];
        if (value > brightest) brightest = value, x = k % 3 - 1, y = k / 3 - 1;
    }
    const float* peak = pixel + y * pitch + x;
    return {x + gaussian_fit(peak, 1, ground), y + gaussian_fit(peak, pitch, ground)};
}

// After Sciacchitano, Wieneke and Scarano (2013).
extern "C" __global__ void __launch_bounds__(MOST_WINDOW_THREADS, 3)
    image_matching(const float* __restrict__ frames, Layout layout, Windows windows,
                   const float* __restrict__ tapers, const uint8* __restrict__ status, float gain,
                   float* __restrict__ uncertainty, Part part) {
    if (is_outside(part)) return;
    for (int axis = 0; axis < 2; ++axis) store_component(uncertainty, axis, not_a_number());
    if (!was_measured(status)) return;
    const WindowPair pair = window_of_block(frames, layout, windows, tapers);
    const Levels a = levels_of(pair.a, pair), b = levels_of(pair.b, pair);
    const int2 corner = window_corner(windows, blockIdx.x);
    auto product_at = [&](int x, int y) {
        return (pair.at(x, y).x - a.mean) * (pair.at(x, y).y - b.mean);
    };

    int count = 0;
    float2 weights = {0.0f, 0.0f}, sums = weights, squares = weights;  // weights: w and w^2
    for_each(pair.width, pair.height, [&](int x, int y) {
        const int column = corner.x + x, row = corner.y + y, at = y * pair.pitch + x;
        if (min(column, row) < 2 || column >= layout.columns - 2 || row >= layout.rows - 2) return;
        if (!(pair.a[at] > a.particle && pair.b[at] > b.particle)) return;
        const float product = product_at(x, y);
#pragma unroll
        for (int k = 0; k < 9; ++k)
            if (k != 4 && !(product > product_at(x + k % 3 - 1, y + k / 3 - 1))) return;
        const float2 disparity = particle_near(pair.b + at, pair.pitch, b.ground) -
                                 particle_near(pair.a + at, pair.pitch, a.ground);
        if (is_nan(disparity.x + disparity.y)) return;
        const float weight = sqrtf(product) * square(pair.weight(x, y));
        ++count;
        weights = weights + float2{weight, weight * weight}, sums = sums + disparity * weight;
        squares = squares + float2{square(disparity.x), square(disparity.y)} * weight;
    });
    if (block_sum(count) < 2) return;
    weights = block_sum(weights);
    const float2 mean = block_sum(sums) * (1.0f / weights.x),
                 power = block_sum(squares) * (1.0f / weights.x);
    const float share = weights.y / square(weights.x);
    store_component(uncertainty, 0,
                    gain * sqrtf(square(mean.x) + (power.x - square(mean.x)) * share));
    store_component(uncertainty, 1,
                    gain * sqrtf(square(mean.y) + (power.y - square(mean.y)) * share));
}

// Follow peaks that lie next to the predictor, and decide which windows need another pass.
#include "peaks.cuh"
#include "windows.cuh"

// A window's correlation at lag 0, and at lags -1 and 1 along each axis.
struct Lags {
    float2 top_and_squares, along_x, along_y, energies;
};

// A thread sums squares of NOISE_BLOCK pixels, so it also has each one's share of the noise.
INLINE Lags direct_lags(const WindowPair& pair, float2 means) {
    const int across = blocks_of(pair.width, NOISE_BLOCK);
    auto pixel = [&](int x, int y) {
        const bool inside = x < pair.width && y < pair.height;
        return inside ? pair.weighed(pair.at(x, y), means, x, y) : float2{0.0f, 0.0f};
    };
    Lags sums = {};
#pragma unroll 1
    for (int i = threadIdx.x; i < across * blocks_of(pair.height, NOISE_BLOCK); i += blockDim.x) {
        const int left = i % across * NOISE_BLOCK, top = i / across * NOISE_BLOCK;
        float2 row[NOISE_BLOCK + 1], x_lags = {0.0f, 0.0f}, y_lags = {0.0f, 0.0f};
#pragma unroll
        for (int k = 0; k < NOISE_BLOCK; ++k) row[k] = pixel(left + k, top);
#pragma unroll 1
        for (int y = top; y < top + NOISE_BLOCK; ++y) {
            row[NOISE_BLOCK] = pixel(left + NOISE_BLOCK, y);
#pragma unroll
            for (int k = 0; k < NOISE_BLOCK; ++k) {
                const float2 here = row[k], next = row[k + 1], under = pixel(left + k, y + 1);
                sums.top_and_squares.x += here.x * here.y;
                sums.energies = sums.energies + float2{square(here.x), square(here.y)};
                x_lags = x_lags + float2{next.x * here.y, here.x * next.y};
                y_lags = y_lags + float2{under.x * here.y, here.x * under.y};
                row[k] = under;
            }
        }
        sums.top_and_squares.y += square(x_lags.y - x_lags.x) + square(y_lags.y - y_lags.x);
        sums.along_x = sums.along_x + x_lags, sums.along_y = sums.along_y + y_lags;
    }
    sums.top_and_squares = block_sum(sums.top_and_squares);
    sums.energies = block_sum(sums.energies);
    sums.along_x = block_sum(sums.along_x), sums.along_y = block_sum(sums.along_y);
    return sums;
}

// The peak's offset from lag 0, its noise and its height; NaN if there is no peak.
INLINE float4 follow(const WindowPair& pair, const float* overlaps, int log_x, int fit) {
    float cover;
    const float2 means = pair.means(log_x, pair.height, cover, [](int, int, float2) {});
    const Lags lags = direct_lags(pair, means);
    const float top = lags.top_and_squares.x, *down = overlaps + LARGEST_WINDOW;
    const float side_x = (lags.along_x.x + lags.along_x.y) * overlaps[0] / (2.0f * top * overlaps[1]);
    const float side_y = (lags.along_y.x + lags.along_y.y) * down[0] / (2.0f * top * down[1]);
    if (!(cover >= LEAST_COVER && top > 0.0f && side_x < 1.0f && side_y < 1.0f))
        return {not_a_number(), not_a_number(), not_a_number(), not_a_number()};
    const float side = fmaxf(0.5f * (side_x + side_y), NARROW_PEAK);
    return {three_point(lags.along_x.x, top, lags.along_x.y, 0, overlaps, fit),
            three_point(lags.along_y.x, top, lags.along_y.y, 0, down, fit),
            fminf(lags.top_and_squares.y / top / top / square(4.0f * side * logf(side)), MOST_NOISE),
            top / (sqrtf(lags.energies.x) * sqrtf(lags.energies.y))};
}

// Grid: (nodes, pairs). With `work` null, every window was searched, and the old arrays are unread.
extern "C" __global__ void __launch_bounds__(MOST_WINDOW_THREADS, 2)
    track(const float* __restrict__ frames, Layout layout, Windows windows,
          const float* __restrict__ tapers, const float* __restrict__ overlaps,
          const float* __restrict__ sharp_tapers, const float* __restrict__ sharp_overlaps,
          int log_x, int fit, const float* __restrict__ centres, const float* __restrict__ found,
          float reach, const uint8* __restrict__ work, const float* __restrict__ old_peaks,
          const float* __restrict__ old_basis, float* __restrict__ peaks,
          float* __restrict__ basis, Part part) {
    if (is_outside(part)) return;
    const int nodes = windows.nodes, node = blockIdx.x, n = threadIdx.x;
    const size_t start = (size_t)blockIdx.y * nodes;
    const int task = work ? work[start + node] : WORK_SEARCH;
    const float* known = (task & WORK_SEARCH ? found : old_peaks) + (PEAK_VALUES * start + node);
    const size_t in_basis = BASIS_VALUES * start + n * nodes + node;
    float value = n < PEAK_VALUES ? known[n * nodes] : 0.0f;
    if (task == WORK_NONE) {
        if (n < BASIS_VALUES) basis[in_basis] = old_basis[in_basis];
    } else {
        const float u = centres[2 * start + node], v = centres[2 * start + nodes + node];
        const bool sharp = task & WORK_SHARP;
        float4 step = {not_a_number(), not_a_number(), not_a_number(), not_a_number()};
        if (fabsf(known[0] - u) < reach && fabsf(known[nodes] - v) < reach) {
            const int2 corner = window_corner(windows, node);
            const float* a =
                frame_origin(frames, layout, 2 * blockIdx.y) + (corner.y * layout.pitch + corner.x);
            const WindowPair pair = {a, a + layout.size, layout.pitch, windows.width,
                                     windows.height, sharp ? sharp_tapers : tapers};
            step = follow(pair, sharp ? sharp_overlaps : overlaps, log_x, fit);
        }
        if (n < 2 && !is_nan(step.x)) value = n ? v + step.y : u + step.x;
        if (n >= 4 && task == WORK_TRACK && !is_nan(step.x))
            value = n == 4 ? step.w : clamp(value * step.w / known[4 * nodes], 1.0f, LARGEST_RATIO);
        if (n < BASIS_VALUES) basis[in_basis] = n == 0 ? u : n == 1 ? v : n == 2 ? step.z : sharp;
    }
    if (n < PEAK_VALUES) peaks[PEAK_VALUES * start + n * nodes + node] = value;
}

// Grid: (nodes, pairs).
extern "C" __global__ void __launch_bounds__(THREADS, 4)
    unsettled(const float* __restrict__ peaks, const float* __restrict__ basis,
              const uint8* __restrict__ status, const float* __restrict__ centres, int ny, int nx,
              int stride_x, int stride_y, float unresolved, int everywhere,
              uint8* __restrict__ work) {
    const int nodes = ny * nx, node = thread_number(), i = node / nx, j = node % nx;
    if (node >= nodes) return;
    const size_t start = (size_t)blockIdx.y * nodes;
    peaks += PEAK_VALUES * start, basis += BASIS_VALUES * start;
    status += start, centres += 2 * start;
    // A node's squared move, then 1, its noise and its squared residual, or zeros without them.
    auto terms = [&](int at) {
        const float u = centres[at], v = centres[nodes + at], noise = basis[2 * nodes + at];
        const float move = square(u - basis[at]) + square(v - basis[nodes + at]);
        if (status[at] != STATUS_VALID || is_nan(noise)) return float4{move, 0.0f, 0.0f, 0.0f};
        return float4{move, 1.0f, noise, square(u - peaks[at]) + square(v - peaks[nodes + at])};
    };
    float4 near = terms(node), far = {0.0f, 0.0f, 0.0f, 0.0f};
    const float move = near.x;
    int count = 1;
#pragma unroll 1
    for (int cell = 0; cell < 9; ++cell) {
        for (int reach = 1; reach < 3 && cell != 4; ++reach) {
            const int y = i + reach * (cell / 3 - 1) * stride_y;
            const int x = j + reach * (cell % 3 - 1) * stride_x;
            if (y < 0 || y >= ny || x < 0 || x >= nx) break;
            if (reach == 1) near = near + terms(y * nx + x), ++count;
            else far = far + terms(y * nx + x);
        }
    }
    const float moves = near.x / count;
    const float noise = fminf(near.z, near.w / square(NOISE_RESIDUAL)) / fmaxf(near.y, 1.0f);
    const float allowed = square(SETTLED) * noise + square(LEAST_MOVE);
    const bool moved = everywhere || (moves > allowed && move > BYSTANDER * allowed);
    const bool was_sharp = basis[3 * nodes + node] > 0.0f;
    const float limit = square(unresolved) * (was_sharp ? HYSTERESIS : 1.0f);
    const bool sharp = near.w + far.w > limit * (near.z + far.z);
    const float off = fmaxf(fabsf(centres[node] - peaks[node]),
                            fabsf(centres[nodes + node] - peaks[nodes + node]));
    int task;
    if (status[node] == STATUS_MASKED) task = WORK_NONE;
    else if (fmaxf(move, moves) > square(SEARCH_MOVE_1) && move > BYSTANDER * square(SEARCH_MOVE_1))
        task = WORK_SEARCH;
    else if (status[node] == STATUS_VALID && off < TRACK_REACH)
        task = moved || sharp != was_sharp ? WORK_TRACK : WORK_NONE;
    else task = moved && moves > square(SEARCH_MOVE_0) ? WORK_SEARCH : WORK_NONE;
    work[start + node] = task && sharp ? task + WORK_SHARP : task;
}

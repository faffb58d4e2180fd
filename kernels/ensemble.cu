// Ensemble correlation. The arithmetic is stated in simpiv.backends.ensemble. Each sum belongs to
// one thread, which takes the pairs in order.
#include "interrogation.cuh"

// Grid: (blocks of the `size` padded pixels of one pair, 1).
extern "C" __global__ void __launch_bounds__(THREADS)
    average_frames(const float* __restrict__ frames, int batch, int size, float* __restrict__ pairs,
                   float* __restrict__ mean, float* __restrict__ change) {
    const int i = thread_number();
    if (i >= size) return;
    float count = pairs[i], level = mean[i], most = change[i];
    for (int pair = 0; pair < batch; ++pair) {
        const float step = frames[(size_t)pair * size + i] - level;
        if (is_nan(step)) continue;
        if (count > 0.0f) most = fmaxf(most, fabsf(step));
        count += 1.0f;
        level += step / count;
    }
    pairs[i] = count, mean[i] = level, change[i] = most;
}

// The next two have the grid (padded rows, frames). This is the block's row among all of a batch.
INLINE size_t row_of_block() { return (size_t)blockIdx.y * gridDim.x + blockIdx.x; }

// At column j of the block's row: the frame less the mean image, and that image less its level.
INLINE float2 rest_and_pattern(const float* frames, int pitch, const float* mean, float level_a,
                               float level_b, int j) {
    const int second = blockIdx.y % 2;
    const float still = mean[(size_t)(second * gridDim.x + blockIdx.x) * pitch + j];
    return {frames[row_of_block() * pitch + j] - still, still - (second ? level_b : level_a)};
}

extern "C" __global__ void __launch_bounds__(THREADS)
    project_rows(const float* __restrict__ frames, int pitch, const float* __restrict__ mean,
                 float level_a, float level_b, float2* __restrict__ sums) {
    float2 total = {0.0f, 0.0f};
    for (int j = threadIdx.x; j < pitch; j += blockDim.x) {
        const float2 z = rest_and_pattern(frames, pitch, mean, level_a, level_b, j);
        if (!is_nan(z.x)) total = total + z * z.y;
    }
    total = block_sum(total);
    if (threadIdx.x == 0) sums[row_of_block()] = total;
}

extern "C" __global__ void __launch_bounds__(THREADS)
    subtract_rows(const float* __restrict__ frames, int pitch, const float* __restrict__ mean,
                  float level_a, float level_b, const float2* __restrict__ sums,
                  float* __restrict__ out) {
    float2 total = {0.0f, 0.0f};
    for (unsigned row = threadIdx.x; row < gridDim.x; row += blockDim.x)
        total = total + sums[(size_t)blockIdx.y * gridDim.x + row];
    total = block_sum(total);
    const float gain = total.y > 0.0f ? total.x / total.y : 0.0f;
    for (int j = threadIdx.x; j < pitch; j += blockDim.x) {
        const float2 z = rest_and_pattern(frames, pitch, mean, level_a, level_b, j);
        out[row_of_block() * pitch + j] = z.x - gain * z.y;
    }
}

// `spill` holds a tile for each block, or is null if the tile is in shared memory.
INLINE Tile tile_of_block(float2* shared, float2* spill, int log_x, int log_y,
                          const float2* twiddles) {
    if (spill) spill += (size_t)blockIdx.x * (((1 << log_x) + 1) << log_y);
    return {spill ? spill : shared, log_x, log_y, !spill, twiddles};
}

// Calls visit(the sum, the tile's value) for this thread's lags of one node's plane.
template <class Sum, class Visit>
INLINE void for_each_lag(Sum* planes, int node, const Tile& tile, Visit visit) {
    planes += (size_t)node << (tile.log_x + tile.log_y);
#pragma unroll 1
    for (int i = threadIdx.x; i < tile.nx() * tile.ny(); i += blockDim.x) {
        const int dx = (i & (tile.nx() - 1)) - tile.nx() / 2;
        visit(planes[i], correlation_at(tile, dx, (i >> tile.log_x) - tile.ny() / 2));
    }
}

INLINE float mean_energy(float2 energies) { return 0.5f * (energies.x + energies.y); }

// What one pair adds to the term that has this thread's number.
INLINE float term(const Tile& tile, float2 energies, float weight) {
    auto skew = [&](int dx, int dy) {
        return square(weight * (correlation_at(tile, dx, dy) - correlation_at(tile, -dx, -dy)));
    };
    switch (threadIdx.x) {
        case TERM_ENERGY_A: return weight * energies.x;
        case TERM_ENERGY_B: return weight * energies.y;
        case TERM_SKEW_X: return skew(1, 0);
        case TERM_SKEW_Y: return skew(0, 1);
        case TERM_TOP: return square(weight * correlation_at(tile, 0, 0));
        case TERM_ENERGY: return mean_energy(energies);
        default: return 1.0f;
    }
}

// Grid: (nodes, or fewer with `spill`, 1). `offsets` may be null.
extern "C" __global__ void __launch_bounds__(MOST_WINDOW_THREADS, 2)
    add_planes(float* __restrict__ planes, float* __restrict__ terms, Windows windows,
               int log_x, int log_y, float2* spill, const float* __restrict__ frames,
               const float* __restrict__ recorded, int batch, Layout layout,
               const uint8* __restrict__ masked, const float* __restrict__ tapers,
               const float* __restrict__ offsets, const float* __restrict__ knees,
               const float2* __restrict__ twiddles, Part part) {
    DYNAMIC_SHARED(float2, shared);
    const Tile tile = tile_of_block(shared, spill, log_x, log_y, twiddles);
    for (int node = part.first + blockIdx.x; node < part.stop; node += gridDim.x) {
        if (masked[node]) continue;
        const Placement at = place_windows(windows, layout, node, offsets, offsets != nullptr);
        for (int pair = 0; pair < batch; ++pair) {
            // The barriers in `is_usable` also part one pair's use of the tile from the next one's.
            if (!is_usable(frame_origin(recorded, layout, 2 * pair), layout, windows, at)) continue;
            const float* origin = frame_origin(frames, layout, 2 * pair);
            const WindowPair both = {origin + at.a, origin + at.b,  layout.pitch,
                                     windows.width, windows.height, tapers};
            float cover;
            const float2 means = both.means(log_x, tile.ny(), cover,
                                            [&](int x, int y, float2 z) { tile.at(x, y) = z; });
            if (!(cover >= LEAST_COVER)) continue;
            const float2 energies = weigh(tile, both, means);
            const float weight = 1.0f / (1.0f + mean_energy(energies) / knees[node]);
            cross_correlate(tile);
            for_each_lag(planes, node, tile, [&](float& sum, float c) { sum += weight * c; });
            if (threadIdx.x <= TERM_PAIRS)
                terms[(size_t)threadIdx.x * windows.nodes + node] += term(tile, energies, weight);
        }
    }
}

// Grid: as for `add_planes`.
extern "C" __global__ void __launch_bounds__(MOST_WINDOW_THREADS)
    plane_peaks(const float* __restrict__ planes, const float* __restrict__ terms,
                Windows windows, int log_x, int log_y, float2* spill,
                const float* __restrict__ overlaps, int fit, float* __restrict__ peaks, Part part) {
    DYNAMIC_SHARED(float2, shared);
    const Tile tile = tile_of_block(shared, spill, log_x, log_y, nullptr);
    for (int node = part.first + blockIdx.x; node < part.stop; node += gridDim.x) {
        for_each_lag(planes, node, tile, [](float sum, float& value) { value = sum; });
        __syncthreads();
        Peak first, second;
        two_highest(tile, tile.nx(), tile.ny(), first, second);
        const float height = first.value / (sqrtf(terms[TERM_ENERGY_A * windows.nodes + node]) *
                                            sqrtf(terms[TERM_ENERGY_B * windows.nodes + node]));
        const int n = threadIdx.x;
        const Peak peak = n < 2 ? first : second;
        float value = not_a_number();
        if (0.0f < height && height < infinity()) {
            if (n == 4) value = height;
            else if (n > 4) value = peak_ratio(first, second);
            else if (!on_edge(peak, windows.width, windows.height))
                value = locate(tile, peak, n % 2, overlaps, fit);
        }
        if (n < PEAK_VALUES) peaks[(size_t)n * windows.nodes + node] = value;
        __syncthreads();
    }
}

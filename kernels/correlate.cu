// From two windows to their correlation's peaks, fused: a block reads the pixels, and writes six
// numbers. The plane never leaves shared memory, unless the window is too large for it.
#include "interrogation.cuh"

// The correlation at a peak's lag, without the pixels that the FFT wraps around.
INLINE float unwrapped(const Tile& tile, const WindowPair& pair, float2 means, Peak peak) {
    float total = 0.0f;
#pragma unroll 1
    for (int i = threadIdx.x; i < tile.nx() * pair.height; i += blockDim.x) {
        const int x = i & (tile.nx() - 1), y = i >> tile.log_x, to_x = x + peak.dx,
                  to_y = y + peak.dy;
        if (to_x < 0 || max(x, to_x) >= pair.width || to_y < 0 || to_y >= pair.height) continue;
        const float product =
            (pair.a[y * pair.pitch + x] - means.x) * (pair.b[to_y * pair.pitch + to_x] - means.y);
        if (!is_nan(product)) total += product * pair.weight(x, y) * pair.weight(to_x, to_y);
    }
    return block_sum(total);
}

// Thread n < PEAK_VALUES gets value n: u and v of the highest peak, of the second, height, ratio.
// Every branch around a barrier is taken by the whole block.
INLINE float measure(const Tile& tile, const WindowPair& pair, const float* overlaps, int fit,
                     float2 centre) {
    float cover;
    const float2 means = pair.means(tile.log_x, tile.ny(), cover,
                                    [&](int x, int y, float2 z) { tile.at(x, y) = z; });
    if (!(cover >= LEAST_COVER)) return not_a_number();
    const float2 energies = weigh(tile, pair, means);
    cross_correlate(tile);
    Peak first, second;
    two_highest(tile, pair.width, pair.height, first, second);
    const float height = first.value / (sqrtf(energies.x) * sqrtf(energies.y));
    if (!(0.0f < height && height < infinity())) return not_a_number();
    const bool wrapped = max(abs(first.dx), abs(first.dy)) > 1 &&
                         unwrapped(tile, pair, means, first) < 0.5f * first.value;

    const int n = threadIdx.x;
    if (n == 4) return height;
    if (n > 4) return peak_ratio(first, second);
    const Peak peak = n < 2 ? first : second;
    if (on_edge(peak, pair.width, pair.height) || (n < 2 && wrapped)) return not_a_number();
    return locate(tile, peak, n % 2, overlaps, fit) + (n % 2 ? centre.y : centre.x);
}

// Grid: (nodes, pairs). With `spill`, which holds a tile for each block, there are fewer blocks
// than nodes, so that their tiles stay in the L2 cache. `centres` and `work` may be null.
extern "C" __global__ void __launch_bounds__(MOST_WINDOW_THREADS, 2)
    correlate(const float* __restrict__ frames, const float* __restrict__ recorded, Layout layout,
              Windows windows, const uint8* __restrict__ masked, const float* __restrict__ tapers,
              const float* __restrict__ overlaps, int fit, const float* __restrict__ centres,
              int offset, const uint8* __restrict__ work, int log_x, int log_y,
              const float2* __restrict__ twiddles, float2* spill, float* __restrict__ peaks,
              Part part) {
    DYNAMIC_SHARED(float2, shared);
    const int pair = blockIdx.y, width = windows.width, height = windows.height;
    frames = frame_origin(frames, layout, 2 * pair);
    recorded = frame_origin(recorded, layout, 2 * pair);
    if (centres) centres += (size_t)pair * 2 * windows.nodes;
    if (spill) spill += ((size_t)pair * gridDim.x + blockIdx.x) * (((1 << log_x) + 1) << log_y);

    for (int node = part.first + blockIdx.x; node < part.stop; node += gridDim.x) {
        const Placement at = place_windows(windows, layout, node, centres, offset);
        float value = not_a_number();
        // The barriers in `is_flat` also part one node's use of the tile from the next one's.
        const bool wanted = !work || work[(size_t)pair * windows.nodes + node] & WORK_SEARCH;
        if (wanted && !masked[node] && is_usable(recorded, layout, windows, at)) {
            const WindowPair both = {frames + at.a, frames + at.b, layout.pitch,
                                     width,         height,        tapers};
            // The usual sizes get code of their own, in which every stride is a constant.
            if (log_x == 5 && log_y == 5)
                value = measure({shared, 5, 5, true, twiddles}, both, overlaps, fit, at.centre);
            else if (log_x == 6 && log_y == 6)
                value = measure({shared, 6, 6, true, twiddles}, both, overlaps, fit, at.centre);
            else
                value = measure({spill ? spill : shared, log_x, log_y, !spill, twiddles}, both,
                                overlaps, fit, at.centre);
        }
        if (threadIdx.x < PEAK_VALUES)
            peaks[((size_t)pair * PEAK_VALUES + threadIdx.x) * windows.nodes + node] = value;
    }
}

// From two windows to their correlation's peaks, fused: a block reads the pixels, and writes six
// numbers. The plane never leaves shared memory, unless the window is too large for it.
#include "peaks.cuh"
#include "windows.cuh"

// One node's window in each frame, as offsets from the frames' origins.
struct Placement {
    int a, b;
    float2 centre;  // the displacement that the windows' correlation is counted from
};

// Starts of two windows `shift` apart, pushed back together where they leave the image.
INLINE int2 moved_apart(int start, float shift, int room) {
    const int apart = (int)clamp(floorf(shift + 0.5f), (float)-room, (float)room);
    const int first = clamp(start - (apart >> 1), max(0, -apart), min(room, room - apart));
    return {first, first + apart};
}

// `centres` is one pair's field, or null. With `offset` the windows are moved apart by it.
INLINE Placement place_windows(Windows windows, Layout layout, int node, const float* centres,
                               bool offset) {
    const int2 corner = window_corner(windows, node);
    int2 x = {corner.x, corner.x}, y = {corner.y, corner.y};
    float2 centre = {0.0f, 0.0f};
    if (centres) centre = {centres[node], centres[windows.nodes + node]};
    if (offset) {
        x = moved_apart(corner.x, centre.x, layout.columns - windows.width);
        y = moved_apart(corner.y, centre.y, layout.rows - windows.height);
        centre = {(float)(x.y - x.x), (float)(y.y - y.x)};
    }
    return {y.x * layout.pitch + x.x, layout.size + y.y * layout.pitch + x.y, centre};
}

// Whether all pixels agree with the first that has data. A window with particles in it is told
// from its first rows.
INLINE bool is_flat(const float* window, int pitch, int width, int height) {
    const int count = width * height;
    auto pixel = [&](int i) {
        return i < count ? window[i / width * pitch + i % width] : not_a_number();
    };
    float first = window[0];
    for (int start = 0; start < count; start += blockDim.x) {
        const int i = start + threadIdx.x;
        const float value = pixel(i);
        if (is_nan(first)) first = pixel(-block_max(is_nan(value) ? -count : -i));
        if (__syncthreads_or(fabsf(value - first) > FLAT * fabsf(first))) return false;
    }
    return true;
}

// Weighs the tile's pixels, and gives both energies. A thread meets the elements that it stored,
// and the closing sum is the barrier before the transform.
INLINE float2 weigh(const Tile& tile, const WindowPair& pair, float2 means) {
    float2 energies = {0.0f, 0.0f};
#pragma unroll 1
    for (int i = threadIdx.x; i < tile.nx() * tile.ny(); i += blockDim.x) {
        const int x = i & (tile.nx() - 1), y = i >> tile.log_x;
        const float2 z = pair.weighed(tile.at(x, y), means, x, y);
        tile.at(x, y) = z;
        energies = energies + float2{z.x * z.x, z.y * z.y};
    }
    return block_sum(energies);
}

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

INLINE bool on_edge(Peak peak, const WindowPair& pair) {
    return 2 * abs(peak.dx) >= pair.width - 1 || 2 * abs(peak.dy) >= pair.height - 1;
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
    if (n > 4) return first.value / fmaxf(second.value, first.value / LARGEST_RATIO);
    const Peak peak = n < 2 ? first : second;
    if (on_edge(peak, pair) || (n < 2 && wrapped)) return not_a_number();
    return locate(tile, peak, n % 2, overlaps, fit) + (n % 2 ? centre.y : centre.x);
}

// Grid: (nodes, pairs). With `spill`, which holds a tile for each block, there are fewer blocks
// than nodes, so that their tiles stay in the L2 cache. `centres` may be null.
extern "C" __global__ void __launch_bounds__(MOST_WINDOW_THREADS, 2)
    correlate(const float* __restrict__ frames, const float* __restrict__ recorded, Layout layout,
              Windows windows, const uint8* __restrict__ masked, const float* __restrict__ tapers,
              const float* __restrict__ overlaps, int fit, const float* __restrict__ centres,
              int offset, int log_x, int log_y, const float2* __restrict__ twiddles, float2* spill,
              float* __restrict__ peaks) {
    DYNAMIC_SHARED(float2, shared);
    const int pair = blockIdx.y, width = windows.width, height = windows.height;
    frames = frame_origin(frames, layout, 2 * pair);
    recorded = frame_origin(recorded, layout, 2 * pair);
    if (centres) centres += (size_t)pair * 2 * windows.nodes;
    if (spill) spill += ((size_t)pair * gridDim.x + blockIdx.x) * (((1 << log_x) + 1) << log_y);

    for (int node = blockIdx.x; node < windows.nodes; node += gridDim.x) {
        const Placement at = place_windows(windows, layout, node, centres, offset);
        float value = not_a_number();
        // The barriers in `is_flat` also part one node's use of the tile from the next one's.
        if (!masked[node] && !is_flat(recorded + at.a, layout.pitch, width, height) &&
            !is_flat(recorded + at.b, layout.pitch, width, height)) {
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

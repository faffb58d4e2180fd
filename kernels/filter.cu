// Images into the padded layout, and separable filters: the spline's prefilter and the local mean.
#include "frames.cuh"

// Grid: (a frame's padded pixels, frames). Pixels are uint8, uint16 or float32, by their size.
extern "C" __global__ void __launch_bounds__(THREADS)
    ingest(const void* __restrict__ images, int pixel_bytes, const uint8* __restrict__ mask,
           Layout layout, float* __restrict__ frames) {
    const int i = thread_number();
    if (i >= layout.size) return;
    const int y = i / layout.pitch - MARGIN_ROWS, x = i % layout.pitch - MARGIN_COLUMNS;
    const bool inside = 0 <= y && y < layout.rows && 0 <= x && x < layout.columns;
    float value = not_a_number();
    if (inside && !(mask && mask[y * layout.columns + x])) {
        const size_t at = ((size_t)blockIdx.y * layout.rows + y) * layout.columns + x;
        if (pixel_bytes == 1) value = static_cast<const uint8*>(images)[at];
        else if (pixel_bytes == 2) value = static_cast<const uint16*>(images)[at];
        else value = static_cast<const float*>(images)[at];
    }
    frames[(size_t)blockIdx.y * layout.size + i] =
        fabsf(value) < infinity() ? value : not_a_number();
}

struct Taps {
    int radius;
    float weights[MARGIN_COLUMNS];
};

// Summing differences from the centre keeps a flat region exactly flat.
template <class Sample>
INLINE float convolve(const Taps& taps, Sample sample) {
    const float centre = sample(0);
    float total = 0.0f;
#pragma unroll
    for (int k = 1; k <= MARGIN_COLUMNS; ++k) {
        if (k > taps.radius) break;
        const float low = sample(-k) - centre, high = sample(k) - centre;
        total += ((is_nan(low) ? 0.0f : low) + (is_nan(high) ? 0.0f : high)) * taps.weights[k - 1];
    }
    return centre + total;
}

// Grid: (tiles of a padded frame, frames). The columns are filtered from the L1 cache into shared
// memory, and the rows from there. Lanes lie along a row throughout.
extern "C" __global__ void __launch_bounds__(THREADS)
    filter(const float* __restrict__ frames, Layout layout, Taps taps, int mode,
           float* __restrict__ filtered) {
    constexpr int WIDE = TILE_COLUMNS + 2 * MARGIN_COLUMNS;
    __shared__ float lines[TILE_ROWS][WIDE];
    const int pitch = layout.pitch, rows = layout.rows + 2 * MARGIN_ROWS;
    const int2 corner = tile_corner(pitch, TILE_COLUMNS, TILE_ROWS);
    frames += (size_t)blockIdx.y * layout.size;
    filtered += (size_t)blockIdx.y * layout.size;

    for (int i = threadIdx.x; i < TILE_ROWS * WIDE; i += THREADS) {
        const int row = i / WIDE, column = i % WIDE;
        const int y = corner.y + row, x = corner.x + column - MARGIN_COLUMNS;
        float value = not_a_number();
        if (y < rows && 0 <= x && x < pitch)
            value = convolve(taps, [&](int k) {
                const float pixel = frames[clamp(y + k, 0, rows - 1) * pitch + x];
                return mode == FILTER_MODE_DIVIDE ? pixel * pixel : pixel;
            });
        lines[row][column] = value;
    }
    __syncthreads();

    for (int i = threadIdx.x; i < TILE_ROWS * TILE_COLUMNS; i += THREADS) {
        const int row = i / TILE_COLUMNS, column = i % TILE_COLUMNS;
        const int y = corner.y + row, x = corner.x + column;
        if (y >= rows || x >= pitch) continue;
        float value =
            convolve(taps, [&](int k) { return lines[row][column + MARGIN_COLUMNS + k]; });
        const int at = y * pitch + x;
        if (mode == FILTER_MODE_SUBTRACT) value = frames[at] - value;
        if (mode == FILTER_MODE_DIVIDE) value = value <= 0.0f ? 0.0f : frames[at] / sqrtf(value);
        filtered[at] = value;
    }
}

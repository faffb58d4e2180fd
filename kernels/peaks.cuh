// The two highest peaks of a correlation plane, and their sub-pixel places.
#pragma once
#include "fft.cuh"
#include "reduce.cuh"

struct Peak {
    float value;  // 0 if there is none; it then lies on the plane's corner
    int dx, dy;
};

// Positive floats sort as their bits do. The lower half settles a tie for the earlier place.
INLINE uint64 peak_key(float value, int place) {
    return (uint64)__float_as_uint(value) << 32 | (unsigned)~place;
}

INLINE Peak peak_at(const Tile& tile, float value, int place) {
    return {value, (place & (tile.nx() - 1)) - tile.nx() / 2,
            (place >> tile.log_x) - tile.ny() / 2};
}

INLINE Peak peak_of(const Tile& tile, uint64 key) {
    return peak_at(tile, __uint_as_float(key >> 32), ~(unsigned)key);
}

// A tie goes to the earlier of two neighbours, so a flat top is one peak.
INLINE bool is_local_maximum(const Tile& tile, Peak peak) {
    float before = correlation_at(tile, peak.dx, peak.dy - 1);
    float after = correlation_at(tile, peak.dx, peak.dy + 1);
#pragma unroll
    for (int k = -1; k <= 1; ++k) {
        before = fmaxf(before, correlation_at(tile, peak.dx - 1, peak.dy + k));
        after = fmaxf(after, correlation_at(tile, peak.dx + 1, peak.dy + k));
    }
    return peak.value > before && peak.value >= after;
}

// The positive local maxima within half a window. Every thread gets both.
INLINE void two_highest(const Tile& tile, int width, int height, Peak& first, Peak& second) {
    uint64 best = peak_key(0.0f, 0), runner_up = best;
#pragma unroll 1
    for (int place = threadIdx.x; place < tile.nx() * tile.ny(); place += blockDim.x) {
        Peak peak = peak_at(tile, 0.0f, place);
        if (2 * peak.dx < -width || 2 * peak.dx >= width) continue;
        if (2 * peak.dy < -height || 2 * peak.dy >= height) continue;
        peak.value = correlation_at(tile, peak.dx, peak.dy);
        const uint64 key = peak_key(peak.value, place);
        if (!(peak.value > 0.0f && key > runner_up && is_local_maximum(tile, peak))) continue;
        runner_up = key > best ? best : key;
        best = key > best ? key : best;
    }
    const uint64 highest = block_max(best);
    first = peak_of(tile, highest);
    second = peak_of(tile, block_max(best == highest ? runner_up : best));
}

// Raffel et al. 1998, three-point estimators, after dividing out the windows' overlap.
INLINE float three_point(float low, float top, float high, int lag, const float* overlap, int fit) {
    low *= overlap[abs(lag)] / (overlap[abs(lag - 1)] * top);
    high *= overlap[abs(lag)] / (overlap[abs(lag + 1)] * top);
    if (fit == PEAK_FIT_CENTROID) {
        low = fmaxf(low, 0.0f), high = fmaxf(high, 0.0f);
        return lag + (high - low) / (low + 1.0f + high);
    }
    if (fit == PEAK_FIT_GAUSSIAN && low > 0.0f && high > 0.0f) low = logf(low), high = logf(high);
    else low -= 1.0f, high -= 1.0f;
    return lag +
           (low + high < 0.0f ? clamp(0.5f * (low - high) / (low + high), -1.0f, 1.0f) : 0.0f);
}

// The place, along x or along y, of a peak that is not on the plane's edge.
INLINE float locate(const Tile& tile, Peak peak, int axis, const float* overlaps, int fit) {
    const int dx = 1 - axis, dy = axis;
    return three_point(correlation_at(tile, peak.dx - dx, peak.dy - dy), peak.value,
                       correlation_at(tile, peak.dx + dx, peak.dy + dy), axis ? peak.dy : peak.dx,
                       overlaps + axis * LARGEST_WINDOW, fit);
}

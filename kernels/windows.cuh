// The interrogation windows of one pass.
#pragma once
#include "frames.cuh"
#include "reduce.cuh"

struct Windows {
    int width, height, step_x, step_y;
    int across, nodes;
};

INLINE int2 window_corner(Windows windows, int node) {
    return {node % windows.across * windows.step_x, node / windows.across * windows.step_y};
}

// One node's window in each frame.
struct WindowPair {
    const float *a, *b;
    int pitch, width, height;
    const float* tapers;

    INLINE float2 at(int x, int y) const { return {a[y * pitch + x], b[y * pitch + x]}; }
    INLINE float weight(int x, int y) const { return tapers[x] * tapers[LARGEST_WINDOW + y]; }

    // Pixels `z` less their means and tapered, or zero if either lacks data.
    INLINE float2 weighed(float2 z, float2 means, int x, int y) const {
        return is_nan(z.x + z.y) ? float2{0.0f, 0.0f} : (z - means) * weight(x, y);
    }

    // Both weighted means, by the whole block. `cover` gets the share of the weight that has data.
    // `keep` is shown `rows` rows of 2^log_x pixels, which are NaN outside the window.
    template <class Keep>
    INLINE float2 means(int log_x, int rows, float& cover, Keep keep) const {
        float2 sums = {0.0f, 0.0f}, weights = {0.0f, 0.0f};
#pragma unroll 4
        for (int i = threadIdx.x; i < rows << log_x; i += blockDim.x) {
            const int x = i & ((1 << log_x) - 1), y = i >> log_x;
            float2 z = {not_a_number(), not_a_number()};
            if (x < width && y < height) {
                z = at(x, y);
                if (!is_nan(z.x + z.y)) sums = sums + z * weight(x, y), weights.x += weight(x, y);
                weights.y += weight(x, y);
            }
            keep(x, y, z);
        }
        sums = block_sum(sums), weights = block_sum(weights);
        cover = weights.x / weights.y;
        return {sums.x / weights.x, sums.y / weights.x};
    }
};

// Reductions over a block of whole warps. All its threads must call, and all get the result. The
// order of the operations is fixed, so a sum is the same on every run.
#pragma once
#include "common.cuh"

template <class T>
INLINE T from_partner(T value, int distance) {
    return __shfl_xor_sync(ALL_LANES, value, distance);
}

INLINE float2 from_partner(float2 value, int distance) {
    return {from_partner(value.x, distance), from_partner(value.y, distance)};
}

template <class T, class Combine>
INLINE T block_reduce(T value, Combine combine) {
    __shared__ T of_warp[WARP];
#pragma unroll
    for (int distance = WARP / 2; distance; distance /= 2)
        value = combine(value, from_partner(value, distance));
    __syncthreads();  // the reduction before has been read
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
    __syncthreads();
    value = of_warp[0];
#pragma unroll 1
    for (unsigned warp = 1; warp < blockDim.x / WARP; ++warp) value = combine(value, of_warp[warp]);
    return value;
}

template <class T>
INLINE T block_sum(T value) {
    return block_reduce(value, [](T a, T b) { return a + b; });
}

template <class T>
INLINE T block_max(T value) {
    return block_reduce(value, [](T a, T b) { return a < b ? b : a; });
}

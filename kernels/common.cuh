// What every kernel uses. Names in capitals that are defined in no .cuh come from the Python
// modules listed in simpiv/backends/cuda/source.py. The text is ASCII, as CuPy writes it to a file
// in the system's encoding.
#pragma once

typedef unsigned char uint8;
typedef unsigned short uint16;
typedef unsigned long long uint64;

#define INLINE __device__ __forceinline__

// The emulator in tests/ supplies its own, of exactly the size that a launch asks for.
#ifndef DYNAMIC_SHARED
#define DYNAMIC_SHARED(type, name) extern __shared__ type name[]
#endif

constexpr unsigned ALL_LANES = 0xffffffffu;

INLINE float not_a_number() { return __int_as_float(0x7fc00000); }
INLINE float infinity() { return __int_as_float(0x7f800000); }
INLINE bool is_nan(float x) { return x != x; }
INLINE float square(float x) { return x * x; }
INLINE int clamp(int x, int low, int high) { return min(max(x, low), high); }
// NaN gives `low`.
INLINE float clamp(float x, float low, float high) { return fminf(fmaxf(x, low), high); }
INLINE int blocks_of(int count, int size) { return (count + size - 1) / size; }
INLINE int thread_number() { return blockIdx.x * blockDim.x + threadIdx.x; }

// A long kernel is launched in parts, so that a display's watchdog does not end it. Each launch has
// the whole grid, and deals with these blocks along x, or with these nodes.
struct Part {
    int first, stop;
};
INLINE bool is_outside(Part part) {
    return (int)blockIdx.x < part.first || (int)blockIdx.x >= part.stop;
}

INLINE float2 operator+(float2 a, float2 b) { return {a.x + b.x, a.y + b.y}; }
INLINE float2 operator-(float2 a, float2 b) { return {a.x - b.x, a.y - b.y}; }
INLINE float2 operator*(float2 a, float s) { return {a.x * s, a.y * s}; }
INLINE float3 operator+(float3 a, float3 b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
INLINE float3 operator-(float3 a, float3 b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
INLINE float3 operator*(float3 a, float s) { return {a.x * s, a.y * s, a.z * s}; }
INLINE float4 operator+(float4 a, float4 b) { return {a.x + b.x, a.y + b.y, a.z + b.z, a.w + b.w}; }
INLINE float4 operator*(float4 a, float s) { return {a.x * s, a.y * s, a.z * s, a.w * s}; }
INLINE float dot(float3 a, float3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE float3 load_point(const float* x, int n) { return {x[0], x[n], x[2 * n]}; }
INLINE float3 triple(const float* values) { return {values[0], values[1], values[2]}; }

// The first pixel of this block's tile, where blockIdx.x counts tiles along rows of `columns`.
INLINE int2 tile_corner(int columns, int tile_columns, int tile_rows) {
    const int across = blocks_of(columns, tile_columns), tile = blockIdx.x;
    return {tile % across * tile_columns, tile / across * tile_rows};
}

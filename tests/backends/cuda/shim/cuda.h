// As much of CUDA C++ as the kernels use, for g++.
#pragma once
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include <tuple>
#include <utility>

#include "scheduler.h"

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
#define DYNAMIC_SHARED(type, name) type* name = static_cast<type*>(emulator::dynamic_shared())

struct alignas(8) int2 {
    int x, y;
};
struct alignas(8) float2 {
    float x, y;
};
struct float3 {
    float x, y, z;
};
struct alignas(16) float4 {
    float x, y, z, w;
};

template <class To, class From>
To same_bits(From from) {
    To to{};
    __builtin_memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
    return to;
}

inline void __syncthreads(int line = __builtin_LINE()) { emulator::barrier(false, line); }
inline int __syncthreads_or(int vote, int line = __builtin_LINE()) {
    return emulator::barrier(vote, line);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, unsigned flip, int line = __builtin_LINE()) {
    return same_bits<T>(
        emulator::shuffle(same_bits<uint64_t>(value), mask, threadIdx.x % 32 ^ flip, line));
}

template <class T>
T __shfl_up_sync(unsigned mask, T value, unsigned distance, int line = __builtin_LINE()) {
    const unsigned lane = threadIdx.x % 32, from = lane < distance ? lane : lane - distance;
    return same_bits<T>(emulator::shuffle(same_bits<uint64_t>(value), mask, from, line));
}

// Only for integers: sums of floats would depend on their order. One CPU thread runs everything,
// so these need be atomic only in the eyes of ThreadSanitizer.
template <class T, class Change>
T atomically(T* place, Change change) {
    static_assert(std::is_integral_v<T>);
    const T old = __atomic_load_n(place, __ATOMIC_RELAXED);
    __atomic_store_n(place, change(old), __ATOMIC_RELAXED);
    return old;
}
template <class T>
T atomicAdd(T* place, T x) {
    return atomically(place, [=](T old) { return old + x; });
}
template <class T>
T atomicOr(T* place, T x) {
    return atomically(place, [=](T old) { return old | x; });
}
template <class T>
T atomicMax(T* place, T x) {
    return atomically(place, [=](T old) { return old < x ? x : old; });
}

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a < b ? b : a; }
// The library's own are not inlined.
#define fminf(...) [](float a, float b) { return a < b || b != b ? a : b; }(__VA_ARGS__)
#define fmaxf(...) [](float a, float b) { return a > b || b != b ? a : b; }(__VA_ARGS__)

inline float __int_as_float(int bits) { return same_bits<float>(bits); }
inline float __uint_as_float(unsigned bits) { return same_bits<float>(bits); }
inline int __float_as_int(float x) { return same_bits<int>(x); }
inline unsigned __float_as_uint(float x) { return same_bits<unsigned>(x); }
inline unsigned __float2uint_rn(float x) {
    return x >= 0x1p32f ? ~0u : x > 0 ? unsigned(rintf(x)) : 0;
}
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }

inline unsigned __brev(unsigned x) {
    x = (x & 0x55555555) << 1 | (x >> 1 & 0x55555555);
    x = (x & 0x33333333) << 2 | (x >> 2 & 0x33333333);
    return __builtin_bswap32((x & 0x0f0f0f0f) << 4 | (x >> 4 & 0x0f0f0f0f));
}

// Newer C libraries have functions of these names.
#define sinpif(x) float(sin(M_PI * (x)))
#define sincospif(x, sine, cosine) (*(sine) = sinpif(x), *(cosine) = float(cos(M_PI * (x))))
#define __sincosf(x, sine, cosine) (*(sine) = sinf(x), *(cosine) = cosf(x))

namespace emulator {

// Arguments come as CUDA's driver takes them: a pointer to the bytes of each.
struct Kernel {
    const char* name;
    void (*thread)(void* const*);
    size_t count;
    const size_t* sizes;
};
extern const Kernel KERNELS[];  // ends with a null name

template <auto kernel, class... Parameters, size_t... I>
Kernel describe(const char* name, void (*)(Parameters...), std::index_sequence<I...>) {
    static const size_t sizes[] = {sizeof(Parameters)...};
    auto thread = [](void* const* given) { kernel(*static_cast<Parameters*>(given[I])...); };
    return {name, thread, sizeof...(I), sizes};
}

template <auto kernel, class... Parameters>
Kernel describe(const char* name, void (*same)(Parameters...)) {
    return describe<kernel>(name, same, std::index_sequence_for<Parameters...>());
}

// Gives null, or what is wrong with the launch.
extern "C" __attribute__((visibility("default"))) const char*
launch(const char* name, const Launch* shape, size_t count, const size_t* sizes,
       void* const* given) {
    const Kernel* kernel = KERNELS;
    while (kernel->name && strcmp(kernel->name, name)) ++kernel;
    if (!kernel->name) return "no such kernel";
    if (count != kernel->count || memcmp(sizes, kernel->sizes, count * sizeof(size_t)))
        return "the arguments' number or sizes are not the kernel's";
    return run(*shape, kernel->thread, given);
}

}  // namespace emulator

#define KERNEL(name) emulator::describe<name>(#name, name)

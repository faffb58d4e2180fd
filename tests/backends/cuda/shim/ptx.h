// What the C++ of ptx.py calls.
#pragma once
#include <cmath>
#include <limits>

#include "cuda.h"

extern "C" {
// Instructions, the loads and stores among them, and bytes of global memory.
__attribute__((visibility("default"))) uint64_t COUNTS[3];
}
alignas(16) static char SHARED[1 << 17];

inline void count(int instructions, int accesses, int bytes) {
    COUNTS[0] += instructions, COUNTS[1] += accesses, COUNTS[2] += bytes;
}

// A narrow integer is extended to fill its register; anything else keeps its bits.
template <class Register, class T>
void put(Register& target, T value) {
    if constexpr (std::is_integral_v<Register> && std::is_integral_v<T>) target = value;
    else target = same_bits<Register>(value);
}

// A float saturates as an integer, and NaN gives 0.
template <class To, class From>
To converted(From x) {
    if constexpr (std::is_integral_v<To> && !std::is_integral_v<From>) {
        using Limits = std::numeric_limits<To>;
        if (x != x) return 0;
        if (x >= From(Limits::max())) return Limits::max();
        if (x <= From(Limits::min())) return Limits::min();
    }
    return To(x);
}

template <class T>
T least(T a, T b) {
    return a < b || b != b ? a : b;
}
template <class T>
T most(T a, T b) {
    return a > b || b != b ? a : b;
}
inline float saturated(float x) { return least(most(x, 0.0f), 1.0f); }

inline bool flipped(bool x) { return !x; }
template <class T>
T flipped(T x) {
    return ~x;
}
template <class T>
T shifted_left(T x, uint32_t by) {
    return by < 8 * sizeof(T) ? x << by : 0;
}
template <class T>
T shifted_right(T x, uint32_t by) {
    return by < 8 * sizeof(T) ? x >> by : x < 0 ? -1 : 0;
}
template <class T>
T inserted(T field, T into, uint32_t at, uint32_t length) {
    const T mask = shifted_left(T(shifted_left(T(1), length) - 1), at);
    return (into & ~mask) | (shifted_left(field, at) & mask);
}

inline float fma_down(float a, float b, float c) {
    const double exact = double(a) * b + c;
    const float nearest = exact;
    return nearest > exact ? nextafterf(nearest, -INFINITY) : nearest;
}

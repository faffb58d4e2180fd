// The fluid's velocity, by the formulas of simpiv.backends.imaging.FlowKind.
#pragma once
#include "common.cuh"

constexpr int MODE_GROUPS = MODE_SIZE / 4;  // (k, phase), (b, cx), (cz, zeros)
constexpr float TAU = 6.28318531f;

struct Flow {
    int kind;
    float parameters[FLOW_PARAMETERS];
    int mode_count;
    int shape[4];  // of the nodes: t, z, y, x
};

// What differs between pairs, or is too large for a kernel's arguments.
struct FlowData {
    const float4* modes;
    float instant;
    const float4* nodes;
};

struct Motion {
    float3 velocity;
    bool solid;
};

INLINE float3 vortex(const float* p, float3 r) {
    const float q = (r.x * r.x + r.y * r.y) * p[7];
    const float spin = p[6] * (q > 0.0f ? -expm1f(-q) / q : 1.0f);
    return {-r.y * spin, r.x * spin, expf(-q) * p[8]};
}

INLINE float3 wake(const float* p, const float4* modes, int count, float3 r, float t) {
    // tanh a = 2/(1 + exp(-2a)) - 1. The envelope is even, and |y| keeps its tails from cancelling.
    const float outer = 1.0f / (expf(fminf((fabsf(r.y) - p[7]) * p[8] * 2.0f, 40.0f)) + 1.0f);
    const float inner = 1.0f / (expf(fminf((fabsf(r.y) + p[7]) * p[8] * 2.0f, 40.0f)) + 1.0f);
    const float slope =
        (inner * (1.0f - inner) - outer * (1.0f - outer)) * p[8] * (r.y < 0.0f ? -2.0f : 2.0f);
    const float x = r.x - t * p[9], z = r.z - t * p[2];
    float3 waves = {-p[6], 0.0f, 0.0f}, curl = {0.0f, 0.0f, 0.0f};
#pragma unroll 2
    for (int m = 0; m < count; ++m, modes += MODE_GROUPS) {
        const float4 k = modes[0], b = modes[1];
        const float turns = x * k.x + (r.y * k.y + (z * k.z + k.w));
        // Within half a turn of zero, the hardware's sine and cosine are good to 5e-7.
        float sine, cosine;
        __sincosf(TAU * (turns - rintf(turns)), &sine, &cosine);
        waves = waves + float3{b.x, b.y, b.z} * cosine;
        curl.x += b.w * sine, curl.z += modes[2].x * sine;
    }
    return waves * (outer - inner) + curl * slope;
}

// The first of `size` nodes around a fractional index. The index becomes the distance from it.
INLINE int first_node(float& index, int count, int size) {
    index = clamp(index, 0.0f, count - 1.0f);
    const int first = max(min((int)index - (size / 2 - 1), count - size), 0);
    index -= first;
    return first;
}

// The cubic through value(0) to value(3), at s.
template <class Value>
INLINE float4 lagrange(float s, Value value) {
    const float low = s * (s - 1.0f), high = (s - 2.0f) * (s - 3.0f);
    return value(0) * ((1.0f - s) * high * (1.0f / 6)) + value(1) * (s * high * 0.5f) +
           value(2) * (low * (3.0f - s) * 0.5f) + value(3) * (low * (s - 2.0f) * (1.0f / 6));
}

INLINE Motion sampled(const float4* nodes, const int* shape, float x, float y, float z, float t) {
    const size_t row = shape[3], plane = row * shape[2], volume = plane * shape[1];
    nodes += first_node(x, shape[3], 4) + first_node(y, shape[2], 4) * row +
             first_node(z, shape[1], 2) * plane + first_node(t, shape[0], 2) * volume;
    float4 total = {0.0f, 0.0f, 0.0f, 0.0f};
#pragma unroll 1
    for (int n = 0; n < min(shape[0], 2); ++n) {
#pragma unroll 1
        for (int k = 0; k < min(shape[1], 2); ++k) {
            const float4* corner = nodes + n * volume + k * plane;
            const float4 value = lagrange(
                y, [&](int j) { return lagrange(x, [&](int i) { return corner[j * row + i]; }); });
            total = total + value * ((k ? z : 1.0f - z) * (n ? t : 1.0f - t));
        }
    }
    return {{total.x, total.y, total.z}, total.w > 0.5f};
}

INLINE Motion motion(const Flow& flow, const FlowData& data, float3 position, float t) {
    const float* p = flow.parameters;
    const float3 stream = triple(p), r = position - triple(p + 3);
    switch (flow.kind) {
    case FLOW_KIND_LINEAR:
        return {float3{dot(r, triple(p + 6)), dot(r, triple(p + 9)), dot(r, triple(p + 12))} +
                    stream,
                false};
    case FLOW_KIND_VORTEX:
        return {stream + vortex(p, r), false};
    case FLOW_KIND_SINE:
        return {stream + triple(p + 6) * sinpif(2.0f * (dot(r, triple(p + 9)) + p[12])), false};
    case FLOW_KIND_CHANNEL: {
        const float across = fabsf(r.y) * p[6];
        return {stream * (1.0f - powf(fminf(across, 1.0f), p[7])), across > 1.0f};
    }
    case FLOW_KIND_WAKE:
        return {stream + wake(p, data.modes, flow.mode_count, r, t), false};
    default:
        return sampled(data.nodes, flow.shape, r.x * p[6], r.y * p[7], r.z * p[8],
                       t * p[9] + data.instant);
    }
}

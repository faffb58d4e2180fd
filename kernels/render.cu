// Particles to images. A spot is a particle's image: x, y and sigma in px, and its counts.
//
// A counting sort puts each frame's spots into square bins. A block then draws the bins around its
// tile into shared memory, and exposes the tile. The order within a bin differs from run to run,
// but light is summed in integers, so the image does not.
//
// In every grid, y is the frame: 2 * pair + (0 or 1).
#include "camera.cuh"
#include "philox.cuh"
#include "reduce.cuh"
#include "sensor.cuh"

constexpr float STEPS_PER_COUNT = 1 << 14;  // so 32 bits reach four times the highest saturation
constexpr int RUN = 8;                      // a spot's columns that a thread keeps in registers
constexpr int ROWS_PER_DRAW = 4;            // that share one random counter

struct Sheet {
    float half_thickness, order, edge, reach, offset, energy_ratio;
    float fade_x, fade_y, taper_x, taper_y;
};

struct Image {
    int rows, columns;
    int bins_across, bins;
};

INLINE float light_on(const Sheet& sheet, int pulse, float3 p) {
    const float depth = fabsf(p.z - (pulse - 0.5f) * sheet.offset);
    if (!(depth <= sheet.reach)) return 0.0f;
    const float across = fminf(powf(depth / sheet.half_thickness, sheet.order), 1e30f) * sheet.edge;
    const float along =
        p.x * (p.x * sheet.taper_x + sheet.fade_x) + p.y * (p.y * sheet.taper_y + sheet.fade_y);
    return expf(fminf(-across - along, 20.0f)) * (pulse ? sheet.energy_ratio : 1.0f);
}

// How far from a spot's centre a lit pixel's centre may be.
INLINE float reach_of(float sigma) { return sigma * SPOT_REACH + 0.5f; }

// A place outside the image belongs to the nearest bin.
INLINE int bin_along(float place, int pixels) {
    return (int)clamp(place, 0.0f, pixels - 1.0f) / BIN;
}

INLINE int bin_of(float4 spot, Image image) {
    return bin_along(spot.y, image.rows) * image.bins_across + bin_along(spot.x, image.columns);
}

// Grid x: particles. Counts the spots of each bin in `ends`, and gives each its rank there, or -1
// if it is out of sight. `widest` gets the bits of the largest sigma. Both start as zeros.
extern "C" __global__ void __launch_bounds__(THREADS)
    project_spots(const float* __restrict__ first, const float* __restrict__ second, int n,
                  Sheet sheet, Camera camera, float efficiency, Image image,
                  float4* __restrict__ spots, int* __restrict__ ranks, int* ends, int* widest) {
    const int i = thread_number(), frame = blockIdx.y;
    float sigma = 0.0f;
    if (i < n) {
        const size_t at = (size_t)(frame / 2) * 4 * n + i;
        const float* x = (frame % 2 ? second : first) + at;
        const float3 point = {x[0], x[n], x[2 * n]};
        const float size = second[at + 3 * n];
        const float3 seen = project(camera.record, point, size);
        const float4 spot = {seen.x, seen.y, seen.z * 0.25f,
                             size * efficiency * size * light_on(sheet, frame % 2, point)};
        const float reach = reach_of(spot.z);
        int rank = -1;
        if (spot.w > 0.0f && spot.x + reach > 0.0f && spot.x - reach < image.columns - 1 &&
            spot.y + reach > 0.0f && spot.y - reach < image.rows - 1) {
            rank = atomicAdd(ends + (size_t)frame * image.bins + bin_of(spot, image), 1);
            sigma = spot.z;
        }
        spots[(size_t)frame * n + i] = spot;
        ranks[(size_t)frame * n + i] = rank;
    }
    sigma = block_max(sigma);
    if (threadIdx.x == 0) atomicMax(widest + frame, __float_as_int(sigma));
}

// Grid x: 1. Turns the bins' counts into their running total.
extern "C" __global__ void __launch_bounds__(THREADS) total_bins(int bins, int* __restrict__ ends) {
    __shared__ int of_warp[THREADS / WARP];
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
    ends += (size_t)blockIdx.y * bins;
    int before = 0;
    for (int start = 0; start < bins; start += THREADS) {
        const int bin = start + threadIdx.x;
        int total = bin < bins ? ends[bin] : 0;
#pragma unroll
        for (int distance = 1; distance < WARP; distance *= 2) {
            const int lower = __shfl_up_sync(ALL_LANES, total, distance);
            if (lane >= distance) total += lower;
        }
        if (lane == WARP - 1) of_warp[warp] = total;
        __syncthreads();
#pragma unroll
        for (int other = 0; other < THREADS / WARP; ++other) {
            if (other == warp) total += before;
            before += of_warp[other];
        }
        if (bin < bins) ends[bin] = total;
        __syncthreads();
    }
}

// Grid x: particles.
extern "C" __global__ void __launch_bounds__(THREADS)
    sort_spots(const float4* __restrict__ spots, const int* __restrict__ ranks, int n, Image image,
               const int* __restrict__ ends, float4* __restrict__ sorted) {
    const int i = thread_number();
    const size_t start = (size_t)blockIdx.y * n;
    if (i >= n || ranks[start + i] < 0) return;
    const float4 spot = spots[start + i];
    const int end = ends[(size_t)blockIdx.y * image.bins + bin_of(spot, image)];
    sorted[start + end - 1 - ranks[start + i]] = spot;
}

// A tile's light. A sum that passes 32 bits sets its pixel's bit in `full`.
struct Canvas {
    unsigned light[TILE_ROWS * TILE_COLUMNS];
    unsigned full[TILE_ROWS * TILE_COLUMNS / 32];

    INLINE void add(int pixel, float steps) {
        const unsigned more = __float2uint_rn(steps);  // saturates
        if (more && atomicAdd(light + pixel, more) > ~more)
            atomicOr(full + pixel / 32, 1u << pixel % 32);
    }
    INLINE float counts(int pixel) const {
        return (full[pixel / 32] >> pixel % 32 & 1 ? ~0u : light[pixel]) * (1.0f / STEPS_PER_COUNT);
    }
};

// `spot` is counted from the tile's corner.
INLINE void draw(Canvas& canvas, float4 spot, float aperture) {
    const float reach = reach_of(spot.z), scale = 0.70710678f / spot.z;
    // Twice the share of a Gaussian that falls on a pixel at this distance, along one axis.
    auto share = [&](float distance) {
        return erff((distance + 0.5f * aperture) * scale) -
               erff((distance - 0.5f * aperture) * scale);
    };
    const int left = (int)ceilf(clamp(spot.x - reach, 0.0f, (float)TILE_COLUMNS));
    const int right = (int)floorf(clamp(spot.x + reach, -1.0f, TILE_COLUMNS - 1.0f));
    const int top = (int)ceilf(clamp(spot.y - reach, 0.0f, (float)TILE_ROWS));
    const int bottom = (int)floorf(clamp(spot.y + reach, -1.0f, TILE_ROWS - 1.0f));
    for (int column = left; column <= right && top <= bottom; column += RUN) {
        float along[RUN];
#pragma unroll
        for (int k = 0; k < RUN; ++k) along[k] = share(column + k - spot.x);
#pragma unroll 1
        for (int row = top; row <= bottom; ++row) {
            const float down = share(row - spot.y) * spot.w * (0.25f * STEPS_PER_COUNT);
#pragma unroll
            for (int k = 0; k < RUN; ++k)
                if (column + k <= right)
                    canvas.add(row * TILE_COLUMNS + column + k, along[k] * down);
        }
    }
}

// Each row of bins within `reach` of the tile is one run of spots. The threads share out the runs
// as if they were laid end to end.
INLINE void draw_nearby(Canvas& canvas, int2 corner, const float4* spots, const int* ends,
                        Image image, float reach, float aperture) {
    const int left = bin_along(corner.x - reach, image.columns);
    const int right = bin_along(corner.x + (TILE_COLUMNS - 1) + reach, image.columns);
    const int bottom = bin_along(corner.y + (TILE_ROWS - 1) + reach, image.rows);
    int row = bin_along(corner.y - reach, image.rows), end = 0;
    for (int i = threadIdx.x;; i += THREADS) {
        for (; i >= end && row <= bottom; ++row) {
            const int first = row * image.bins_across + left;
            i += (first ? ends[first - 1] : 0) - end;
            end = ends[first + right - left];
        }
        if (i >= end) return;
        const float4 spot = spots[i];
        draw(canvas, {spot.x - corner.x, spot.y - corner.y, spot.z, spot.w}, aperture);
    }
}

// Grid x: tiles. `background` may be null.
extern "C" __global__ void __launch_bounds__(THREADS)
    draw_tiles(const float4* __restrict__ sorted, int n, const int* __restrict__ ends,
               const int* __restrict__ widest, Image image, const float* __restrict__ background,
               Sensor sensor, Key key, const int* __restrict__ pairs, int camera,
               uint16* __restrict__ images) {
    __shared__ Canvas canvas;
    const int frame = blockIdx.y, pair = pairs[frame / 2], addend = 2 * camera + frame % 2;
    const int2 corner = tile_corner(image.columns, TILE_COLUMNS, TILE_ROWS);
    for (int i = threadIdx.x; i < TILE_ROWS * TILE_COLUMNS; i += THREADS) canvas.light[i] = 0;
    for (int i = threadIdx.x; i < TILE_ROWS * TILE_COLUMNS / 32; i += THREADS) canvas.full[i] = 0;
    __syncthreads();
    draw_nearby(canvas, corner, sorted + (size_t)frame * n, ends + (size_t)frame * image.bins,
                image, reach_of(__int_as_float(widest[frame])), sensor.aperture);
    __syncthreads();

    images += (size_t)frame * image.rows * image.columns;
#pragma unroll 1
    for (int i = threadIdx.x; i < TILE_ROWS / ROWS_PER_DRAW * TILE_COLUMNS; i += THREADS) {
        const int x = i % TILE_COLUMNS, y = i / TILE_COLUMNS * ROWS_PER_DRAW;
        const int column = corner.x + x, row = corner.y + y;
        if (column >= image.columns || row >= image.rows) continue;
        const float4 u = uniforms(key, column, row / ROWS_PER_DRAW, pair, STREAM_NOISE + addend);
        const float2 upper = normals(u.x, u.y), lower = normals(u.z, u.w);
        float4 chance = u;
        if (sensor.counting != 0.0f)
            chance = uniforms(key, column, row / ROWS_PER_DRAW, pair, STREAM_ELECTRONS + addend);
        auto finish = [&](int k, float normal, float uniform) {
            if (row + k >= image.rows) return;
            const int at = (row + k) * image.columns + column;
            const float signal = canvas.counts((y + k) * TILE_COLUMNS + x);
            images[at] =
                expose(sensor, background ? signal + background[at] : signal, normal, uniform);
        };
        finish(0, upper.x, chance.x);
        finish(1, upper.y, chance.y);
        finish(2, lower.x, chance.z);
        finish(3, lower.y, chance.w);
    }
}

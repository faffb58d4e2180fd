// Particles to images. A spot is one layer of a particle's image: x, y and sigma along x in px, and
// its counts. Its sigma along y stands in an array of `heights`.
//
// A counting sort puts each layer's spots into square bins. A block then draws the bins around its
// tile into shared memory, and exposes the tile. The order within a bin differs from run to run,
// but light is summed in integers, so the image does not.
//
// A frame is 2 * pair + (0 or 1), and the spots of a layer in a frame are list layer * frames +
// frame. The y of a grid is the list in `total_bins` and `sort_spots`, and else the frame.
#include "camera.cuh"
#include "philox.cuh"
#include "reduce.cuh"
#include "sensor.cuh"
#include "spans.cuh"

constexpr float STEPS_PER_COUNT = 1 << 14;  // so 32 bits reach four times the highest saturation
constexpr int RUN = 8;                      // a spot's columns that a thread keeps in registers
constexpr int ROWS_PER_DRAW = 4;            // that share one random counter

struct Sheet {
    float half_thickness, order, edge, reach, offset, misalignment, energy_ratio;
    float fade_x, fade_y, taper_x, taper_y;
};

struct Disturbance {
    float flicker, image_jitter, scatter, timing, pulse_energy, vibration;
};

struct Image {
    int rows, columns;
    int bins_across, bins;
};

INLINE float light_on(const Sheet& sheet, int pair, int pulse, float3 p) {
    const float offset = sheet.offset + (pair % 2 ? -sheet.misalignment : sheet.misalignment);
    const float depth = fabsf(p.z - (pulse - 0.5f) * offset);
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
                  Spans dark, const float2* __restrict__ dark_ends, Sheet sheet, Camera camera,
                  float efficiency, Disturbance random, Key key,
                  const int* __restrict__ pairs, int number, int layer, Image image,
                  float4* __restrict__ spots, float* __restrict__ heights, int* __restrict__ ranks,
                  int* ends, int* widest) {
    const int i = thread_number(), pulse = blockIdx.y % 2, pair = pairs[blockIdx.y / 2];
    const size_t list = (size_t)layer * gridDim.y + blockIdx.y;
    float sigma = 0.0f;
    if (i < n) {
        const size_t at = (size_t)(blockIdx.y / 2) * 4 * n + i;
        const float3 before = load_point(first + at, n), after = load_point(second + at, n);
        const float size = second[at + 3 * n], instant = camera.record[CAMERA_INSTANT];
        // The share of the extra travel that is made by now.
        const float lead = pulse - 0.5f + instant;
        float along = instant;
        float log_gain = -0.5f * (square(random.flicker) + square(random.pulse_energy));
        if (random.timing != 0.0f || random.pulse_energy != 0.0f) {
            const float4 p = four_normals(key, 0, 0, pair, STREAM_PULSES);
            along += p.x * random.timing * lead;
            log_gain += (pulse ? p.z : p.y) * random.pulse_energy;
        }
        float3 point = (pulse ? after : before) + (after - before) * along;
        if (random.scatter != 0.0f) {
            const float4 s = four_normals(key, i, 0, pair, STREAM_SCATTER);
            point = point + float3{s.x, s.y, s.z} * (random.scatter * lead);
        }
        const float4 seen = project(camera.record, point, size);
        float2 place = {seen.x, seen.y};
        if (random.vibration != 0.0f) {
            const float4 c = four_normals(key, 0, 0, pair, STREAM_VIBRATION + 2 * number);
            place = place + float2{c.x, c.y} * ((pulse - 0.5f) * random.vibration);
        }
        if (random.flicker != 0.0f || random.image_jitter != 0.0f) {
            const float4 f = four_normals(key, i, 0, pair, STREAM_FLICKER + 2 * number + pulse);
            log_gain += f.x * random.flicker;
            place = place + float2{f.y, f.z} * random.image_jitter;
        }
        const float light =
            contains(dark, dark_ends, point) ? 0.0f : light_on(sheet, pair, pulse, point);
        const float counts =
            size * (efficiency * camera.record[CAMERA_SHARE]) * size * light * expf(log_gain);
        const float4 spot = {place.x, place.y, seen.z * 0.25f, counts};
        const float height = seen.w * 0.25f, across = reach_of(spot.z), down = reach_of(height);
        int rank = -1;
        if (spot.w > 0.0f && spot.x + across > 0.0f && spot.x - across < image.columns - 1 &&
            spot.y + down > 0.0f && spot.y - down < image.rows - 1) {
            rank = atomicAdd(ends + list * image.bins + bin_of(spot, image), 1);
            sigma = fmaxf(spot.z, height);
        }
        spots[list * n + i] = spot;
        heights[list * n + i] = height;
        ranks[list * n + i] = rank;
    }
    sigma = block_max(sigma);
    if (threadIdx.x == 0) atomicMax(widest + list, __float_as_int(sigma));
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
    sort_spots(const float4* __restrict__ spots, const float* __restrict__ heights,
               const int* __restrict__ ranks, int n, Image image, const int* __restrict__ ends,
               float4* __restrict__ sorted, float* __restrict__ sorted_heights) {
    const int i = thread_number();
    const size_t start = (size_t)blockIdx.y * n;
    if (i >= n || ranks[start + i] < 0) return;
    const float4 spot = spots[start + i];
    const int end = ends[(size_t)blockIdx.y * image.bins + bin_of(spot, image)];
    sorted[start + end - 1 - ranks[start + i]] = spot;
    sorted_heights[start + end - 1 - ranks[start + i]] = heights[start + i];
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
INLINE void draw(Canvas& canvas, float4 spot, float height, float aperture) {
    const float reach = reach_of(spot.z), reach_y = reach_of(height);
    const float scale_x = 0.70710678f / spot.z, scale_y = 0.70710678f / height;
    // Twice the share of a Gaussian that falls on a pixel at this distance, along one axis.
    auto share = [&](float distance, float scale) {
        return erff((distance + 0.5f * aperture) * scale) -
               erff((distance - 0.5f * aperture) * scale);
    };
    const int left = (int)ceilf(clamp(spot.x - reach, 0.0f, (float)TILE_COLUMNS));
    const int right = (int)floorf(clamp(spot.x + reach, -1.0f, TILE_COLUMNS - 1.0f));
    const int top = (int)ceilf(clamp(spot.y - reach_y, 0.0f, (float)TILE_ROWS));
    const int bottom = (int)floorf(clamp(spot.y + reach_y, -1.0f, TILE_ROWS - 1.0f));
    for (int column = left; column <= right && top <= bottom; column += RUN) {
        float along[RUN];
#pragma unroll
        for (int k = 0; k < RUN; ++k) along[k] = share(column + k - spot.x, scale_x);
#pragma unroll 1
        for (int row = top; row <= bottom; ++row) {
            const float down = share(row - spot.y, scale_y) * spot.w * (0.25f * STEPS_PER_COUNT);
#pragma unroll
            for (int k = 0; k < RUN; ++k)
                if (column + k <= right)
                    canvas.add(row * TILE_COLUMNS + column + k, along[k] * down);
        }
    }
}

// Each row of bins within `reach` of the tile is one run of spots. The threads share out the runs
// as if they were laid end to end.
INLINE void draw_nearby(Canvas& canvas, int2 corner, const float4* spots, const float* heights,
                        const int* ends, Image image, float reach, float aperture) {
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
        draw(canvas, {spot.x - corner.x, spot.y - corner.y, spot.z, spot.w}, heights[i], aperture);
    }
}

// Grid x: tiles. `background` and `pattern` may be null.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
    draw_tiles(const float4* __restrict__ sorted, const float* __restrict__ heights, int n,
               int layers, const int* __restrict__ ends, const int* __restrict__ widest,
               Image image, const float* __restrict__ background,
               const float* __restrict__ pattern, Sensor sensor, Key key,
               const int* __restrict__ pairs, int camera, uint16* __restrict__ images, Part part) {
    __shared__ Canvas canvas;
    if (is_outside(part)) return;
    const int frame = blockIdx.y, pair = pairs[frame / 2], addend = 2 * camera + frame % 2;
    const int2 corner = tile_corner(image.columns, TILE_COLUMNS, TILE_ROWS);
    for (int i = threadIdx.x; i < TILE_ROWS * TILE_COLUMNS; i += THREADS) canvas.light[i] = 0;
    for (int i = threadIdx.x; i < TILE_ROWS * TILE_COLUMNS / 32; i += THREADS) canvas.full[i] = 0;
    __syncthreads();
#pragma unroll 1
    for (size_t list = frame; list < (size_t)layers * gridDim.y; list += gridDim.y)
        draw_nearby(canvas, corner, sorted + list * n, heights + list * n, ends + list * image.bins,
                    image, reach_of(__int_as_float(widest[list])), sensor.aperture);
    __syncthreads();

    images += (size_t)frame * image.rows * image.columns;
#pragma unroll 1
    for (int i = threadIdx.x; i < TILE_ROWS / ROWS_PER_DRAW * TILE_COLUMNS; i += THREADS) {
        const int x = i % TILE_COLUMNS, y = i / TILE_COLUMNS * ROWS_PER_DRAW;
        const int column = corner.x + x, row = corner.y + y;
        if (column >= image.columns || row >= image.rows) continue;
        const float4 noise =
            four_normals(key, column, row / ROWS_PER_DRAW, pair, STREAM_NOISE + addend);
        float4 chance = noise;
        if (sensor.counting != 0.0f)
            chance = uniforms(key, column, row / ROWS_PER_DRAW, pair, STREAM_ELECTRONS + addend);
        auto finish = [&](int k, float normal, float uniform) {
            if (row + k >= image.rows) return;
            const int at = (row + k) * image.columns + column;
            float signal = canvas.counts((y + k) * TILE_COLUMNS + x), dark = 0.0f;
            if (background) signal += background[at];
            if (pattern) {
                const int pitch = blocks_of(image.columns, 16) * 16;
                signal *= pattern[(row + k) * pitch + column];
                dark = pattern[(image.rows + row + k) * pitch + column];
            }
            images[at] = expose(sensor, signal, normal, uniform, dark);
        };
        finish(0, noise.x, chance.x);
        finish(1, noise.y, chance.y);
        finish(2, noise.z, chance.z);
        finish(3, noise.w, chance.w);
    }
}

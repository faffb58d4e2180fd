// Runs a CUDA grid on one CPU thread, with a fiber for each thread of a block.
#pragma once
#include <cstddef>
#include <cstdint>

struct Index {
    unsigned x, y, z;
};
extern Index threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

enum Order { FORWARD, REVERSED, SHUFFLED };  // of blocks, of warps, and of lanes

struct Launch {
    unsigned grid_x, grid_y, threads, shared_bytes, order;
};

// Gives null, or the rule of CUDA that the kernel broke.
const char* run(const Launch& launch, void (*thread)(void* const*), void* const* arguments);

// `line` tells one call in the source from another.
bool barrier(bool vote, int line);
uint64_t shuffle(uint64_t value, unsigned mask, unsigned from_lane, int line);
void* dynamic_shared();

}  // namespace emulator

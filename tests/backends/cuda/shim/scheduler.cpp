// Compiled without instrumentation. Under ThreadSanitizer each fiber is a thread of its own, and
// only a barrier orders their memory: neither a shuffle nor a switch of fibers does.
#include "scheduler.h"

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

Index threadIdx, blockIdx, blockDim, gridDim;

#ifdef FIND_RACES
#include <sanitizer/tsan_interface.h>
constexpr bool RACES = true;
#else
constexpr bool RACES = false;
static void __tsan_acquire(void*) {}
static void __tsan_release(void*) {}
static void* __tsan_create_fiber(unsigned) { return nullptr; }
static void* __tsan_get_current_fiber() { return nullptr; }
static void __tsan_switch_to_fiber(void*, unsigned) {}
constexpr unsigned __tsan_switch_to_fiber_no_sync = 0;
#endif

constexpr size_t STACK = 64 * 1024;

#if defined(__x86_64__) && defined(__linux__) && !defined(PORTABLE)
// Many times faster than swapcontext, which makes a system call.
using Context = void*;
extern "C" void swap(Context* from, Context* to);
asm(".text\n.hidden swap\nswap:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
    "pop %rax; jmp *%rax\n");

static void prepare(Context* context, char* stack, void (*entry)()) {
    void** top = reinterpret_cast<void**>(stack + STACK);
    top[-1] = nullptr;
    top[-2] = reinterpret_cast<void*>(entry);
    *context = top - 8;
}
#else
#include <ucontext.h>
using Context = ucontext_t;
static void swap(Context* from, Context* to) { swapcontext(from, to); }

static void prepare(Context* context, char* stack, void (*entry)()) {
    getcontext(context);
    context->uc_stack.ss_sp = stack;
    context->uc_stack.ss_size = STACK;
    makecontext(context, entry, 0);
}
#endif

namespace emulator {
namespace {

constexpr unsigned WARP = 32, MOST_THREADS = 1024;
enum State { DONE, AT_SHUFFLE, AT_BARRIER };

struct Fiber {
    Context context;
    void* sanitized;
    State state;
    int line;
    unsigned from_lane;
    uint64_t given, taken;
};

Fiber scheduler, fibers[MOST_THREADS];
// The spare bytes keep the stacks' tops out of one cache set.
alignas(64) char stacks[MOST_THREADS][STACK + 192];
void (*body)(void* const*);
void* const* body_arguments;
void* shared;
const char* fault;
bool direct, votes, outcome;
unsigned barriers_passed;
char block_start, block_end, barrier_marks[2];  // addresses for ThreadSanitizer's clocks

void go(Fiber& from, Fiber& to) {
    __tsan_switch_to_fiber(to.sanitized, __tsan_switch_to_fiber_no_sync);
    swap(&from.context, &to.context);
}

void suspend(State state, int line) {
    Fiber& self = fibers[threadIdx.x];
    self.state = state, self.line = line;
    if (direct) fault = "a thread waits for one that has returned";
    else go(self, scheduler);
}

void fiber_main() {
    for (;;) {
        __tsan_acquire(&block_start);
        body(body_arguments);
        __tsan_release(&block_end);
        suspend(DONE, 0);
    }
}

std::vector<unsigned> in_order(unsigned count, unsigned order) {
    static std::mt19937 random;
    std::vector<unsigned> list(count);
    std::iota(list.begin(), list.end(), 0);
    if (order == REVERSED) std::reverse(list.begin(), list.end());
    if (order == SHUFFLED) std::shuffle(list.begin(), list.end(), random);
    return list;
}

bool together(const Fiber& a, const Fiber& b) { return a.state == b.state && a.line == b.line; }

// Runs a warp to its next barrier. If a block's first thread returns without waiting, so must the
// others, which then need no fibers.
void run_warp(unsigned warp, const std::vector<unsigned>& lanes, bool& first) {
    Fiber* members = fibers + warp * WARP;
    do {
        for (unsigned lane : lanes) {
            threadIdx.x = warp * WARP + lane;
            if (direct) body(body_arguments);
            else go(scheduler, members[lane]);
            if (first) direct = !RACES && members[lane].state == DONE, first = false;
        }
        for (unsigned lane = 0; lane < WARP && !direct; ++lane) {
            if (!together(members[lane], members[0])) fault = "the lanes of a warp wait apart";
            members[lane].taken = members[members[lane].from_lane].given;
        }
    } while (!fault && members[0].state == AT_SHUFFLE);
}

void run_block(const std::vector<unsigned>& warps, const std::vector<unsigned>& lanes) {
    bool first = true;
    direct = false;
    __tsan_release(&block_start);
    do {
        outcome = votes, votes = false, ++barriers_passed;
        for (unsigned warp : warps) run_warp(warp, lanes, first);
        for (unsigned warp : warps)
            if (!together(fibers[warp * WARP], fibers[0]))
                fault = "the warps of a block wait apart";
    } while (!fault && fibers[0].state == AT_BARRIER);
    __tsan_acquire(&block_end);
}

}  // namespace

const char* run(const Launch& launch, void (*thread)(void* const*), void* const* arguments) {
    static unsigned prepared;
    scheduler.sanitized = __tsan_get_current_fiber();
    for (; prepared < launch.threads; ++prepared) {
        fibers[prepared].state = DONE, fibers[prepared].sanitized = __tsan_create_fiber(0);
        prepare(&fibers[prepared].context, stacks[prepared], fiber_main);
    }
    body = thread, body_arguments = arguments, fault = nullptr;
    gridDim = {launch.grid_x, launch.grid_y, 1}, blockDim = {launch.threads, 1, 1};
    shared = malloc(launch.shared_bytes);
    const auto warps = in_order(launch.threads / WARP, launch.order);
    const auto lanes = in_order(WARP, launch.order);
    for (unsigned block : in_order(launch.grid_x * launch.grid_y, launch.order)) {
        blockIdx = {block % launch.grid_x, block / launch.grid_x, 0};
        memset(shared, 0x7b, launch.shared_bytes);
        run_block(warps, lanes);
        if (fault) {
            prepared = 0;
            break;
        }
    }
    free(shared);
    return fault;
}

bool barrier(bool vote, int line) {
    // Two marks take turns, since a thread may reach the next barrier before others leave this one.
    char* mark = barrier_marks + barriers_passed % 2;
    votes |= vote;
    __tsan_release(mark);
    suspend(AT_BARRIER, line);
    __tsan_acquire(mark);
    return outcome;
}

uint64_t shuffle(uint64_t value, unsigned mask, unsigned from_lane, int line) {
    // All lanes of a warp must come here together, so CUDA defines the result only if each is named.
    if (mask != ~0u) fault = "a shuffle's mask leaves out lanes that take part";
    if (from_lane >= WARP) fault = "a shuffle reads a lane outside its warp", from_lane = 0;
    Fiber& self = fibers[threadIdx.x];
    self.given = value, self.from_lane = from_lane;
    suspend(AT_SHUFFLE, line);
    return self.taken;
}

void* dynamic_shared() { return shared; }

}  // namespace emulator

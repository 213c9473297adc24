// Runs a kernel's threads as fibers, and checks every memory access against CUDA's rules.
//
// Kernels are compiled with -fsanitize=thread only for its hooks: the compiler calls __tsan_readN
// and __tsan_writeN before each access, and this file stands in for the sanitizer's library.
#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <map>
#include <set>
#include <vector>

constexpr size_t kStack = 1 << 16, kMostThreads = 1024, kMostShared = 1 << 18;
constexpr uint16_t kSeveral = 0xFFFF;
constexpr int kFinished = -1;

alignas(128) unsigned char shared_memory[kMostShared];

// Who last touched some bytes. A phase is the time between two barriers of one block.
struct Cell {
  uint32_t written, read;
  uint16_t writer, reader;
  bool read_by_other_block;
};

// Memory that the launch was given. The counters are results.
struct Region {
  uint64_t address, size, granule, writable, bytes_read, bytes_written, sectors, narrowest;
};

struct Counters {
  uint64_t shared_words, wavefronts, least_wavefronts;
};

struct Access {
  uintptr_t address;
  size_t size;
  int region;  // -1 for shared memory.
};

static struct {
  void (*entry)(void**);
  void** arguments;
  Region* regions;
  int region_count;
  size_t shared_size;
  std::vector<Cell*> shadows;
  std::vector<Cell> shared_shadow;
  unsigned thread, block;
  uint32_t phase, first_phase;
  int waits_at;
  Counters* counters;
  // The n-th run of one instruction by each lane of the current warp.
  std::map<std::pair<void*, int>, std::map<unsigned, Access>> instructions;
  std::map<void*, int> runs;
  bool running;
  char error[300];
} state;

static ucontext_t scheduler, fibers[kMostThreads];
alignas(64) static char stacks[kMostThreads][kStack];

static void fail(const char* what) {
  snprintf(state.error, sizeof state.error, "%s (block %u, thread %u)", what, state.block, state.thread);
  setcontext(&scheduler);
}

static void touch(Cell& cell, bool write, bool shared) {
  const bool written_before = cell.written && cell.written < state.first_phase;
  if (cell.read && cell.read < state.first_phase) cell.read_by_other_block = true;
  if (shared && !write && (!cell.written || written_before)) fail("read of uninitialised shared memory");
  if (!shared && (written_before || (write && cell.read_by_other_block)))
    fail("the result depends on block order");
  if (cell.written == state.phase && cell.writer != state.thread) fail("missing barrier after a write");
  if (write) {
    if (cell.read == state.phase && cell.reader != state.thread) fail("missing barrier after a read");
    cell.written = state.phase, cell.writer = state.thread;
  } else {
    cell.reader = cell.read == state.phase && cell.reader != state.thread ? kSeveral : state.thread;
    cell.read = state.phase;
  }
}

static void access(void* pointer, size_t size, bool write, void* instruction) {
  const uintptr_t address = uintptr_t(pointer), shared = uintptr_t(shared_memory);
  if (!state.running || address - uintptr_t(stacks[state.thread]) < kStack) return;
  for (void** argument = state.arguments; !write && (*argument || argument[1]); ++argument)
    if (pointer == argument || pointer == *argument) return;
  if (size > 16 || (size & (size - 1)) || address % size) fail("misaligned access");

  int found = -1;
  if (address - shared < kMostShared) {
    if (address - shared + size > state.shared_size) fail("overrun of shared memory");
    for (size_t i = 0; i < size; i += 4) touch(state.shared_shadow[(address - shared + i) / 4], write, true);
  } else {
    for (int r = 0; r < state.region_count; ++r)
      if (address >= state.regions[r].address && address + size <= state.regions[r].address + state.regions[r].size)
        found = r;
    if (found < 0) fail("overrun of global memory");
    Region& region = state.regions[found];
    (write ? region.bytes_written : region.bytes_read) += size;
    region.narrowest = std::min<uint64_t>(region.narrowest, size);
    if (write && !region.writable) fail("write to an input");
    for (size_t i = 0; region.writable && i < size; i += region.granule)
      touch(state.shadows[found][(address - region.address + i) / region.granule], write, false);
  }
  if (state.counters)
    state.instructions[{instruction, state.runs[instruction]++}][state.thread % 32] = {address, size, found};
}

// Global memory moves in 32-byte sectors. Shared memory serves 128 bytes of lanes at a time, and
// needs a wavefront for each distinct word in its busiest bank.
static void count_warp() {
  for (auto& [_, lanes] : state.instructions) {
    std::set<std::pair<int, uintptr_t>> sectors;
    std::map<unsigned, std::map<unsigned, std::set<uintptr_t>>> groups;
    for (auto& [lane, a] : lanes) {
      if (a.region >= 0) sectors.insert({a.region, a.address / 32});
      for (size_t i = 0; a.region < 0 && i < a.size; i += 4, ++state.counters->shared_words)
        groups[lane * std::max<size_t>(a.size, 4) / 128][(a.address + i) / 4 % 32].insert((a.address + i) / 4);
    }
    for (auto& sector : sectors) ++state.regions[sector.first].sectors;
    for (auto& [_, banks] : groups) {
      size_t busiest = 0;
      for (auto& bank : banks) busiest = std::max(busiest, bank.second.size());
      state.counters->wavefronts += busiest, ++state.counters->least_wavefronts;
    }
  }
  state.instructions.clear();
}

static void run_thread() {
  state.entry(state.arguments);
  state.waits_at = kFinished;
}

static void run_block(unsigned threads) {
  state.first_phase = state.phase + 1;
  for (unsigned t = 0; t < threads; ++t) {
    getcontext(&fibers[t]);
    fibers[t].uc_stack = {stacks[t], 0, kStack}, fibers[t].uc_link = &scheduler;
    makecontext(&fibers[t], run_thread, 0);
  }
  for (int barrier = 0; barrier != kFinished;) {
    ++state.phase;
    for (state.thread = 0; state.thread < threads; ++state.thread) {
      swapcontext(&scheduler, &fibers[state.thread]);
      if (state.thread > 0 && state.waits_at != barrier && !*state.error)
        snprintf(state.error, sizeof state.error, "divergent barrier (thread %u)", state.thread);
      if (*state.error) return;
      barrier = state.waits_at;
      state.runs.clear();
      if (state.counters && (state.thread % 32 == 31 || state.thread + 1 == threads)) count_warp();
    }
  }
}

extern "C" {

// Runs blocks [first, blocks). `arguments` ends with two nulls. Returns what went wrong, or "".
const char* emulator_launch(void (*entry)(void**), void** arguments, unsigned first, unsigned blocks,
                            unsigned threads, size_t shared_size, Region* regions, int region_count,
                            Counters* counters) {
  state.entry = entry, state.arguments = arguments, state.counters = counters;
  state.regions = regions, state.region_count = region_count, state.shared_size = shared_size;
  state.shared_shadow.assign(shared_size / 4 + 1, Cell{});
  state.instructions.clear(), state.shadows.clear();
  state.phase = 0, *state.error = 0;
  const auto shadow_size = [&](int r) { return (regions[r].size / regions[r].granule + 1) * sizeof(Cell); };
  for (int r = 0; r < region_count; ++r)
    state.shadows.push_back(static_cast<Cell*>(mmap(nullptr, shadow_size(r), PROT_READ | PROT_WRITE,
                                                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0)));
  state.running = true;
  for (state.block = first; state.block < blocks && !*state.error; ++state.block) run_block(threads);
  state.running = false;
  for (int r = 0; r < region_count; ++r) munmap(state.shadows[r], shadow_size(r));
  return state.error;
}

unsigned emulator_thread() { return state.thread; }
unsigned emulator_block() { return state.block; }
void emulator_barrier(int line) {
  state.waits_at = line;
  swapcontext(&fibers[state.thread], &scheduler);
}

float half_to_float(unsigned short bits) { return __builtin_bit_cast(_Float16, bits); }
unsigned short float_to_half(float value) { return __builtin_bit_cast(unsigned short, _Float16(value)); }

#define HOOKS(n)                                                                     \
  void __tsan_read##n(void* p) { access(p, n, false, __builtin_return_address(0)); } \
  void __tsan_write##n(void* p) { access(p, n, true, __builtin_return_address(0)); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* p, size_t n) { access(p, n, false, __builtin_return_address(0)); }
void __tsan_write_range(void* p, size_t n) { access(p, n, true, __builtin_return_address(0)); }
void __tsan_init() {}

#define OVERFLOW(name) \
  void __ubsan_handle_##name##_overflow_abort() { fail("overflow of a signed index"); }
OVERFLOW(add) OVERFLOW(sub) OVERFLOW(mul) OVERFLOW(negate) OVERFLOW(divrem)
void __ubsan_handle_shift_out_of_bounds_abort() { fail("overflow in a shift"); }
}

// Scheduling. The lanes of a warp that are least far on run together, so that they meet again.
#include "launch.h"

#include <algorithm>
#include <bit>
#include <climits>

namespace {

u32 lanes_where(const u32* predicate) {
  u32 mask = 0;
  for (u32 l = 0; l < kLanes; ++l) mask |= predicate[l] << l;
  return mask;
}

// The lanes that a shuffle, vote or warp barrier names.
u32 named_lanes(const Warp& w, const Instruction& i) {
  u32 named = 0;
  EACH_LANE(l, w.active) {
    const u32 mask = w.get(i, i.count - 1, l);
    if (!(mask >> l & 1)) throw Fault("a wrong mask: it leaves out a lane that takes part");
    named |= mask;
  }
  return named;
}

// Runs `group` from `pc` until it parts, waits, or reaches `others`, where other lanes stand.
void run_group(Warp& w, u32 group, int pc, int others, int& line) {
  const Instruction* code = w.launch->program->code.data();
  Counts* counts = w.launch->counts;
  for (; pc < others; ++pc) {
    const Instruction& i = code[pc];
    line = i.line;
    w.active = group;
    if (i.guard != kNoRegister) w.active &= lanes_where(w.lanes<u32>(i.guard)) ^ -u32(i.guard_negated);
    if (counts) ++counts->instructions[i.kind];
    if (!w.active) continue;
    if (i.flow == kNext) {
      i.run(w, i);
    } else if (i.flow == kJump && w.active == group) {
      pc = i.mode - 1;
    } else if (i.flow == kGather && !(named_lanes(w, i) & w.live & ~w.active)) {
      i.run(w, i);
    } else {
      if (i.flow == kExit) w.live &= ~w.active, w.gathering = 0;
      if (i.flow == kWaitForBlock) w.at_barrier |= w.active;
      if (i.flow == kGather) w.gathering |= w.active;
      EACH_LANE(l, w.active) w.pc[l] = i.flow == kJump ? i.mode : pc;
      group &= ~w.active, ++pc;
      break;
    }
  }
  EACH_LANE(l, group) w.pc[l] = pc;
}

// Until each lane has left or stands at a barrier.
void run_warp(Warp& w, int& line) {
  while (const u32 ready = w.live & ~w.at_barrier & ~w.gathering) {
    int pc = INT_MAX, others = INT_MAX;
    u32 group = 0;
    EACH_LANE(l, ready) pc = std::min(pc, w.pc[l]);
    EACH_LANE(l, ready | w.gathering) {
      if (w.pc[l] == pc) group |= 1u << l;
      else if (w.pc[l] > pc) others = std::min(others, w.pc[l]);
    }
    w.gathering &= ~group;
    run_group(w, group, pc, others, line);
  }
  if (w.gathering) throw Fault("a wrong mask: it names a lane that never arrives");
}

void run_block(Launch& launch, std::vector<Warp>& warps, u32 threads, int& line) {
  Clock& clock = launch.clock;
  clock.block = clock.now += Clock::kStep;
  std::fill(launch.shared_stamps.begin(), launch.shared_stamps.end(), Stamps{});
  for (u32 n = 0; n < warps.size(); ++n) {
    warps[n].live = kAllLanes >> (kLanes - std::min<u32>(kLanes, threads - n * kLanes));
    warps[n].at_barrier = warps[n].gathering = 0;
    std::fill_n(warps[n].pc, kLanes, 0);
  }
  while (true) {
    clock.phase = clock.now += Clock::kStep;
    u32 waiting = 0;
    for (Warp& w : warps) {
      clock.warp = clock.now += Clock::kStep;
      run_warp(w, line);
      waiting += std::popcount(w.at_barrier);
    }
    if (waiting == 0) return;
    const int barrier = warps[0].pc[0];
    for (Warp& w : warps) {
      EACH_LANE(l, w.at_barrier) waiting -= w.pc[l]++ != barrier;
      w.at_barrier = 0;
    }
    if (waiting != threads) throw Fault("a divergent barrier: not every thread of the block reaches it");
  }
}

template <class Cell> void fill(Warp& w, u32 at, Cell value) { std::fill_n(w.lanes<Cell>(at), kLanes, value); }
constexpr u32 special(int number) { return number * 4 * kLanes; }

int narrowest_store(const Program& program, Space space) {
  u32 bytes = 16;
  for (const Instruction& i : program.code)
    if (i.size && i.run == access_handler(true, i.size) && (i.space == space || i.space == kGeneric))
      bytes = std::min<u32>(bytes, i.size * (i.count - 1));
  return std::countr_zero(bytes);
}

}  // namespace

void Launch::run() {
  static u64 launches = 0;
  static u32 time = 1;
  static std::vector<u8> registers;
  if (time > 1u << 30) clear_stamps(), time = 1;
  number = ++launches, recent = nullptr, clock.launch = clock.now = time + Clock::kStep;
  global_grain = narrowest_store(*program, kGlobal), shared_grain = narrowest_store(*program, kShared);
  shared.resize(program->shared_bytes + dynamic_shared);
  shared_stamps.resize((shared.size() >> shared_grain) + 1);

  const u32 threads = block[0] * block[1] * block[2];
  const size_t each = program->register_bytes + kLanes * program->local_bytes;
  std::vector<Warp> warps((threads + kLanes - 1) / kLanes);
  registers.resize(std::max(registers.size(), warps.size() * each + 64));
  u8* first = registers.data() + -u64(registers.data()) % 64;
  for (u32 n = 0; n < warps.size(); ++n) {
    Warp& w = warps[n];
    w.launch = this, w.registers = first + n * each, w.local = w.registers + program->register_bytes;
    memset(w.registers, 0, each);
    for (const auto& c : program->constants) c.wide ? fill<u64>(w, c.at, c.bits) : fill<u32>(w, c.at, c.bits);
    for (u32 axis = 0, step = 1; axis < 3; step *= block[axis++]) {
      for (u32 l = 0; l < kLanes; ++l) w.lanes<u32>(special(axis))[l] = (n * kLanes + l) / step % block[axis];
      fill(w, special(3 + axis), block[axis]), fill(w, special(9 + axis), grid[axis]);
    }
    for (u32 l = 0; l < kLanes; ++l) w.lanes<u32>(special(12))[l] = l;
    fill(w, special(14), dynamic_shared);
  }

  const i64 blocks = i64(grid[0]) * grid[1] * grid[2];
  int line = 0;
  try {
    for (i64 b = 0; b < blocks; ++b) {
      if (b == end_blocks) b = std::max(b, blocks - end_blocks);
      if (b == blocks) break;
      for (Warp& w : warps)
        for (i64 axis = 0, rest = b; axis < 3; rest /= grid[axis++]) fill<u32>(w, special(6 + axis), rest % grid[axis]);
      run_block(*this, warps, threads, line);
    }
  } catch (const Fault& fault) {
    time = clock.now;
    throw Fault(fault.what() + (", at `" + program->text[line] + "` in " + program->name), fault.code);
  }
  time = clock.now;
}

void synchronise_warp(Warp& w, const Instruction&) { w.launch->clock.now += Clock::kStep; }

// Operands: the result, whether its lane was in range, the value, the lane, the bounds, the mask.
void shuffle(Warp& w, const Instruction& i) {
  u32 values[kLanes], in_range[kLanes];
  EACH_LANE(l, w.active) {
    const int lane = l, b = w.get(i, 3, l) & 31, c = w.get(i, 4, l), segment = c >> 8 & 31;
    const int bound = (lane & segment) | (c & 31 & ~segment);
    const int choices[] = {lane - b, lane + b, lane ^ b, (lane & segment) | (b & ~segment)};
    in_range[l] = i.mode == 0 ? choices[0] >= bound : choices[i.mode] <= bound;
    const int source = in_range[l] ? choices[i.mode] : lane;
    if (!((w.active & w.get(i, 5, l)) >> source & 1)) throw Fault("a wrong mask: a shuffle reads a lane that takes no part");
    values[l] = w.get(i, 2, source);
  }
  w.assign(i.at[0], values), w.assign(i.at[1], in_range);
}

// Operands: the result, the predicate and the mask.
void vote(Warp& w, const Instruction& i) {
  const u32 ayes = lanes_where(w.lanes<u32>(i.at[1]));
  EACH_LANE(l, w.active) {
    const u32 voters = w.active & w.get(i, 2, l), mine = ayes & voters;
    w.set(i, 0, l, i.mode == 0 ? mine == voters : i.mode == 1 ? mine != 0 : mine);
  }
}

// One run of a kernel: blocks one after another, and in a block, each warp up to its next barrier.
#pragma once
#include "memory.h"
#include "warp.h"

// Races are found without ever letting two threads run at once. Every access leaves a stamp: its
// lane plus the clock, which advances whenever a warp starts or synchronises. So a stamp's size
// tells whether anything orders that access before the present one.
struct Clock {
  static constexpr u32 kSeveral = kLanes, kStep = kLanes + 1;
  u32 launch, block, phase, warp, now;  // When each began. A phase lies between two barriers.

  bool other_block(u32 stamp) const { return stamp - launch < block - launch; }
  bool other_warp(u32 stamp) const { return stamp - phase < warp - phase; }
  bool unordered(u32 stamp, u32 mine) const {
    return other_block(stamp) | other_warp(stamp) | (stamp >= now & stamp != mine);
  }
};

struct Counts {
  struct Region { u64 read, written, sectors, narrowest = 32; };  // Bytes, but for the sectors.
  u64 instructions[kKinds] = {};  // Issued by warps.
  u64 shared_words = 0, shared_passes = 0, least_shared_passes = 0;
  std::map<u64, Region> regions;  // By the address of the allocation.
};

struct Launch {
  const Program* program;
  u32 grid[3], block[3], dynamic_shared;
  int device;
  std::vector<u8> parameters;
  i64 end_blocks = -1;       // If not negative, only so many blocks at each end of the grid run.
  Counts* counts = nullptr;  // Filled if given.

  void run();

  // The state while it runs.
  Clock clock;
  u64 number;
  int global_grain, shared_grain;  // log2 of the bytes that one Stamps covers: the narrowest store.
  std::vector<u8> shared;
  std::vector<Stamps> shared_stamps;
  Allocation* recent = nullptr;
};

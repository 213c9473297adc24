// A warp's registers, and what instructions may ask of the launch that it belongs to.
#pragma once
#include "program.h"

struct Launch;

struct Warp {
  Launch* launch;
  u8 *registers, *local;
  u32 active;  // The lanes that run the current instruction.
  u32 live, at_barrier, gathering;
  int pc[kLanes];

  // Values of up to 32 bits, predicates too, take 32 bits a lane.
  template <class Cell> Cell* lanes(u32 at) const { return reinterpret_cast<Cell*>(registers + at); }

  template <class Cell> void assign(u32 at, const Cell* values) {
    Cell* to = lanes<Cell>(at);
    if (active == kAllLanes) return void(memcpy(to, values, kLanes * sizeof(Cell)));
    const u32 mask = active;
    for (u32 l = 0; l < kLanes; ++l) to[l] = mask >> l & 1 ? values[l] : to[l];
  }

  u64 get(const Instruction& i, int operand, int lane) const {
    return i.wide >> operand & 1 ? lanes<u64>(i.at[operand])[lane] : lanes<u32>(i.at[operand])[lane];
  }
  void set(const Instruction& i, int operand, int lane, u64 bits) {
    if (i.wide >> operand & 1) lanes<u64>(i.at[operand])[lane] = bits;
    else lanes<u32>(i.at[operand])[lane] = u32(bits);
  }
};

#define EACH_LANE(l, mask) for (u32 left_ = (mask), l; left_ && (l = __builtin_ctz(left_), 1); left_ &= left_ - 1)

// Memory instructions have the address first, and then their values.
Handler access_handler(bool store, int size);
void atomic_add(Warp&, const Instruction&);

// Instructions in which the lanes of a warp meet.
void shuffle(Warp&, const Instruction&);
void vote(Warp&, const Instruction&);
void multiply_matrices(Warp&, const Instruction&);
void synchronise_warp(Warp&, const Instruction&);

// Entries of the dense matrices, before scaling. See docs/matrices.md.
#pragma once
#include "common.cuh"

enum Distribution { kGaussian, kRademacher, kAchlioptas };

INLINE double entry(int distribution, u64 key, u64 column, u64 row) {
  const u64 bits = mix(mix(key, column), row);
  if (distribution == kRademacher) return bits >> 63 ? -1 : 1;
  if (distribution == kAchlioptas) {
    const u32 sixth = __umulhi(u32(bits >> 32), 6);
    return (sixth == 0) - (sixth == 1);
  }
  const double u = (u32(bits >> 32) + 0.5) / 4294967296.0, v = (u32(bits) + 0.5) / 4294967296.0;
  return sqrt(-2 * log(u)) * sinpi(v - 0.5);
}

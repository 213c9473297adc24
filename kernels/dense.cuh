// Entries of the dense matrices, before scaling. See docs/matrices.md.
#pragma once
#include "common.cuh"

enum Distribution { kGaussian, kRademacher, kAchlioptas };

INLINE double gaussian(u64 bits, double) {
  const double u = (u32(bits >> 32) + 0.5) / 4294967296.0, v = (u32(bits) + 0.5) / 4294967296.0;
  return sqrt(-2 * log(u)) * sinpi(v - 0.5);
}

// With no float64, which many GPUs run at a 64th of the rate. Each half of the bits becomes a float
// only as its distance from the point where the result is 0, so no digits cancel.
INLINE float gaussian(u64 bits, float) {
  const u32 high = bits >> 32;
  const float logarithm = high >> 31 ? log1pf((~high + 0.5f) * -0x1p-32f) : logf((high + 0.5f) * 0x1p-32f);
  return sqrtf(-2 * logarithm) * sinpif((int(u32(bits) ^ 0x80000000u) + 0.5f) * 0x1p-32f);
}

template <class T> INLINE T entry(int distribution, u64 key, u64 column, u64 row) {
  const u64 bits = mix(mix(key, column), row);
  if (distribution == kRademacher) return bits >> 63 ? -1 : 1;
  if (distribution == kAchlioptas) {
    const u32 sixth = __umulhi(u32(bits >> 32), 6);
    return (sixth == 0) - (sixth == 1);
  }
  return gaussian(bits, T());
}

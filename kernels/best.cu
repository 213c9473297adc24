// The ranks of the `count` least scores in each segment of each row: see `ranks` in codes.py.
// A warp owns a segment, and a lane holds kHeld of its scores.
#include "common.cuh"

// Given: kHeld.
struct Arguments { i64 width; i64 segments; int count; };

KERNEL(kThreads) best(Batch<float, u64> batch, Arguments a) {
  const i64 warp = (i64(blockIdx.x) * kThreads + threadIdx.x) / 32, row = warp / a.segments, segment = warp % a.segments;
  if (row >= batch.rows) return;
  u64 keys[kHeld];
#pragma unroll
  for (int i = 0; i < kHeld; ++i) {
    const i64 column = (segment * kHeld + i) * 32 + threadIdx.x % 32;
    const float score = column < a.width ? batch.x[row * batch.x_stride + column] + 0.f : 0;
    const u32 bits = __float_as_uint(score);
    keys[i] = column < a.width ? u64(score != score ? ~0u : score < 0 ? ~bits : bits | 1u << 31) << 32 | column : ~0ull;
  }
  u64 floor = 0;  // Keys are distinct, so the next is the least that is not below this.
  for (int n = 0; n < a.count; ++n) {
    u64 next = ~0ull;
#pragma unroll
    for (int i = 0; i < kHeld; ++i) next = keys[i] >= floor ? least(next, keys[i]) : next;
#pragma unroll
    for (int step = 16; step; step /= 2) next = least(next, __shfl_xor_sync(~0u, next, step));
    if (threadIdx.x % 32 == 0) batch.y[row * batch.y_stride + segment * a.count + n] = next;
    floor = next + (next != ~0ull);
  }
}

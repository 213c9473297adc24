// One step of a round of the rotation, on rows too wide for shared memory: it mixes `blocks` blocks
// of 256 columns from `first`, deals them, or both. Half a warp owns a block, and a thread one
// column of each of its groups. The inverse undoes the same step.
#include "common.cuh"

// Given: T, kInverse. `starts` has the column at which each pile starts, or is null for no deal.
struct Arguments { i64 width; i64 first; i64 blocks; int mixes; u64 key; const u64* starts; };

KERNEL(kThreads) rotation_wide(Batch<T> batch, Arguments a) {
  const i64 item = (i64(blockIdx.x) * kThreads + threadIdx.x) / 16, row = item / a.blocks, block = item % a.blocks;
  const int lane = threadIdx.x % 16;
  const auto column = [&](int t) { return a.first + block * 256 + 16 * t + lane; };
  const auto dealt = [&](int t) {
    return a.starts && column(t) < a.width / 16 * 16 ? i64(a.starts[t]) + column(t) / 256 * 16 + lane : column(t);
  };
  const auto flip_signs = [&](T* v) {
#pragma unroll
    for (int t = 0; t < 16; ++t) v[t] = flip(v[t], u32(mix(a.key, block * 4 + t / 4) >> (t % 4 * 16 + lane)) << 31) / 16;
  };

  T v[16];
#pragma unroll
  for (int t = 0; t < 16; ++t)
    v[t] = row < batch.rows && column(t) < a.width ? batch.x[row * batch.x_stride + (kInverse ? dealt(t) : column(t))] : 0;
  if (a.mixes) {
    if (!kInverse) flip_signs(v);
#pragma unroll
    for (int step = 1; step < 16; step *= 2) {
#pragma unroll
      for (int t = 0; t < 16; ++t) v[t] = __shfl_xor_sync(~0u, v[t], step) + (lane & step ? -v[t] : v[t]);
#pragma unroll
      for (int t = 0; t < 16; ++t) {
        if (t & step) continue;
        const T low = v[t], high = v[t + step];
        v[t] = low + high, v[t + step] = low - high;
      }
    }
    if (kInverse) flip_signs(v);
  }
#pragma unroll
  for (int t = 0; t < 16; ++t)
    if (row < batch.rows && column(t) < a.width) batch.y[row * batch.y_stride + (kInverse ? column(t) : dealt(t))] = v[t];
}

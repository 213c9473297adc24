// Adds CSR rows into zeroed dense rows. A warp owns a row, and takes 32 of its entries at a time.
#include "common.cuh"

// Given: X, Index.
struct Arguments {};

KERNEL(kThreads) densify(Batch<X> batch, Arguments) {
  const Index *indices = static_cast<const Index*>(batch.indices), *indptr = static_cast<const Index*>(batch.indptr);
  const i64 row = (i64(blockIdx.x) * kThreads + threadIdx.x) / 32;
  const int lane = threadIdx.x % 32;
  if (row >= batch.rows) return;
  for (i64 first = indptr[row], end = indptr[row + 1]; first < end; first += 32) {
    const i64 t = first + lane;
    // Rising indices cannot repeat. Others are added one by one, so there are no atomics.
    const bool rising = __all_sync(~0u, t >= end || lane == 0 || indices[t - 1] < indices[t]);
    for (int turn = 0; turn < (rising ? 1 : 32); ++turn) {
      if (t < end && (rising || turn == lane)) {
        X* to = batch.y + row * batch.y_stride + indices[t];
        *to = narrow<X>(widen(*to) + widen(batch.x[t]));
      }
      __syncwarp();
    }
  }
}

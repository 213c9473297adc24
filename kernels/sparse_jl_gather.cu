// y = scale * S x, or the adjoint, from lists of each output's entries. It gives the bits of
// sparse_jl.cu and sparse_jl_adjoint.cu, with a third of their passes through shared memory.
//
// A block owns kRows rows, and stages kChunk columns at a time, each as 128 bytes. A team of 8
// threads reads such a column in one pass, and keeps kOwn outputs in registers.
#include "common.cuh"

// Given: X, kChunk, kBlock.
// `starts` has shape (windows, chunks, kOwn, teams), and one more. An entry has its sign in the top
// bit, and below that its column's offset in bytes. Lists are padded to pairs with a column of zeros.
struct Arguments { int takes; int gives; Scale scale; const u32* starts; const u32* entries; };

typedef Sum<X> Acc;
constexpr int N = kPack<X>, W = kPack<Acc>, kRows = 8 * W, kOwn = 16, kTeams = kBlock / 8;

INLINE Acc* column(int number) { return reinterpret_cast<Acc*>(shared_memory) + number * kRows + threadIdx.x % 8 * W; }

// This thread's W rows, of which `height` exist.
INLINE void stage(const X* x, i64 stride, int height, int width, bool whole) {
  for (int first = threadIdx.x / 8 * N; first < width; first += kTeams * N) {
    Loaded<X, N> packs[W];
#pragma unroll
    for (int r = 0; r < W; ++r) packs[r] = load_some<N>(x + r * stride + first, r < height ? width - first : 0, whole);
#pragma unroll
    for (int j = 0; j < N; ++j) {
      Pack<Acc, W> values;
#pragma unroll
      for (int r = 0; r < W; ++r) values.at[r] = packs[r][j];
      store(column(first + j), values);
    }
  }
}

KERNEL(kBlock) sparse_jl_gather(Batch<X> batch, Arguments a) {
  const i64 top = i64(blockIdx.x) * kRows + threadIdx.x % 8 * W;
  const int height = int(least<i64>(batch.rows - top, W)), team = threadIdx.x / 8;
  const bool whole_in = packed(batch.x, batch.x_stride, a.takes), whole_out = packed(batch.y, batch.y_stride, a.gives);
  const u32* starts = a.starts + team;
  if (team == 0) store(column(kChunk), Pack<Acc, W>{});

  for (int window = 0; window < a.gives; window += kTeams * kOwn) {
    Acc sums[W][kOwn] = {};
    for (int first = 0; first < a.takes; first += kChunk) {
      if (window == 0 || a.takes > kChunk) {
        __syncthreads();
        const X* x = batch.x + top * batch.x_stride + first;
        const int width = least(kChunk, a.takes - first);
        if (whole_in) stage(x, batch.x_stride, height, width, true); else stage(x, batch.x_stride, height, width, false);
        __syncthreads();
      }
#pragma unroll
      for (int own = 0; own < kOwn; ++own, starts += kTeams) {
#pragma unroll 1
        for (u32 t = starts[0], end = starts[1]; t < end; t += 2) {
          const Pack<u32, 2> pair = load<2>(a.entries + t);
#pragma unroll
          for (int n = 0; n < 2; ++n) {
            const char* place = reinterpret_cast<const char*>(column(0)) + (pair.at[n] & 0x7FFFFFFF);
            const Pack<Acc, W> values = load<W>(reinterpret_cast<const Acc*>(place));
            const Acc sign = flip(Acc(1), pair.at[n]);
#pragma unroll
            for (int r = 0; r < W; ++r) sums[r][own] += sign * values.at[r];
          }
        }
      }
    }
    // Neighbouring teams own neighbouring packs.
#pragma unroll
    for (int own = 0; own < kOwn; own += N) {
      const int i = window + own * kTeams + team * N;
#pragma unroll
      for (int r = 0; r < W; ++r)
        store_some<N>(batch.y + (top + r) * batch.y_stride + i, sums[r] + own, a.scale.of<X>(), r < height ? a.gives - i : 0, whole_out);
    }
  }
}

// y = scale * S x for dense rows. A CUDA block owns a window of 2^row_bits rows, over one segment
// of `span` columns. It stages kColumns columns at a time and hashes them once for all its rows.
// A warp's lanes are rows, so they add to the same output and meet no bank conflict.
#include "sparse_jl.cuh"

// Given: X, Y, kColumns. If a row has several segments, y is their terms: (rows, segments, out_dim).
struct Arguments {
  i64 width; int out_dim; Scale scale; const u64* table; int nnz;
  int row_bits; int window_size; int most_blocks; int segments; i64 span;
};

KERNEL(kThreads) sparse_jl(Batch<X, Y> batch, Arguments a) {
  const X* x = batch.x;
  const i64 x_stride = batch.x_stride, width = a.width, span = a.span;
  const int out_dim = a.out_dim, row_bits = a.row_bits, window_size = a.window_size, segments = a.segments;
  typedef Sum<X> Acc;
  constexpr int N = kPack<X>, W = kPack<Acc>, kPitch = kColumns + W;
  const int windows = (out_dim + window_size - 1) / window_size, group = 1 << row_bits;
  const int segment = blockIdx.x / windows % segments;
  const i64 first_row = i64(blockIdx.x / windows / segments) << row_bits;
  const int height = int(least<i64>(batch.rows - first_row, group));

  Acc* staged = reinterpret_cast<Acc*>(shared_memory);
  u32* entries = reinterpret_cast<u32*>(staged + group * kPitch);
  Acc* sums = reinterpret_cast<Acc*>(entries + a.most_blocks * kColumns);
  Window<Acc> window(sums, blockIdx.x % windows, window_size, out_dim, a.nnz, group);

  const bool whole = packed(x, x_stride, width);
  const i64 end = least(width, (segment + 1) * span);
  for (i64 column = segment * span; column < end; column += kColumns) {
    for (int item = threadIdx.x; item < height * (kColumns / N); item += kThreads) {
      const int row = item / (kColumns / N), at = item % (kColumns / N) * N;
      const X* from = x + (first_row + row) * x_stride + column + at;
      const auto pack = load_some<N>(from, int(least<i64>(end - column, kColumns)) - at, whole);
#pragma unroll
      for (int j = 0; j < N; j += W) {
        Pack<Acc, W> wide;
#pragma unroll
        for (int n = 0; n < W; ++n) wide.at[n] = pack[j + n];
        store(staged + row * kPitch + at + j, wide);
      }
    }
    for (int item = threadIdx.x; item < window.blocks * kColumns; item += kThreads)
      entries[item] = Block(a.table, window.first_block + item / kColumns).entry(column + item % kColumns);
    __syncthreads();

    const int row = threadIdx.x & (group - 1);
    for (int s = threadIdx.x >> row_bits; s < window.blocks && row < height; s += kThreads >> row_bits) {
#pragma unroll 4
      for (int at = 0; at < kColumns; at += W) {
        const Pack<Acc, W> values = load<W>(staged + row * kPitch + at);
        const Pack<u32, W> entry = load<W>(entries + s * kColumns + at);
#pragma unroll
        for (int n = 0; n < W; ++n) window.add(row, entry.at[n], values.at[n]);
      }
    }
    __syncthreads();
  }

  window.write(batch.y + first_row * batch.y_stride + i64(segment) * out_dim, batch.y_stride, height,
               out_dim, a.scale.of<X>());
}

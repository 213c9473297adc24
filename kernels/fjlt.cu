// y = scale * P H D x: FJLT and SRHT in one pass. Padding is never stored.
//
// A tile holds several short rows, or one block of 2^kBits columns of a wide row. Point
// (high, low) of a wide row's transform is the sum over blocks b of (-1)^popcount(high & b) times
// point `low` of the block's own transform. A CUDA block walks one segment of `span` blocks; if
// the row has several, each writes its sums as terms, for `sum_segments` to add in order.
//
// `lows` and `highs` have shape (nnz, padded). A low is given as its place in the tile, with the
// sample's sign in the top bit.
#include "butterflies.cuh"

// Given: X, kTileBits, kValueBits, kBits, kToTerms. With kToTerms, y points at the terms.
struct Arguments {
  i64 width; int out_dim; u64 key; Scale scale;
  const u32* lows; const u32* highs; int nnz; int padded;
  int segments; int span; int sums_in_shared;
};

// The second bound allows 64 registers where ptxas would otherwise spill to fit more blocks.
KERNEL(1 << (kTileBits - kValueBits), sizeof(X) == 2 && kBits == 12 ? 8 : 0)
fjlt(Batch<X> batch, Arguments a) {
  const i64 x_stride = batch.x_stride, width = a.width;
  const int out_dim = a.out_dim, padded = a.padded, segments = a.segments, span = a.span;
  typedef Sum<X> Acc;
  constexpr int N = kPack<X>, W = kPack<Acc>, kColumns = 1 << kBits;
  typedef Tile<Acc, N, kTileBits, kValueBits, 0, kBits> T;
  typedef T::In In;

  const i64 first_row = i64(blockIdx.x / segments) << (kTileBits - kBits);
  const int height = int(least<i64>(batch.rows - first_row, T::kSize / kColumns));
  constexpr bool kWide = kBits == kTileBits;  // Rows that share a tile are one block each.
  const u32 first = kWide ? blockIdx.x % segments * span : 0;
  const u32 last = kWide ? u32(least<i64>(first + span - 1, (width - 1) >> kBits)) : 0;
  const bool whole_in = packed(batch.x, x_stride, width), whole_out = packed(batch.y, batch.y_stride, out_dim);
  Acc* terms = reinterpret_cast<Acc*>(batch.y) + i64(blockIdx.x) * padded;
  Acc* sums = !kToTerms || a.sums_in_shared ? T::end() : terms;

  for (u32 block = first; block <= last; ++block) {
    const i64 column = i64(block) << kBits;
    const int valid = int(least<i64>(width - column, kColumns));
    Loaded<X, N> packs[T::kValues / N];
    // The choice stands outside the loop, so that all of a thread's loads are in flight at once.
    const auto load_all = [&](bool whole) {
      T::for_packs<In>(batch.x + first_row * x_stride + column, x_stride, height, valid,
          [&](int r, const X* from, int count) { packs[r / N] = load_some<N>(from, count, whole); });
    };
    if (whole_in) load_all(true); else load_all(false);

    T tile;
    T::hash_signs(a.key, column);
    __syncthreads();  // It also ends the sampling of the block before.
    tile.signed_transform(packs);

    // A thread owns a pack of outputs, the same in every block, so the order of sums is fixed.
    const int count = (out_dim + N - 1) / N;
    for (int item = threadIdx.x; item < height * count; item += T::kBlock) {
      const int row = kWide ? 0 : item / count, i = (item - row * count) * N;
      const Acc* points = T::shared() + T::place(row << kBits);
      Acc total[N];
#pragma unroll
      for (int j = 0; j < N; j += W) {
        Pack<Acc, W> sum = {};
        if (block != first) sum = load<W>(sums + i + j);
#pragma unroll 2
        for (i64 t = i + j; t < i64(a.nnz) * padded; t += padded) {
          const Pack<u32, W> low = load<W>(a.lows + t);
          Pack<u32, W> high = {};
          if (block != 0) high = load<W>(a.highs + t);
#pragma unroll
          for (int n = 0; n < W; ++n) {
            const u32 sign = low.at[n] ^ u32(__popc(high.at[n] & block)) << 31;
            sum.at[n] += flip(points[low.at[n] & 0x7FFFFFFF], sign);
          }
        }
        if (block != last) store(sums + i + j, sum);
        else if (kToTerms) store(terms + i + j, sum);
#pragma unroll
        for (int n = 0; n < W; ++n) total[j + n] = sum.at[n];
      }
      if (block == last && !kToTerms)
        store_some<N>(batch.y + (first_row + row) * batch.y_stride + i, total, a.scale.of<X>(), out_dim - i, whole_out);
    }
  }
}

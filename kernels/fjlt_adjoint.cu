// x = scale * D H P^T y. A CUDA block owns several short rows, or one block of a wide row.
//
// In a wide row several samples may share a place. So they are sorted by `lows`, and the thread that
// has the first of them sums them all. The top bit of an entry of `outputs` is the sample's sign.
// With kDistinct a row is one block, and `lows` is as in fjlt.cu.
#include "butterflies.cuh"

// Given: X, kTileBits, kValueBits, kBits, kDistinct.
struct Arguments {
  i64 width; int out_dim; u64 key; Scale scale;
  const u32* lows; const u32* highs; const u32* outputs; i64 samples;
};

KERNEL(1 << (kTileBits - kValueBits)) fjlt_adjoint(Batch<X> batch, Arguments a) {
  const X* y = batch.x;
  X* x = batch.y;
  const i64 y_stride = batch.x_stride, x_stride = batch.y_stride, width = a.width, samples = a.samples;
  const u32* lows = a.lows;
  typedef Sum<X> Acc;
  constexpr int N = kPack<X>, kColumns = 1 << kBits;
  typedef Tile<Acc, N, kTileBits, kValueBits, 0, kBits> T;
  typedef T::Out Out;

  const u32 blocks = kDistinct ? 1 : u32((width + kColumns - 1) >> kBits), block = blockIdx.x % blocks;
  const i64 first_row = i64(blockIdx.x / blocks) << (kTileBits - kBits), column = i64(block) << kBits;
  const int height = int(least<i64>(batch.rows - first_row, T::kSize / kColumns));

  T tile = {};
  tile.write<T::In>();
  T::hash_signs(a.key, column);
  __syncthreads();

  const int packs = (a.out_dim + N - 1) / N, padded = (a.out_dim + 7) / 8 * 8;
  const bool whole_in = packed(y, y_stride, a.out_dim);
  for (int item = threadIdx.x; kDistinct && item < height * packs; item += T::kBlock) {
    const int row = kBits == kTileBits ? 0 : item / packs, i = (item - row * packs) * N;
    const Loaded<X, N> values = load_some<N>(y + (first_row + row) * y_stride + i, a.out_dim - i, whole_in);
    Acc* points = T::shared() + T::place(row << kBits);
    for (int t = i; t < int(samples); t += padded) {
      const Pack<u32, N> low = load<N>(lows + t);
#pragma unroll
      for (int j = 0; j < N; ++j)
        if (i + j < a.out_dim) points[low.at[j] & 0x7FFFFFFF] = flip(values[j], low.at[j]);
    }
  }
  for (i64 first = threadIdx.x; !kDistinct && first < samples; first += T::kBlock) {
    const u32 low = lows[first];
    if (first > 0 && lows[first - 1] == low) continue;
    for (i64 t = first; t < samples && lows[t] == low; ++t) {
      const u32 output = a.outputs[t], sign = output ^ u32(__popc(a.highs[t] & block)) << 31;
      for (int row = 0; row < height; ++row) {
        const Acc value = widen(y[(first_row + row) * y_stride + (output & 0x7FFFFFFF)]);
        T::shared()[T::place(row << kBits | low)] += flip(value, sign);
      }
    }
  }
  __syncthreads();

  tile.read<T::In>();
  tile.transform<false>();
  tile.flip_signs<Out>();

  const int valid = int(least<i64>(width - column, kColumns));
  const auto store_all = [&](bool whole) {
    T::for_packs<Out>(x + first_row * x_stride + column, x_stride, height, valid,
        [&](int r, X* to, int count) { store_some<N>(to, tile.values + r, a.scale.of<X>(), count, whole); });
  };
  if (packed(x, x_stride, width)) store_all(true); else store_all(false);
}

// y = scale * H (D x) on contiguous, aligned rows; y may be x. A block owns a tile.
//
// With kFirst = 0 a tile is adjacent elements: several short rows, a row, or part of a wide one.
// Wide rows get further passes, in which a tile is runs of 2^kFirst elements, 2^stride_bits apart.
#include "butterflies.cuh"

// Given: X, Y, kTileBits, kValueBits, kFirst, kLast, kSigned.
struct Arguments { i64 width; int stride_bits; u64 key; Scale scale; };

KERNEL(1 << (kTileBits - kValueBits)) fwht(Batch<X, Y> batch, Arguments a) {
  constexpr int N = kPack<X> < kPack<Y> ? kPack<X> : kPack<Y>;
  typedef Tile<Sum<X>, N, kTileBits, kValueBits, kFirst, kLast> T;
  typedef T::In In;
  typedef Either<T::kExchanges, T::Out, In>::type Out;

  const int gap = kFirst ? a.stride_bits - kFirst : 0;
  const i64 block = blockIdx.x;
  const i64 origin = (block >> gap << (gap + kTileBits)) + ((block & ((1ll << gap) - 1)) << kFirst);
  const auto offset = [=](int i) { return (i & ((1 << kFirst) - 1)) + (i64(i >> kFirst) << (kFirst + gap)); };
  // Only a tile of several rows can be cut short, and only rows shorter than a pack can cut one.
  const int valid = kLast < kTileBits ? int(least<i64>(batch.rows * a.width - origin, T::kSize)) : 0;
  const auto left = [=](int i) { return kLast < kTileBits ? valid - i : N; };
  const bool whole = (1 << kLast) >= N || valid % N == 0;

  Loaded<X, N> packs[T::kValues / N];
  const X* x = batch.x + origin + offset(In::of_thread());
#pragma unroll
  for (int r = 0; r < T::kValues; r += N) {
    const int i = In::of_register(r);
    packs[r / N] = load_some<N>(x + offset(i), left(In::of_thread() + i), whole);
  }

  T tile;
  tile.unpack(packs);
  if constexpr (kSigned) {
    T::hash_signs(a.key, origin & (a.width - 1));
    __syncthreads();
    tile.flip_signs<In>();
  }
  tile.transform<false>();

  Y* y = batch.y + origin + offset(Out::of_thread());
#pragma unroll
  for (int r = 0; r < T::kValues; r += N) {
    const int i = Out::of_register(r);
    store_some<N>(y + offset(i), tile.values + r, a.scale.of<X>(), left(Out::of_thread() + i), whole);
  }
}

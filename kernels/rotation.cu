// The rotation of rows that fit in shared memory, or its inverse; y may be x. With kBits, y gets
// codes, and the rotated rows never leave the block.
//
// H of a block is H within each group times H across the groups. For the first a thread holds a
// group, which it also deals; for the second, one column of each group.
#include "codes.cuh"

// Given: X, Y, kWidth, kGroup, kPiles, kRounds, kRows, kBlock, kInverse, kBits.
// `table` has a line for each round and one more. In a line, entry i has group i's signs in its low
// half, and in its high half the group that the round before dealt to i. Then come the signs of the
// block that covers a ragged end.
struct Arguments { int out_dim; const u32* table; Scale factor; Scale scale; float step; const float* centre; };

typedef Sum<X> Acc;
constexpr int N = kPack<X>, W = kGroup > 1 ? kPack<Acc> : 1;
constexpr int kMixed = kGroup * kPiles, kBlocks = kWidth / kMixed, kGroups = kWidth / kGroup;
constexpr int kEnd = kWidth - kMixed, kLine = kGroups + kPiles;

// The padding keeps both ways of holding a block free of bank conflicts.
INLINE constexpr int place(int i) { return i + 4 * (i >> 4) + 16 * (i >> 8); }
constexpr int kRounded = (kWidth + 15) / 16 * 16, kPitch = kRounded + kRounded / 4 + kRounded / 256 * 16;

INLINE Acc* tile(int row) { return reinterpret_cast<Acc*>(shared_memory) + row * kPitch; }

template <int n> INLINE void hadamard(Acc (&v)[n]) {
#pragma unroll
  for (int step = 1; step < n; step *= 2) {
#pragma unroll
    for (int i = 0; i < n; ++i) {
      if (i & step) continue;
      const Acc a = v[i], b = v[i + step];
      v[i] = a + b, v[i + step] = a - b;
    }
  }
}

// n values that lie within one group.
template <int n> INLINE void read(Acc* to, const Acc* from) {
#pragma unroll
  for (int j = 0; j < n; j += W) {
    const Pack<Acc, W> pack = load<W>(from + j);
#pragma unroll
    for (int i = 0; i < W; ++i) to[j + i] = pack.at[i];
  }
}
template <int n> INLINE void write(Acc* to, const Acc* from) {
#pragma unroll
  for (int j = 0; j < n; j += W) {
    Pack<Acc, W> pack;
#pragma unroll
    for (int i = 0; i < W; ++i) pack.at[i] = from[j + i];
    store(to + j, pack);
  }
}

INLINE void signed_hadamard(Acc (&v)[kGroup], u32 signs, Acc factor) {
  if (kInverse) hadamard(v);
#pragma unroll
  for (int j = 0; j < kGroup; ++j) v[j] *= signs >> j & 1 ? -factor : factor;
  if (!kInverse) hadamard(v);
}

INLINE void within_groups(const u32* line, Acc factor, int height) {
  const int row = threadIdx.x / kGroups, group = threadIdx.x % kGroups;
  const u32 entry = line[group];
  const int own = place(group * kGroup), other = place((entry >> 16) * kGroup);
  Acc v[kGroup] = {};
  if (row < height) read<kGroup>(v, tile(row) + (kInverse ? own : other));
  if (kEnd % kMixed == 0 || group < kBlocks * kPiles) signed_hadamard(v, entry, factor);
  __syncthreads();
  if (row < height) write<kGroup>(tile(row) + (kInverse ? other : own), v);
  __syncthreads();
}

template <int = 0> INLINE void within_end(const u32* line, Acc factor, int height) {
  const int row = threadIdx.x / kPiles, first = kEnd + threadIdx.x % kPiles * kGroup;
  if (row < height) {
    Acc v[kGroup];
#pragma unroll
    for (int j = 0; j < kGroup; ++j) v[j] = tile(row)[place(first + j)];
    signed_hadamard(v, line[kGroups + threadIdx.x % kPiles], factor);
#pragma unroll
    for (int j = 0; j < kGroup; ++j) tile(row)[place(first + j)] = v[j];
  }
  __syncthreads();
}

template <int kFirst, int kCount> INLINE void across_groups(int height) {
  for (int item = threadIdx.x; item < height * kCount * kGroup; item += kBlock) {
    Acc* row = tile(item / (kCount * kGroup));
    const int first = kFirst + item / kGroup % kCount * kMixed + item % kGroup;
    // In a whole block the places add up, so each is an immediate.
    const auto at = [=](int t) { return kFirst ? place(first + t * kGroup) : place(first) + place(t * kGroup); };
    Acc v[kPiles];
#pragma unroll
    for (int t = 0; t < kPiles; ++t) v[t] = row[at(t)];
    hadamard(v);
#pragma unroll
    for (int t = 0; t < kPiles; ++t) row[at(t)] = v[t];
  }
  __syncthreads();
}

// Moves n columns from `first` between registers and the tile. With kDealt they are columns of the
// result, which the tile holds as they were before the last deal.
template <bool kToTile, bool kDealt, int n> INLINE void move(Acc* row, int first, Acc* values, const u32* table) {
  constexpr int kRun = kGroup > 1 ? n : 1;
#pragma unroll
  for (int j = 0; j < n; j += kRun) {
    int column = first + j;
    if (kDealt && column < kGroups * kGroup)
      column = (table[kRounds * kLine + column / kGroup] >> 16) * kGroup + column % kGroup;
    if (kToTile) write<kRun>(row + place(column), values + j);
    else read<kRun>(values + j, row + place(column));
  }
}

template <class Out> INLINE void finish(const Batch<X, Out>& batch, const Arguments& a, i64 top, int height) {
  const int gives = kInverse ? kWidth : a.out_dim, packs = (gives + N - 1) / N;
  const bool whole = packed(batch.y, batch.y_stride, gives);
  constexpr int kPacks = (kWidth + N - 1) / N;
#pragma unroll
  for (int first = 0; first < kRows * kPacks; first += kBlock) {
    const int row = (first + threadIdx.x) / kPacks, pack = (first + threadIdx.x) % kPacks;
    if (row >= height || pack >= packs) continue;
    Acc v[N];
    move<false, !kInverse, N>(tile(row), pack * N, v, a.table);
    store_some<N>(batch.y + (top + row) * batch.y_stride + pack * N, v, a.scale.of<X>(), gives - pack * N, whole);
  }
}

template <int = 0> INLINE void finish(const Batch<X, unsigned char>& batch, const Arguments& a, i64 top, int height) {
  for (int row = threadIdx.x / 32; row < height; row += kBlock / 32) {
    float squares = 0, original = 0;
    const auto residual = [&](int i, float* squares_of_x = nullptr) {
      Acc v[8];
      Pack<float, 8> r = {};
      move<false, true, 8>(tile(row), i, v, a.table);
      if (i < a.out_dim) r = load<8>(a.centre + i);
#pragma unroll
      for (int j = 0; j < 8; ++j) {
        if (squares_of_x) *squares_of_x += v[j] * v[j];  // A rotation keeps the norm.
        r.at[j] = i + j < a.out_dim ? a.scale.narrow * v[j] - r.at[j] : 0;
      }
      return r;
    };
    for (int i = threadIdx.x % 32 * 8; i < kWidth; i += 32 * 8) {
      const Pack<float, 8> r = residual(i, &original);
#pragma unroll
      for (int j = 0; j < 8; ++j) squares += r.at[j] * r.at[j];
    }
    write_code<kBits ? kBits : 1>(batch.y + (top + row) * batch.y_stride, a.out_dim, a.step, warp_sum(squares),
                                  warp_sum(original), residual);
  }
}

KERNEL(kBlock) rotation(Batch<X, Y> batch, Arguments a) {
  const i64 top = i64(blockIdx.x) * kRows;
  const int height = int(least<i64>(batch.rows - top, kRows)), takes = kInverse ? a.out_dim : kWidth;
  constexpr int kPacks = kRounded / N, kTurns = (kRows * kPacks + kBlock - 1) / kBlock;

  Loaded<X, N> packs[kTurns];
  const auto load_all = [&](bool whole) {
#pragma unroll
    for (int turn = 0; turn < kTurns; ++turn) {
      const int item = turn * kBlock + threadIdx.x, row = item / kPacks, first = item % kPacks * N;
      packs[turn] = load_some<N>(batch.x + (top + row) * batch.x_stride + first, row < height ? takes - first : 0, whole);
    }
  };
  if (packed(batch.x, batch.x_stride, takes)) load_all(true); else load_all(false);
#pragma unroll
  for (int turn = 0; turn < kTurns; ++turn) {
    const int item = turn * kBlock + threadIdx.x;
    Acc v[N];
#pragma unroll
    for (int j = 0; j < N; ++j) v[j] = packs[turn][j];
    if (item / kPacks < height) move<true, kInverse, N>(tile(item / kPacks), item % kPacks * N, v, a.table);
  }
  __syncthreads();

  const Acc factor = a.factor.of<X>();
#pragma unroll 1
  for (int turn = 0; turn < kRounds; ++turn) {
    const u32* line = a.table + (kInverse ? kRounds - 1 - turn : turn) * kLine;
    if (!kInverse) within_groups(line, factor, height), across_groups<0, kBlocks>(height);
    if (kEnd % kMixed && !kInverse) within_end(line, factor, height), across_groups<kEnd, 1>(height);
    if (kEnd % kMixed && kInverse) across_groups<kEnd, 1>(height), within_end(line, factor, height);
    if (kInverse) across_groups<0, kBlocks>(height), within_groups(line, factor, height);
  }
  finish(batch, a, top, height);
}

// The rotation of rows that fit in shared memory, or its inverse; y may be x. With kBits, y gets
// codes, and the rotated rows never leave the block.
//
// H of a block is H within each group times H across the groups. For the first a thread holds a
// group; for the second, one column of each group. Groups are never moved: a deal only changes
// which of them make up a block.
#include "codes.cuh"

// Given: X, Y, kWidth, kOutDim, kGroup, kPiles, kRounds, kRows, kBlock, kInverse, kBits.
// `table` has a line for each round and one more. A line has the byte at which each group then lies,
// the signs of the groups in the order in which they lie, and those of the block that covers a ragged end.
struct Arguments { const u32* table; Scale factor; Scale scale; float step; const float* centre; };

typedef Sum<X> Acc;
constexpr int N = kPack<X>, W = kGroup > 1 ? kPack<Acc> : 1;
constexpr int kMixed = kGroup * kPiles, kBlocks = kWidth / kMixed, kGroups = kWidth / kGroup;
constexpr int kEnd = kWidth - kMixed, kRounded = (kWidth + 15) / 16 * 16;
constexpr int kPlaces = (kRounded / kGroup + 3) / 4 * 4, kLine = 2 * kPlaces + 16;
constexpr u32 kIdle = ~0u;  // In place of the signs of a group that lies beyond the whole blocks.

// Against bank conflicts, 4 values lie between groups, and rows are half of the banks apart. Then
// threads that take 16 columns of two rows may take them from any group.
constexpr int kSpacing = kGroup > 1 ? kGroup + 4 : 1, kPitch = (kRounded / kGroup * kSpacing + 15) / 32 * 32 + 16;
constexpr int kPair = kRows % 2 ? 1 : 2;

INLINE Acc* tile(int row) { return reinterpret_cast<Acc*>(shared_memory) + row * kPitch; }
INLINE Acc* bytes_on(Acc* p, u32 bytes) { return reinterpret_cast<Acc*>(reinterpret_cast<char*>(p) + bytes); }
INLINE Acc* place(Acc* row, const u32* line, u32 column) { return bytes_on(row + column % kGroup, line[column / kGroup]); }

// This thread's item among those from `first`. A row has kCount, in runs of kRun that alternate
// between two rows.
template <int kRun, int kCount> struct Item {
  int row, number;
  INLINE Item(u32 first) {
    constexpr u32 kBoth = kPair * kRun, kRuns = kCount / kRun;
    const u32 run = first / kBoth + threadIdx.x / kBoth;
    const u32 pair = (kRuns % (kBlock / kBoth) ? run : first / kBoth) / kRuns;  // A constant, if it can be.
    row = pair * kPair + threadIdx.x / kRun % kPair;
    number = (run - pair * kRuns) * kRun + threadIdx.x % kRun;
  }
};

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
    store_shared(to + j, pack);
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
  const u32 signs = line[kPlaces + group];
  if (row < height && (kEnd % kMixed == 0 || signs != kIdle)) {
    Acc v[kGroup];
    read<kGroup>(v, tile(row) + group * kSpacing);
    signed_hadamard(v, signs, factor);
    write<kGroup>(tile(row) + group * kSpacing, v);
  }
  __syncthreads();
}

template <int = 0> INLINE void within_end(const u32* line, Acc factor, int height) {
  const int row = threadIdx.x / kPiles, first = kEnd + threadIdx.x % kPiles * kGroup;
  if (row < height) {
    Acc v[kGroup];
#pragma unroll
    for (int j = 0; j < kGroup; ++j) v[j] = *place(tile(row), line, first + j);
    signed_hadamard(v, line[2 * kPlaces + threadIdx.x % kPiles], factor);
#pragma unroll
    for (int j = 0; j < kGroup; ++j) *place(tile(row), line, first + j) = v[j];
  }
  __syncthreads();
}

template <int kFirst, int kCount> INLINE void across_groups(const u32* line, int height) {
  constexpr int kItems = kCount * kGroup, kAtOnce = kPiles < 4 ? kPiles : 4;
#pragma unroll
  for (int first = 0; first < kRows * kItems; first += kBlock) {
    const Item<kGroup, kItems> item(first);
    if (item.row >= height) continue;
    const int block = item.number / kGroup, column = kFirst + item.number % kGroup;
    Acc *row = tile(item.row), *at[kPiles];
    Acc v[kPiles];
#pragma unroll
    for (int t = 0; t < kPiles; t += kAtOnce) {
      const Pack<u32, kAtOnce> places = load<kAtOnce>(line + block * kPiles + t);
#pragma unroll
      for (int n = 0; n < kAtOnce; ++n) {
        at[t + n] = kFirst ? place(row, line, column + (t + n) * kGroup) : bytes_on(row + column, places.at[n]);
        v[t + n] = *at[t + n];
      }
    }
    hadamard(v);
#pragma unroll
    for (int t = 0; t < kPiles; ++t) *at[t] = v[t];
  }
  __syncthreads();
}

// Moves n columns from `first` between registers and a row. With kDealt they are the result's.
template <bool kToTile, bool kDealt, int n> INLINE void move(Acc* row, int first, Acc* values, const u32* table) {
  constexpr int kRun = kGroup > 1 ? n : 1;
#pragma unroll
  for (int j = 0; j < n; j += kRun) {
    const u32 column = first + j;
    Acc* at = kDealt ? place(row, table + kRounds * kLine, column) : row + column / kGroup * kSpacing + column % kGroup;
    if (kToTile) write<kRun>(at, values + j);
    else read<kRun>(values + j, at);
  }
}

template <class Out> INLINE void finish(const Batch<X, Out>& batch, const Arguments& a, i64 top, int height) {
  constexpr int kGives = kInverse ? kWidth : kOutDim, kPacks = (kGives + 15) / 16 * 16 / N;
  const auto store_all = [&](bool whole) {
#pragma unroll
    for (int first = 0; first < kRows * kPacks; first += kBlock) {
      const Item<16 / N, kPacks> item(first);
      if (item.row >= height) continue;
      Acc v[N];
      move<false, !kInverse, N>(tile(item.row), item.number * N, v, a.table);
      store_some<N>(batch.y + (top + item.row) * batch.y_stride + item.number * N, v, a.scale.of<X>(),
                    kGives % 16 ? kGives - item.number * N : N, whole);
    }
  };
  if (packed(batch.y, batch.y_stride, kGives)) store_all(true); else store_all(false);
}

template <int = 0> INLINE void finish(const Batch<X, unsigned char>& batch, const Arguments& a, i64 top, int height) {
  for (int row = threadIdx.x / 32; row < height; row += kBlock / 32) {
    float squares = 0, original = 0;
    const auto residual = [&](int i, float& squares_of_x) {
      Acc v[8];
      Pack<float, 8> r = {};
      move<false, true, 8>(tile(row), i, v, a.table);
      if (kOutDim == kWidth || i < kOutDim) r = load<8>(a.centre + i);
#pragma unroll
      for (int j = 0; j < 8; ++j) {
        squares_of_x += v[j] * v[j];  // A rotation keeps the norm.
        r.at[j] = kOutDim == kWidth || i + j < kOutDim ? a.scale.narrow * v[j] - r.at[j] : 0;
      }
      return r;
    };
    // A narrow row stays in registers between its norm and its levels. A wide one is read again.
    constexpr int kTurns = (kWidth + 255) / 256;
    constexpr bool kNarrow = kTurns <= 4;
    constexpr int kHeld = kNarrow ? kTurns : 1;
    Pack<float, 8> held[kHeld];
#pragma unroll(kHeld)
    for (int turn = 0; turn < kTurns; ++turn) {
      const int i = turn * 256 + threadIdx.x % 32 * 8;
      if (i >= kWidth) break;
      const Pack<float, 8> r = held[kNarrow ? turn : 0] = residual(i, original);
#pragma unroll
      for (int j = 0; j < 8; ++j) squares += r.at[j] * r.at[j];
    }
    write_code<kBits ? kBits : 1, kHeld>(
        batch.y + (top + row) * batch.y_stride, kOutDim, a.step, warp_sum(squares), warp_sum(original),
        [&](int i, int turn) { return kNarrow ? held[turn] : residual(i, original); });
  }
}

KERNEL(kBlock) rotation(Batch<X, Y> batch, Arguments a) {
  const i64 top = i64(blockIdx.x) * kRows;
  const int height = int(least<i64>(batch.rows - top, kRows));
  constexpr int kTakes = kInverse ? kOutDim : kWidth, kPacks = kRounded / N, kTurns = (kRows * kPacks + kBlock - 1) / kBlock;
  typedef Item<16 / N, kPacks> Mine;

  Loaded<X, N> packs[kTurns];
  const auto load_all = [&](bool whole) {
#pragma unroll
    for (int turn = 0; turn < kTurns; ++turn) {
      const Mine item(turn * kBlock);
      const int count = item.row >= height ? 0 : kTakes == kRounded ? N : kTakes - item.number * N;
      packs[turn] = load_some<N>(batch.x + (top + item.row) * batch.x_stride + item.number * N, count, whole);
    }
  };
  if (packed(batch.x, batch.x_stride, kTakes)) load_all(true); else load_all(false);
#pragma unroll
  for (int turn = 0; turn < kTurns; ++turn) {
    const Mine item(turn * kBlock);
    Acc v[N];
#pragma unroll
    for (int j = 0; j < N; ++j) v[j] = packs[turn][j];
    if (item.row < height) move<true, kInverse, N>(tile(item.row), item.number * N, v, a.table);
  }
  __syncthreads();

  const Acc factor = a.factor.of<X>();
#pragma unroll 1
  for (int turn = 0; turn < kRounds; ++turn) {
    const u32* line = a.table + (kInverse ? kRounds - 1 - turn : turn) * kLine;
    if (!kInverse) within_groups(line, factor, height), across_groups<0, kBlocks>(line, height);
    if (kEnd % kMixed && !kInverse) within_end(line, factor, height), across_groups<kEnd, 1>(line, height);
    if (kEnd % kMixed && kInverse) across_groups<kEnd, 1>(line, height), within_end(line, factor, height);
    if (kInverse) across_groups<0, kBlocks>(line, height), within_groups(line, factor, height);
  }
  finish(batch, a, top, height);
}

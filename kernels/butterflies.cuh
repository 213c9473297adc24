// Butterflies on a tile of 2^kTileBits values. A block owns the tile, and a thread holds
// 2^kValueBits values of it in registers.
//
// The stage for an index bit costs one add per value if that bit numbers registers. So the tile
// goes through up to three layouts, each with other bits in registers, by way of shared memory.
// That is at most four words between threads per value, and no shuffles.
#pragma once
#include "mma.cuh"

// Registers take the lowest kLow index bits and those from kStart on; threads take the others.
template <int kValueBits, int kLowBits, int kStart>
struct Layout {
  static constexpr int kLow = kLowBits, kGap = kStart - kLow, kEnd = kStart + kValueBits - kLow;
  static constexpr int kMask = ((1 << kLow) - 1) | ((1 << kEnd) - (1 << kStart));

  static INLINE constexpr int of_register(int r) {
    return (r & ((1 << kLow) - 1)) | r >> kLow << kStart;
  }
  static INLINE int of_thread() {
    return (threadIdx.x & ((1 << kGap) - 1)) << kLow | threadIdx.x >> kGap << kEnd;
  }
};

// Runs the stages for index bits [kFirst, kLast). Global memory moves in packs of kVector.
template <class Acc, int kVector, int kTileBits, int kValueBits, int kFirst, int kLast>
struct Tile {
  static constexpr int kSize = 1 << kTileBits, kValues = 1 << kValueBits;
  static constexpr int kBlock = kSize / kValues;
  static constexpr int kVectorBits = kVector / 4 + 1, kWord = kPack<Acc>, kWordBits = kWord / 4 + 1;
  static constexpr int kTop = kLast > 2 * kValueBits ? kLast : 2 * kValueBits;
  static_assert(kTop <= kTileBits && kTop <= 3 * kValueBits - kVectorBits, "stages are left out");

  // In the outer layouts neighbouring threads hold neighbouring packs, as global memory likes.
  typedef Layout<kValueBits, kVectorBits, kTop - kValueBits + kVectorBits> In;
  typedef Layout<kValueBits, 0, kVectorBits> Middle;
  typedef Layout<kValueBits, kVectorBits, kValueBits + kVectorBits> Out;

  static constexpr int kStages = (1 << kLast) - (1 << kFirst);
  static constexpr int kMiddleStages = kStages & ~In::kMask & Middle::kMask;
  static constexpr int kOutStages = kStages & ~In::kMask & ~Middle::kMask;
  static constexpr bool kExchanges = (kMiddleStages | kOutStages) != 0;
  static constexpr int kPadded = kSize + kSize / kValues;

  Acc values[kValues];

  // Where index i lies in shared memory. The padding spreads the middle layout over all banks.
  // Unlike an XOR swizzle it adds up over the bits of i, so a register's offset is an immediate.
  static INLINE constexpr int place(int i) {
    if (kVector > kWord) {  // Split a pack of 8 in two distant halves, or packs would conflict.
      const int middle = i >> 3 & (kValues - 1);
      i = (i & ~(8 * kValues - 4)) | middle << 2 | (i & 4) << kValueBits;
    }
    return i + (i >> (kWordBits + kValueBits) << kWordBits);
  }

  static INLINE Acc* shared() { return reinterpret_cast<Acc*>(shared_memory); }
  static INLINE u64* sign_words() { return reinterpret_cast<u64*>(shared() + kPadded); }
  static INLINE Acc* end() { return reinterpret_cast<Acc*>(sign_words() + kSize / 64); }

  template <class L, int kTodo> INLINE void butterflies() {
#pragma unroll
    for (int bit = 0; bit < kValueBits; ++bit) {
      if (!(L::of_register(1 << bit) & kTodo)) continue;
#pragma unroll
      for (int r = 0; r < kValues; ++r) {
        if (r >> bit & 1) continue;
        const Acc a = values[r], b = values[r | 1 << bit];
        values[r] = a + b;
        values[r | 1 << bit] = a - b;
      }
    }
  }

  template <class L> INLINE void write() const {
    constexpr int N = L::kLow ? kWord : 1;
    Acc* mine = shared() + place(L::of_thread());
#pragma unroll
    for (int r = 0; r < kValues; r += N) {
      Pack<Acc, N> pack;
#pragma unroll
      for (int j = 0; j < N; ++j) pack.at[j] = values[r + j];
      store(mine + place(L::of_register(r)), pack);
    }
  }

  template <class L> INLINE void read() {
    constexpr int N = L::kLow ? kWord : 1;
    const Acc* mine = shared() + place(L::of_thread());
#pragma unroll
    for (int r = 0; r < kValues; r += N) {
      const Pack<Acc, N> pack = load<N>(mine + place(L::of_register(r)));
#pragma unroll
      for (int j = 0; j < N; ++j) values[r + j] = pack.at[j];
    }
  }

  // From registers in layout In to registers in layout Out, or with kToShared to shared memory.
  // A thread writes only the places that it last read, so a write needs no barrier before it.
  // The stages of the index bits kDone have been run already.
  template <bool kToShared, int kDone = 0> INLINE void transform() {
    static_assert(kExchanges || !kToShared, "nothing would be written");
    butterflies<In, kStages & ~kDone>();
    if constexpr (kExchanges) {
      write<In>();
      __syncthreads();
    }
    if constexpr (kMiddleStages != 0) {
      read<Middle>();
      butterflies<Middle, kMiddleStages & ~kDone>();
      write<Middle>();
      __syncthreads();
    }
    if constexpr (kOutStages != 0 || (kExchanges && !kToShared)) {
      read<Out>();
      butterflies<Out, kOutStages>();
    }
    if constexpr (kOutStages != 0 && kToShared) {
      write<Out>();
      __syncthreads();
    }
  }

  // Hashes the signs of 2^kLast columns from `first`, once for the block. A barrier must follow.
  static INLINE void hash_signs(u64 key, i64 first) {
    if (threadIdx.x * 64 < 1 << kLast) sign_words()[threadIdx.x] = mix(key, first / 64 + threadIdx.x);
  }

  // Of the pack from register r.
  template <class L> static INLINE u32 sign_bits(int r) {
    constexpr int kColumns = (1 << kLast) - 1;
    const int mine = L::of_thread() & kColumns;
    return reinterpret_cast<const unsigned char*>(sign_words())[mine / 8 + (L::of_register(r) & kColumns) / 8] >> mine % 8;
  }

  template <class L> INLINE void flip_signs() {
    constexpr int kColumns = (1 << kLast) - 1;
#pragma unroll
    for (int r = 0; r < kValues; r += kVector) {
      const u32 bits = sign_bits<L>(r);
#pragma unroll
      for (int j = 0; j < kVector; ++j)
        values[r + j] = flip(values[r + j], bits << (31 - (j & kColumns)));
    }
  }

  // Calls f(r, pointer, count) for each of this thread's packs, where the tile holds `height` rows
  // of 2^kLast columns. `count` is what is left of the pack's row, which has `valid` columns.
  template <class L, class T, class F>
  static INLINE void for_packs(T* rows, i64 stride, int height, int valid, F f) {
    constexpr int kColumns = 1 << kLast;
    const int row = kLast < kTileBits ? L::of_thread() >> kLast : 0, at = L::of_thread() & (kColumns - 1);
    rows += row * stride + at;
#pragma unroll
    for (int r = 0; r < kValues; r += kVector) {
      const int down = L::of_register(r) >> kLast, right = L::of_register(r) % kColumns;
      f(r, rows + down * stride + right, row + down < height || kLast == kTileBits ? valid - at - right : 0);
    }
  }

  template <class T> INLINE void unpack(const Loaded<T, kVector> (&packs)[kValues / kVector]) {
#pragma unroll
    for (int r = 0; r < kValues; ++r) values[r] = packs[r / kVector][r % kVector];
  }

  // H D of the packs, to shared memory.
  template <class T> INLINE void signed_transform(const Loaded<T, kVector> (&packs)[kValues / kVector]) {
    if constexpr (kOnTensorCores<T>) {
#pragma unroll
      for (int r = 0; r < kValues; r += kVector) first_stages(values + r, packs[r / kVector], sign_bits<In>(r));
      transform<true, kMmaStages>();
    } else {
      unpack(packs);
      flip_signs<In>();
      transform<true>();
    }
  }
};

template <bool kFirst, class A, class B> struct Either { typedef A type; };
template <class A, class B> struct Either<false, A, B> { typedef B type; };

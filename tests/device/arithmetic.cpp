// The instructions that only compute. Each is a loop over 32 lanes, which g++ vectorises.
#include <algorithm>
#include <cfenv>
#include <cfloat>
#include <limits>
#include <utility>

#include "numbers.h"
#include "warp.h"

namespace {

// Operand 0, a Result, becomes F(instruction, the other operands).
template <class F, class Result, class... Sources> void each_lane(Warp& w, const Instruction& i) {
  [&]<size_t... n>(std::index_sequence<n...>) {
    typename Lane<Result>::Cell results[kLanes];
    const float tiny = i.tiny;
    const int mode = i.mode;
    const void* from[] = {w.registers + i.at[n + 1]...};
    for (int l = 0; l < kLanes; ++l)
      results[l] = Lane<Result>::write(
          F{}(mode, Lane<Sources>::read(static_cast<const typename Lane<Sources>::Cell*>(from[n])[l], tiny)...), tiny);
    w.assign(i.at[0], results);
  }(std::index_sequence_for<Sources...>{});
}

void in_rounding_mode(Warp& w, const Instruction& i) {
  fesetround(i.rounding);
  i.rounded(w, i);
  fesetround(FE_TONEAREST);
}

template <class T> constexpr Type kType = {
    std::is_same_v<T, bool> ? 'p' : std::is_same_v<T, BrainHalf> ? 'B' : !std::is_integral_v<T> ? 'f' : 'u',
    std::is_class_v<T> ? 16 : 8 * int(sizeof(T))};
template <class T> using Twice = std::conditional_t<
    sizeof(T) == 8, std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>,
    std::conditional_t<sizeof(T) == 4, std::conditional_t<std::is_signed_v<T>, i64, u64>,
                       std::conditional_t<std::is_signed_v<T>, int32_t, u32>>>;

#define LANE(parameters, ...) []([[maybe_unused]] int mode, UNWRAP parameters) { return __VA_ARGS__; }
#define UNWRAP(...) __VA_ARGS__
#define IS(text) (opcode.name == text)

struct Decoder {
  Opcode& opcode;
  Instruction& i;
  std::vector<Type> operands;

  template <class Result, class... Sources, class F> void is(F) {
    i.run = each_lane<F, Result, Sources...>;
    operands = {kType<Result>, kType<Sources>...};
  }

  void take_rounding() {
    const int modes[] = {FE_TONEAREST, FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
    i.rounding = modes[1 + opcode.take_one({"rn", "rz", "rm", "rp"})];
  }

  // `mode` has a bit for each outcome that counts as true: less, equal, greater, unordered.
  template <class T> void comparison() {
    const int outcomes[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 1, 3, 4, 6};
    i.mode = outcomes[1 + opcode.take_one({"lt", "eq", "le", "gt", "ne", "ge", "num", "nan", "ltu", "equ",
                                           "leu", "gtu", "neu", "geu", "lo", "ls", "hi", "hs"})];
    if (i.mode) is<u32, T, T>(LANE((auto a, auto b), (mode & (a < b ? 1 : a == b ? 2 : a > b ? 4 : 8)) != 0));
  }

  // The carry is a register like any other, so these do not fit `each_lane`.
  template <class T> static void with_carry(Warp& w, const Instruction& i) {
    const bool subtracts = i.mode & 1, takes = i.mode & 2, gives = i.mode & 4, high = i.mode & 8;
    u32* carry = w.lanes<u32>(kCarry);
    EACH_LANE(l, w.active) {
      unsigned __int128 a = T(w.get(i, 1, l)), b = T(w.get(i, 2, l));
      if (i.count == 4) a = T(a * b >> (high ? 8 * sizeof(T) : 0)), b = T(w.get(i, 3, l));
      const auto total = subtracts ? a - b - (takes && carry[l]) : a + b + (takes && carry[l]);
      w.set(i, 0, l, T(total));
      if (gives) carry[l] = total >> 8 * sizeof(T) != 0;
    }
  }

  template <class T> void integer() {
    using U = std::make_unsigned_t<T>;
    using W = Twice<T>;
    constexpr u32 kBits = 8 * sizeof(T);
    const bool gives_carry = opcode.take("cc"), takes_carry = IS("addc") || IS("subc") || IS("madc");
    const int part = opcode.name[0] == 'm' ? opcode.take_one({"lo", "hi", "wide"}) : -1;
    i.kind = kInteger;
    if (gives_carry || takes_carry) {
      i.mode = (opcode.name[0] == 's') | takes_carry << 1 | gives_carry << 2 | (part == 1) << 3;
      i.run = with_carry<U>;
      if (part != 1 || !std::is_signed_v<T>) operands.assign(part < 0 ? 3 : 4, kType<T>);
    } else if (IS("setp")) comparison<T>();
    else if (IS("add")) is<U, U, U>(LANE((U a, U b), a + b));
    else if (IS("sub")) is<U, U, U>(LANE((U a, U b), a - b));
    else if (IS("mul") && part == 0) is<U, U, U>(LANE((U a, U b), 1u * a * b));
    else if (IS("mad") && part == 0) is<U, U, U, U>(LANE((U a, U b, U c), 1u * a * b + c));
    else if (IS("mul") && part == 1) is<T, T, T>(LANE((T a, T b), W(a) * b >> kBits));
    else if (IS("mad") && part == 1) is<T, T, T, T>(LANE((T a, T b, T c), (W(a) * b >> kBits) + c));
    else if (part == 2) {
      if constexpr (kBits < 64) {
        if (IS("mul")) is<W, T, T>(LANE((T a, T b), W(a) * b));
        if (IS("mad")) is<W, T, T, W>(LANE((T a, T b, W c), W(a) * b + c));
      }
    } else if (IS("div") || IS("rem")) {
      i.kind = kSpecial;
      if (IS("div")) is<T, T, T>(LANE((T a, T b), b == 0 ? T(-1) : b < 0 && b == T(-1) ? T(-U(a)) : T(a / b)));
      else is<T, T, T>(LANE((T a, T b), b == 0 ? a : b < 0 && b == T(-1) ? T(0) : T(a % b)));
    } else if (IS("min")) is<T, T, T>(LANE((T a, T b), a < b ? a : b));
    else if (IS("max")) is<T, T, T>(LANE((T a, T b), a > b ? a : b));
    else if (IS("neg")) is<U, U>(LANE((U a), -a));
    else if (IS("abs")) is<T, T>(LANE((T a), a < 0 ? T(-U(a)) : a));
    else if (IS("and")) is<U, U, U>(LANE((U a, U b), a & b));
    else if (IS("or")) is<U, U, U>(LANE((U a, U b), a | b));
    else if (IS("xor")) is<U, U, U>(LANE((U a, U b), a ^ b));
    else if (IS("not")) is<U, U>(LANE((U a), ~a));
    else if (IS("shl")) is<U, U, u32>(LANE((U a, u32 n), n >= kBits ? U(0) : U(a << n)));
    else if (IS("shr")) is<T, T, u32>(LANE((T a, u32 n), n >= kBits ? T(a < 0 ? -1 : 0) : T(a >> n)));
    else if (IS("popc")) is<u32, U>(LANE((U a), std::popcount(a))), i.kind = kConvert;
    else if (IS("clz")) is<u32, U>(LANE((U a), std::countl_zero(a))), i.kind = kConvert;
    else if (IS("bfind") && !std::is_signed_v<T>) {
      i.mode = opcode.take("shiftamt");
      is<u32, U>(LANE((U a), a == 0 ? ~0u : mode ? std::countl_zero(a) : kBits - 1 - std::countl_zero(a)));
    } else if (IS("brev")) {
      is<U, U>([](int, U a) { U r = 0; for (u32 n = 0; n < kBits; ++n) r = r << 1 | (a >> n & 1); return r; });
    } else if (IS("bfe")) {
      is<T, T, u32, u32>([](int, T a, u32 first, u32 length) {
        first &= 255, length &= 255;
        if (first >= kBits || length == 0) return T(length && a < 0 ? -1 : 0);
        length = std::min(length, kBits - first);
        return T(T(U(a) << (kBits - first - length)) >> (kBits - length));
      });
    } else if (IS("bfi")) {
      is<U, U, U, u32, u32>([](int, U a, U b, u32 first, u32 length) {
        first &= 255, length &= 255;
        if (first >= kBits) return b;
        const U mask = (length >= kBits ? U(-1) : U((U(1) << length) - 1)) << first;
        return U((b & ~mask) | (a << first & mask));
      });
    } else if constexpr (kBits == 32) word<T>();
  }

  template <class T> void word() {
    if (IS("prmt")) {
      is<u32, u32, u32, u32>([](int, u32 a, u32 b, u32 choice) {
        u32 result = 0;
        for (int n = 0; n < 4; ++n, choice >>= 4) {
          const u32 byte = (choice & 4 ? b : a) >> 8 * (choice & 3) & 255;
          result |= (choice & 8 ? (byte >> 7) * 255 : byte) << 8 * n;
        }
        return result;
      });
    } else if (IS("shf")) {
      const bool left = opcode.take_one({"l", "r"}) == 0, wraps = opcode.take_one({"wrap", "clamp"}) == 0;
      i.mode = left | wraps << 1;
      is<u32, u32, u32, u32>([](int mode, u32 low, u32 high, u32 n) {
        const u64 both = u64(high) << 32 | low;
        n = mode & 2 ? n & 31 : std::min(n, 32u);
        return u32(mode & 1 ? both << n >> 32 : both >> n);
      });
    } else if (IS("lop3")) {
      is<u32, u32, u32, u32, u32>([](int, u32 a, u32 b, u32 c, u32 table) {
        u32 result = 0;
        for (int n = 0; n < 8; ++n) result |= -(table >> n & 1) & (n & 4 ? a : ~a) & (n & 2 ? b : ~b) & (n & 1 ? c : ~c);
        return result;
      });
    } else if (IS("dp4a") || IS("dp2a")) {
      // `mode` says whether each is signed, whether `a` has two parts, and which bytes of `b` they meet.
      i.mode = (opcode.types[0].family == 's') | (opcode.types.at(1).family == 's') << 1;
      if (IS("dp2a")) i.mode |= opcode.take_one({"lo", "hi"}) ? 4 + 16 : 4;
      is<u32, u32, u32, u32>([](int mode, u32 a, u32 b, u32 total) {
        const int bits = mode & 4 ? 16 : 8;
        for (b >>= mode & 16; a; a >>= bits, b >>= 8) {
          const int part = mode & 1 ? int(a << (32 - bits)) >> (32 - bits) : a & ((1 << bits) - 1);
          total += part * (mode & 2 ? int8_t(b) : int(u8(b)));
        }
        return total;
      });
    }
  }

  template <class T> void real() {
    using V = typename Lane<T>::Value;
    take_rounding();
    opcode.take_one({"approx", "full"});  // The exact value is within the error that they allow.
    i.kind = sizeof(V) == 8 ? kFloat64 : kFloat32;
    if (IS("setp")) comparison<T>();
    else if (IS("add")) is<T, T, T>(LANE((V a, V b), a + b));
    else if (IS("sub")) is<T, T, T>(LANE((V a, V b), a - b));
    else if (IS("mul")) is<T, T, T>(LANE((V a, V b), a * b));
    else if (IS("fma") || IS("mad")) {
      if constexpr (std::is_class_v<T>) is<T, T, T, T>(LANE((V a, V b, V c), rounded_to_odd(double(a) * b + c)));
      else is<T, T, T, T>(LANE((V a, V b, V c), std::fma(a, b, c)));
    } else if (IS("min")) is<T, T, T>(LANE((V a, V b), a < b || b != b ? a : b));
    else if (IS("max")) is<T, T, T>(LANE((V a, V b), a > b || b != b ? a : b));
    else if (IS("neg")) is<T, T>(LANE((V a), -a));
    else if (IS("abs")) is<T, T>(LANE((V a), std::fabs(a)));
    else if (IS("copysign")) is<T, T, T>(LANE((V a, V b), std::copysign(b, a)));
    else if constexpr (!std::is_class_v<T>) {
      i.kind = kSpecial;
      if (IS("div")) is<T, T, T>(LANE((V a, V b), a / b));
      else if (IS("rcp")) is<T, T>(LANE((V a), 1 / a));
      else if (IS("sqrt")) is<T, T>(LANE((V a), std::sqrt(a)));
      else if (IS("rsqrt")) is<T, T>(LANE((V a), 1 / std::sqrt(a)));
      else if (IS("ex2")) is<T, T>(LANE((V a), std::exp2(a)));
      else if (IS("lg2")) is<T, T>(LANE((V a), std::log2(a)));
      else if (IS("sin")) is<T, T>(LANE((V a), std::sin(a)));
      else if (IS("cos")) is<T, T>(LANE((V a), std::cos(a)));
    }
  }

  // `mode` 1 rounds a float to a whole number first, and 2 clamps the result to [0, 1].
  template <class To, class From> void conversion() {
    using T = typename Lane<To>::Value;
    using F = typename Lane<From>::Value;
    i.kind = std::is_integral_v<To> && std::is_integral_v<From> ? kInteger : kConvert;
    if constexpr (std::is_integral_v<From> && !std::is_class_v<To>) is<To, From>(LANE((F a), T(a)));
    else if constexpr (std::is_integral_v<To>) {
      is<To, From>([](int, F a) {
        using Limits = std::numeric_limits<T>;
        a = std::nearbyint(a);
        return a != a ? T(0) : a >= F(Limits::max()) ? Limits::max() : a <= F(Limits::min()) ? Limits::min() : T(a);
      });
    } else if (i.mode) {
      is<To, From>(LANE((F a), T(mode == 1 ? std::nearbyint(a) : a > 1 ? 1 : a > 0 ? a : 0)));
    } else if constexpr (std::is_class_v<To> && !std::is_same_v<F, float>) is<To, From>(LANE((F a), rounded_to_odd(a)));
    else is<To, From>(LANE((F a), T(a)));
  }

  template <class F> static void with_type(Type t, F f) {
    const bool s = t.family == 's';
    if (t.family == 'B') f(BrainHalf{});
    else if (t.family == 'f') t.bits == 16 ? f(Half{}) : t.bits == 32 ? f(0.f) : f(0.);
    else if (t.bits == 8) s ? f(int8_t{}) : f(u8{});
    else if (t.bits == 16) s ? f(int16_t{}) : f(u16{});
    else if (t.bits == 32) s ? f(int32_t{}) : f(u32{});
    else if (t.bits == 64) s ? f(i64{}) : f(u64{});
  }

  template <class T> void pair_conversion() {
    i.kind = kConvert;
    is<u32, float, float>(LANE((float high, float low), Lane<T>::write(high, 0) << 16 | Lane<T>::write(low, 0)));
  }

  void convert() {
    take_rounding();
    if (opcode.take("f16x2")) return pair_conversion<Half>();
    if (opcode.take("bf16x2")) return pair_conversion<BrainHalf>();
    const Type to = opcode.types.at(0), from = opcode.types.at(1);
    if (to.real() && to.bits == 16 && i.rounding != FE_TONEAREST) return;
    if (const int whole = opcode.take_one({"rni", "rzi", "rmi", "rpi"}); whole >= 0)
      i.mode = 1, i.rounding = (const int[]){FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD}[whole];
    else if (to.real() && from.real() && opcode.take("sat")) i.mode = 2;
    with_type(to, [&]<class To>(To) { with_type(from, [&]<class From>(From) { conversion<To, From>(); }); });
  }

  void decode() {
    if (opcode.take("ftz")) i.tiny = FLT_MIN;
    if (IS("cvt")) return convert();
    const Type t = opcode.types.at(0);
    if (IS("mov")) {
      t.wide() ? is<u64, u64>(LANE((u64 a), a)) : is<u32, u32>(LANE((u32 a), a));
      operands = {t, t};
    } else if (IS("selp")) {
      i.kind = kInteger;
      t.wide() ? is<u64, u64, u64, u32>(LANE((u64 a, u64 b, u32 p), p ? a : b))
               : is<u32, u32, u32, u32>(LANE((u32 a, u32 b, u32 p), p ? a : b));
      operands = {t, t, t, kType<bool>};
    } else if (t.family == 'p') {
      if (IS("not")) is<u32, u32>(LANE((u32 a), a ^ 1));
      else integer<u32>();
      operands.assign(operands.size(), t);
    } else {
      with_type(t, [&]<class T>(T) {
        if constexpr (!std::is_integral_v<T>) real<T>();
        else if constexpr (sizeof(T) > 1) integer<T>();
      });
    }
  }
};

}  // namespace

std::vector<Type> decode_arithmetic(Opcode& opcode, Instruction& i) {
  Decoder decoder{opcode, i, {}};
  if (!opcode.types.empty()) decoder.decode();
  if (i.rounding != FE_TONEAREST) i.rounded = std::exchange(i.run, in_rounding_mode);
  return decoder.operands;
}

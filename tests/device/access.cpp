// Loads and stores, with their checks and their counts.
#include <algorithm>
#include <bit>

#include "launch.h"

namespace {

// Reads of a larger allocation are stamped only once the launch has written to it.
constexpr u64 kAlwaysStamped = 1 << 20;

[[noreturn, gnu::cold]] void race(const Clock& clock, u32 stamp, const char* what) {
  if (clock.other_block(stamp)) throw Fault(std::string("dependence on block order: another block's ") + what);
  throw Fault(std::string("a race: a missing barrier after a ") + what);
}

template <bool kStore> inline void stamp(const Clock& clock, Stamps* all, u64 offset, u32 size, int grain, u32 mine) {
  for (Stamps *s = all + (offset >> grain), *last = all + ((offset + size - 1) >> grain); s <= last; ++s) {
    if (clock.unordered(s->writer, mine)) race(clock, s->writer, "write");
    if (!clock.unordered(s->reader, mine)) (kStore ? s->writer : s->reader) = mine;
    else if (kStore) race(clock, s->reader, "read");
    else if (s->reader >= clock.now) s->reader = clock.now + Clock::kSeveral;
  }
}

// Where a lane's access lies on the host, once it has passed every check.
template <bool kStore, bool kAtomic = false>
[[gnu::always_inline]] inline u8* locate(Warp& w, const Clock& clock, u64 address, u32 size, u32 lane) {
  Launch& launch = *w.launch;
  const u64 offset = address & (window(kShared) - 1);
  if (address & (size - 1)) throw Fault("a misaligned address", 716);
  if (address >> 60 == kGlobal) {
    Allocation* a = launch.recent;
    if (!a || address < a->address || address + size > a->address + a->size) {
      a = launch.recent = &checked(address, size);
      if (a->use == kDeviceData && a->device != launch.device) throw Fault("memory of another device", 700);
    }
    if (kStore && a->read_only) throw Fault("a write to an input", 700);
    if (kStore) a->last_written = launch.number;
    if (!kAtomic && (a->size <= kAlwaysStamped || a->last_written == launch.number))
      stamp<kStore>(clock, a->stamps, address - a->address, size, launch.global_grain, clock.now + lane);
    return reinterpret_cast<u8*>(address);
  }
  if (address >> 60 == kShared) {
    if (offset + size > launch.shared.size()) throw Fault("an overrun of shared memory", 700);
    Stamps* stamps = launch.shared_stamps.data();
    const int grain = launch.shared_grain;
    for (u64 n = offset >> grain; (!kStore || kAtomic) && n <= (offset + size - 1) >> grain; ++n)
      if (stamps[n].writer == 0) throw Fault("a read of unwritten shared memory");
    if (!kAtomic) stamp<kStore>(clock, stamps, offset, size, grain, clock.now + lane);
    return launch.shared.data() + offset;
  }
  const u32 local = launch.program->local_bytes;
  if (address >> 60 == kLocal && offset + size <= local) return w.local + lane * local + offset;
  if (address >> 60 == kParameter && !kStore && offset + size <= launch.parameters.size())
    return launch.parameters.data() + offset;
  throw Fault("an overrun of global, local or parameter memory", 700);
}

void addresses_of(const Warp& w, const Instruction& i, u64* addresses) {
  const u64 base = window(i.space), *wide = w.lanes<u64>(i.at[0]);
  const u32* narrow = w.lanes<u32>(i.at[0]);
  if (i.wide & 1) for (int l = 0; l < kLanes; ++l) addresses[l] = base + wide[l] + i.displacement;
  else for (int l = 0; l < kLanes; ++l) addresses[l] = base + u32(narrow[l] + i.displacement);
}

// Shared memory serves 128 bytes of lanes at a time, and each of 32 banks one word a pass.
void count_shared(Counts& counts, const u64* addresses, u32 active, u32 size) {
  const u32 words = (size + 3) / 4, group = kLanes / words;
  counts.shared_words += std::popcount(active) * words;
  for (u32 first = 0; first < kLanes; first += group) {
    std::vector<u64> seen;
    u32 banks[32] = {};
    EACH_LANE(l, active & kAllLanes >> (kLanes - group) << first)
      for (u64 word = addresses[l] / 4; word < addresses[l] / 4 + words; ++word)
        if (std::find(seen.begin(), seen.end(), word) == seen.end()) seen.push_back(word), ++banks[word % 32];
    counts.shared_passes += *std::max_element(banks, banks + 32);
    counts.least_shared_passes += !seen.empty();
  }
}

void count(const Warp& w, const u64* addresses, u32 size, bool store) {
  Counts& counts = *w.launch->counts;
  const u64 space = addresses[std::countr_zero(w.active)] >> 60;
  if (space == kShared) count_shared(counts, addresses, w.active, size);
  if (space != kGlobal) return;
  std::vector<u64> sectors;
  EACH_LANE(l, w.active) {
    Counts::Region& region = counts.regions[allocation_at(addresses[l])->address];
    (store ? region.written : region.read) += size;
    region.narrowest = std::min<u64>(region.narrowest, size);
    if (std::find(sectors.begin(), sectors.end(), addresses[l] / 32) == sectors.end())
      sectors.push_back(addresses[l] / 32), ++region.sectors;
  }
}

template <bool kStore, class T> void access(Warp& w, const Instruction& i) {
  u64 addresses[kLanes];
  u8* places[kLanes];
  const u32 size = sizeof(T) * (i.count - 1), active = w.active;
  const Clock clock = w.launch->clock;
  addresses_of(w, i, addresses);
  EACH_LANE(l, active) places[l] = locate<kStore>(w, clock, addresses[l], size, l);
  if (w.launch->counts) count(w, addresses, size, kStore);
  for (int n = 1; n < i.count; ++n) {
    const auto move = [&](auto* cells) {
      const bool extends = i.sign_extends;
      EACH_LANE(l, active) {
        T* place = reinterpret_cast<T*>(places[l]) + (n - 1);
        if (kStore) *place = T(cells[l]);
        else cells[l] = extends ? u64(std::make_signed_t<T>(*place)) : *place;
      }
    };
    i.wide >> n & 1 ? move(w.lanes<u64>(i.at[n])) : move(w.lanes<u32>(i.at[n]));
  }
}

template <bool kStore> Handler of_size(int size) {
  return size == 1 ? access<kStore, u8> : size == 2 ? access<kStore, u16> : size == 4 ? access<kStore, u32> : access<kStore, u64>;
}

}  // namespace

Handler access_handler(bool store, int size) { return store ? of_size<true>(size) : of_size<false>(size); }

// Operands: the address, the old value and the term. `mode` is 1 for floats.
void atomic_add(Warp& w, const Instruction& i) {
  u64 addresses[kLanes];
  addresses_of(w, i, addresses);
  EACH_LANE(l, w.active) {
    u8* place = locate<true, true>(w, w.launch->clock, addresses[l], i.size, l);
    u64 old = 0, term = w.get(i, 2, l), total;
    memcpy(&old, place, i.size);
    if (!i.mode) total = old + term;
    else if (i.size == 8) total = std::bit_cast<u64>(std::bit_cast<double>(old) + std::bit_cast<double>(term));
    else total = std::bit_cast<u32>(std::bit_cast<float>(u32(old)) + std::bit_cast<float>(u32(term)));
    memcpy(place, &total, i.size);
    w.set(i, 1, l, old);
  }
  if (w.launch->counts) count(w, addresses, i.size, true);
}

#include "memory.h"

#include <sys/mman.h>

#include <algorithm>

namespace {

constexpr u64 kPage = 1 << 16, kArena = 1ull << 42, kSpoilt = 1 << 26;
auto& allocations = *new std::map<u64, Allocation>;  // Libraries free memory after our destructors.
u64 in_use[64];

u8* reserve(u64 size) {
  void* memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (memory == MAP_FAILED) throw Fault("no address space", 2);
  return static_cast<u8*>(memory);
}

u64 pages(u64 size) { return (size + 2 * kPage - 1) / kPage * kPage; }

}  // namespace

Allocation& allocate(u64 size, int device, Use use) {
  static u8 *arena = reserve(kArena), *stamps = reserve(kArena * sizeof(Stamps));
  static u64 used = 0;
  const u64 offset = (used += pages(size)) - pages(size), address = u64(arena + offset);
  if (size >= 1 << 22 && size <= 4 * kSpoilt) {
    madvise(arena + offset, pages(size), MADV_HUGEPAGE);
    madvise(stamps + offset * sizeof(Stamps), pages(size) * sizeof(Stamps), MADV_HUGEPAGE);
  }
  memset(arena + offset, 0xFF, size <= kSpoilt ? size : 0);  // NaN in every float type.
  if (use == kDeviceData) in_use[device] += size;
  return allocations[address] = {address, size, device, use, false, false, 0, reinterpret_cast<Stamps*>(stamps) + offset};
}

void release(u64 address) {
  Allocation& a = checked(address, 0);
  if (a.address != address) throw Fault("freeing the middle of an allocation", 1);
  if (a.use == kDeviceData) in_use[a.device] -= a.size;
  a.freed = true;
  madvise(reinterpret_cast<void*>(address), pages(a.size), MADV_DONTNEED);
  madvise(a.stamps, pages(a.size) * sizeof(Stamps), MADV_DONTNEED);
}

Allocation* allocation_at(u64 address) {
  auto after = allocations.upper_bound(address);
  if (after == allocations.begin()) return nullptr;
  Allocation& a = std::prev(after)->second;
  return address - a.address < pages(a.size) ? &a : nullptr;
}

Allocation& checked(u64 address, u64 size) {
  Allocation* a = allocation_at(address);
  if (!a || address - a->address + size > a->size) throw Fault("an overrun of global memory", 700);
  if (a->freed) throw Fault("a use of memory that has been freed", 700);
  return *a;
}

u64 bytes_in_use(int device) { return in_use[device]; }

void clear_stamps() {
  for (auto& [_, a] : allocations)
    if (!a.freed) madvise(a.stamps, pages(a.size) * sizeof(Stamps), MADV_DONTNEED);
}

// Allocations. No address is ever given out twice, so a stale pointer is always seen.
#pragma once
#include "program.h"

// Who last wrote and read a few bytes. See `Clock` in launch.h.
struct Stamps { u32 writer, reader; };

enum Use { kDeviceData, kPinnedHost, kModuleData };

struct Allocation {
  u64 address, size;
  int device;
  Use use;
  bool freed = false, read_only = false;
  u64 last_written = 0;  // The number of a launch.
  Stamps* stamps;        // Room for one a byte.
};

Allocation& allocate(u64 size, int device, Use use);
void release(u64 address);

// The allocation that holds `address`, freed or not, or null.
Allocation* allocation_at(u64 address);

// The live allocation that holds all of a range, or a Fault.
Allocation& checked(u64 address, u64 size);

u64 bytes_in_use(int device);
void clear_stamps();

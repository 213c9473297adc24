// The devices, the switches and records that tests use, and what every entry point shares.
#pragma once
#include <mutex>

#include "launch.h"
#include "streams.h"

struct Gpu { int arch, multiprocessors, shared_per_block, shared_per_multiprocessor, threads_per_multiprocessor; };

// Read and written from Python: see `Switches` in __init__.py.
struct Switches {
  i64 capacity = 1ll << 36, end_blocks = -1, counting = 0, recording = 0, idle = 0;
};

struct Machine {
  std::vector<Gpu> gpus;
  int driver_version;
  Switches switches;
  std::vector<std::string> faults;
  std::vector<std::function<std::string()>> calls;  // Each gives a JSON object.
  std::map<std::string, std::string> ptx_of_cubins;  // By the name of a kernel.
  std::recursive_mutex lock;

  void record(const char* call, u64 stream = 0, u64 bytes = 0);
};
Machine& machine();

int current_device();
Stream& stream_of(void* handle);

// The body of an entry point. A Fault becomes its code, and is kept for tests and printed.
int guarded(const std::function<void()>& body);
#define API(name, parameters, ...) extern "C" int name parameters { return guarded([&] { __VA_ARGS__; }); }

// An error that a program may expect and handle, such as running out of memory.
struct Refusal { int code; };

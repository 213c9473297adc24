// Streams, events and graphs. Work is put off until something waits for it, so a missing wait
// gives a wrong result every time.
#pragma once
#include <deque>
#include <functional>
#include <memory>

#include "program.h"

using Work = std::function<void()>;

struct Graph {
  std::vector<Work> nodes;
  std::vector<std::shared_ptr<void>> kept;  // User objects, and memory allocated in the capture.
};

struct Stream;
struct Capture {
  Graph graph;
  Stream* origin;
  int mode;
  bool broken = false;
};

struct Stream {
  int device;
  bool blocking, legacy = false;  // A blocking stream is ordered with its device's legacy stream.
  std::deque<Work> queue;
  u64 sent = 0, done = 0;
  std::shared_ptr<Capture> capture;

  void put(Work work);
  void run_until(u64 position);
  void synchronise();
  void refuse_if_captured(const char* what);
};

struct Event {
  Stream* stream = nullptr;
  u64 position = 0;
  std::shared_ptr<Capture> capture;
  std::shared_ptr<double> time;  // A clock that each piece of work advances by 1 ms, so that tests can tell.
  int polls = 0;

  void record(Stream& on);
  void make_wait(Stream& waiting) const;
  void synchronise() const;
};

extern double device_milliseconds;
extern thread_local int capture_mode;

Stream* new_stream(int device, bool blocking);
Stream& legacy_stream(int device);
void run_all(int device);  // Of every device if negative.
void begin_capture(Stream& stream, int mode);
Graph end_capture(Stream& stream);

// For calls such as cuMemAlloc, which a strict capture anywhere in the process forbids.
void refuse_in_strict_capture(const char* what);
void refuse_in_any_capture(int device, const char* what);

#include "streams.h"

#include <utility>

double device_milliseconds = 0;
thread_local int capture_mode = 0;

namespace {

constexpr int kRelaxed = 2, kUnsupported = 900, kInvalidated = 901, kImplicit = 906;
auto& streams = *new std::deque<Stream>;

void wait_for(Stream& waiting, Stream& other) {
  if (other.done == other.sent) return;
  waiting.queue.push_back([&other, position = other.sent] { other.run_until(position); });
  ++waiting.sent;
}

// What the legacy stream adds to any use of `stream`.
void order_with_legacy(Stream& stream) {
  if (stream.blocking && !stream.legacy) wait_for(stream, legacy_stream(stream.device));
  if (!stream.legacy) return;
  for (Stream& other : streams) {
    if (other.device != stream.device || !other.blocking || other.legacy) continue;
    if (other.capture) {
      other.capture->broken = true;
      throw Fault("the legacy stream was used while a blocking stream is captured", kImplicit);
    }
    wait_for(stream, other);
  }
}

}  // namespace

void Stream::put(Work work) {
  if (capture && capture->broken) throw Fault("the capture has failed", kInvalidated);
  if (capture) return capture->graph.nodes.push_back(std::move(work));
  order_with_legacy(*this);
  queue.push_back(std::move(work)), ++sent;
}

// A fault is reported once the rest has run, which may write to memory that its caller now holds.
void Stream::run_until(u64 position) {
  std::exception_ptr first;
  while (done < position) {
    const Work work = std::move(queue.front());
    queue.pop_front(), ++done;
    try {
      work();
    } catch (const Fault&) {
      if (!first) first = std::current_exception();
    }
  }
  if (first) std::rethrow_exception(first);
}

void Stream::refuse_if_captured(const char* what) {
  if (!capture) return;
  capture->broken = true;
  throw Fault(std::string(what) + " during a capture", kUnsupported);
}

void Stream::synchronise() {
  refuse_if_captured("a wait");
  order_with_legacy(*this);
  run_until(sent);
}

void Event::record(Stream& on) {
  stream = &on, capture = on.capture, polls = 0;
  on.put([time = time = std::make_shared<double>()] { *time = device_milliseconds; });
  position = on.sent;
}

void Event::make_wait(Stream& waiting) const {
  if (!stream) return;
  if (capture) {
    if (waiting.legacy) throw Fault("the legacy stream cannot join a capture", kImplicit);
    waiting.capture = capture;
  } else {
    waiting.refuse_if_captured("a wait for work outside the graph");
    waiting.put([other = stream, position = position] { other->run_until(position); });
  }
}

void Event::synchronise() const {
  if (capture) throw Fault("a wait for a captured event", 907);
  if (stream) stream->run_until(position);
}

Stream* new_stream(int device, bool blocking) { return &streams.emplace_back(Stream{device, blocking}); }

Stream& legacy_stream(int device) {
  static Stream* made[64];
  if (!made[device]) (made[device] = new_stream(device, true))->legacy = true;
  return *made[device];
}

void run_all(int device) {
  for (Stream& stream : streams)
    if (device < 0 || stream.device == device) stream.run_until(stream.sent);
}

void begin_capture(Stream& stream, int mode) {
  if (stream.legacy || stream.capture) throw Fault("this stream cannot be captured", kUnsupported);
  stream.capture = std::make_shared<Capture>(Capture{{}, &stream, mode});
}

Graph end_capture(Stream& stream) {
  const auto capture = stream.capture;
  if (!capture || capture->origin != &stream) throw Fault("no capture began on this stream", 903);
  for (Stream& other : streams)
    if (other.capture == capture) other.capture = nullptr;
  Graph graph = std::exchange(capture->graph, {});
  if (capture->broken) throw Fault("the capture has failed", kInvalidated);
  return graph;
}

void refuse_in_strict_capture(const char* what) {
  for (Stream& stream : streams)
    if (stream.capture && stream.capture->mode != kRelaxed && capture_mode != kRelaxed) stream.refuse_if_captured(what);
}

void refuse_in_any_capture(int device, const char* what) {
  for (Stream& stream : streams)
    if (stream.device == device) stream.refuse_if_captured(what);
}

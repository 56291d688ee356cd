// A pool of worker threads that sleep soon after their last task, so that they leave the cores to other processes.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>

namespace nht::cpu {

// Runs task(i) for each i in [0, count) on up to `threads` threads, the caller's among them.
// Task i goes to thread i % threads, unless another runs out of work first. So what it writes is mostly in the same
// core's cache the next time. Denormal floats are flushed to zero. An exception from a task is thrown again here.
void parallel_for(int threads, int64_t count, const std::function<void(int64_t)>& task);

// Returns the seconds that the calling thread has spent in parallel_for with more than one task. Benchmarks take the
// rest of a step to be its serial part.
double parallel_seconds();

// Returns memory of the calling thread's own, 64-byte aligned, valid until its next call.
float* thread_scratch(int64_t floats);

inline int64_t divide_up(int64_t count, int64_t size) { return (count + size - 1) / size; }

// Runs task(begin, end) over [0, count) in ranges of `size`.
template <class Task>
void parallel_ranges(int threads, int64_t count, int64_t size, Task task) {
  parallel_for(threads, divide_up(count, size), [&](int64_t i) { task(i * size, std::min(count, (i + 1) * size)); });
}

}  // namespace nht::cpu

#include "cpu/threads.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

#include "cpu/memory.h"

#if defined(__SSE2__) || defined(_M_X64)
#include <xmmintrin.h>
#define NHT_HAS_MXCSR
#endif
#if !defined(_WIN32)
#include <pthread.h>
#endif

namespace nht::cpu {
namespace {

// Arithmetic on denormals is up to a hundred times slower on x86, and faint gradients produce them.
class FlushDenormals {
#if defined(NHT_HAS_MXCSR)
 public:
  FlushDenormals() { _mm_setcsr(saved_ | kFlushToZero | kDenormalsAreZero); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushToZero = 0x8000, kDenormalsAreZero = 0x40;
  const unsigned saved_ = _mm_getcsr();
#endif
};

// One thread's share of a job's tasks. It takes them from the front, and a thread that has run out from the back.
class alignas(64) Share {
 public:
  void reset(uint32_t count) { ends_ = uint64_t(count) << 32; }

  // Returns a task's place in the share, or -1 if none is left.
  int64_t take(bool from_back) {
    for (uint64_t ends = ends_;;) {
      const uint32_t front = uint32_t(ends), back = uint32_t(ends >> 32);
      if (front == back) return -1;
      const uint64_t after = from_back ? ends - (uint64_t(1) << 32) : ends + 1;
      if (ends_.compare_exchange_weak(ends, after)) return from_back ? back - 1 : front;
    }
  }

 private:
  std::atomic<uint64_t> ends_{0};
};

struct Job {
  const std::function<void(int64_t)>& task;
  const int threads;
  std::vector<Share> shares;
  std::atomic<int> workers{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error = nullptr;

  Job(const std::function<void(int64_t)>& task, int threads, int64_t count)
      : task(task), threads(threads), shares(threads) {
    for (int thread = 0; thread < threads; ++thread) shares[thread].reset(uint32_t(divide_up(count - thread, threads)));
  }

  void work(int thread) {
    [[maybe_unused]] const FlushDenormals flush;
    try {
      for (int further = 0; further < threads; ++further) {
        const int owner = (thread + further) % threads;
        for (int64_t place; !failed && (place = shares[owner].take(further > 0)) >= 0;) task(place * threads + owner);
      }
    } catch (...) {
      if (!failed.exchange(true)) error = std::current_exception();
    }
  }
};

// Waking a thread is slow, above all in a virtual machine. So the short gaps between a step's kernels are spent awake.
template <class Ready>
void wait_briefly(Ready ready) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(1500);
  while (!ready() && std::chrono::steady_clock::now() < deadline) continue;
}

class Pool {
 public:
  void run(Job& job) {
    const std::lock_guard<std::mutex> one_job_at_a_time(turn_);
    for (; size_ < job.threads; ++size_) std::thread([this, thread = size_] { serve(thread); }).detach();
    std::unique_lock<std::mutex> lock(mutex_);
    job_ = &job;
    ++posted_;
    lock.unlock();
    wake_.notify_all();
    job.work(0);
    wait_briefly([&] { return job.workers == 0; });
    lock.lock();
    job_ = nullptr;
    done_.wait(lock, [&] { return job.workers == 0; });
  }

 private:
  void serve(int thread) {
    for (uint64_t seen = 0;;) {
      wait_briefly([&] { return posted_ != seen; });
      std::unique_lock<std::mutex> lock(mutex_);
      wake_.wait(lock, [&] { return posted_ != seen; });
      seen = posted_;
      if (!job_ || thread >= job_->threads) continue;
      Job& job = *job_;
      ++job.workers;
      lock.unlock();
      job.work(thread);
      lock.lock();
      if (--job.workers == 0) done_.notify_one();
    }
  }

  std::mutex turn_, mutex_;
  std::condition_variable wake_, done_;
  Job* job_ = nullptr;
  std::atomic<uint64_t> posted_{0};
  int size_ = 1;  // The caller is thread 0.
};

// The pool is never destroyed, since its threads outlive main().
// A forked child has none of them, and starts a pool of its own.
Pool& pool() {
  static Pool* current = [] {
#if !defined(_WIN32)
    pthread_atfork(nullptr, nullptr, [] { current = new Pool; });
#endif
    return new Pool;
  }();
  return *current;
}

thread_local std::chrono::duration<double> time_in_parallel{0};

}  // namespace

double parallel_seconds() { return time_in_parallel.count(); }

void parallel_for(int threads, int64_t count, const std::function<void(int64_t)>& task) {
  const auto began = std::chrono::steady_clock::now();
  Job job(task, int(std::clamp<int64_t>(count, 1, threads)), count);
  if (job.threads > 1) {
    pool().run(job);
  } else {
    job.work(0);
  }
  if (count > 1) time_in_parallel += std::chrono::steady_clock::now() - began;
  if (job.error) std::rethrow_exception(job.error);
}

float* thread_scratch(int64_t floats) {
  thread_local Kept<float> scratch;
  return scratch.resize(floats);
}

}  // namespace nht::cpu

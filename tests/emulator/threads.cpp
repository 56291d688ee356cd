// A real thread per CUDA thread, for ThreadSanitizer. Only what a kernel itself asks for orders their memory accesses,
// except that blocks run one after another and that a warp function also orders its own lanes.
#include <pthread.h>

#include <condition_variable>
#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <thread>
#include <vector>

#include "scheduler.h"

namespace emulator {
namespace {

thread_local int current;

struct Lock {
  std::mutex mutex;
  std::condition_variable opened;
};

// Gates are few and never move. Two that shared a lock would be ordered with each other.
Lock& lock_of(const Gate& gate) {
  constexpr int kSlots = 4099;
  static std::atomic<const Gate*> owners[kSlots];
  static Lock locks[kSlots];
  for (size_t slot = uintptr_t(&gate) % kSlots;; slot = (slot + 1) % kSlots) {
    const Gate* owner = nullptr;
    if (owners[slot].compare_exchange_strong(owner, &gate, std::memory_order_relaxed) || owner == &gate) {
      return locks[slot];
    }
  }
}

}  // namespace

int current_thread() { return current; }

void pass(Gate& gate, bool (*arrive)(void*), void* context) {
  Lock& lock = lock_of(gate);
  std::unique_lock<std::mutex> held(lock.mutex);
  const uint32_t openings = gate.openings;
  if (!arrive(context)) return lock.opened.wait(held, [&] { return gate.openings != openings; });
  ++gate.openings;
  lock.opened.notify_all();
}

void abandon(const char* reason) {
  fprintf(stderr, "%s\n", reason);
  _Exit(1);
}

bool run_block(int threads, unsigned, const std::function<void()>& body) {
  pthread_barrier_t finish;  // No thread ends early: the sanitizer would take its successor for the same one.
  pthread_barrier_init(&finish, nullptr, threads);
  std::vector<std::thread> running;
  for (int thread = 0; thread < threads; ++thread) {
    running.emplace_back([&, thread] {
      current = thread;
      body();
      pthread_barrier_wait(&finish);
    });
  }
  for (std::thread& thread : running) thread.join();
  pthread_barrier_destroy(&finish);
  return true;
}

}  // namespace emulator

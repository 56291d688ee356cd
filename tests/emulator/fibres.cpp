// A fibre per CUDA thread. One warp runs as far as it can before the next has its turn, which is the worst case for a
// missing barrier. Warps and lanes go forwards, backwards or shuffled, changing from block to block.
#undef _FORTIFY_SOURCE  // It forbids a jump to another stack.
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <deque>
#include <memory>
#include <numeric>
#include <random>
#include <vector>

#include "scheduler.h"

namespace emulator {
namespace {

constexpr size_t kStackBytes = 128 << 10;

struct Fibre {
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
  jmp_buf resume;
  bool started = false, done = false;
  const Gate* gate = nullptr;
  uint32_t openings = 0;

  bool can_run() const { return !done && !(gate && gate->openings == openings); }
};

std::deque<Fibre> fibres;
jmp_buf scheduler;
const std::function<void()>* current_body;
int current;
bool abandoned;

// swapcontext would make a system call each time.
void yield() {
  if (!_setjmp(fibres[current].resume)) _longjmp(scheduler, 1);
}

void serve() {
  for (;; yield()) {
    (*current_body)();
    fibres[current].done = true;
  }
}

__attribute__((noinline)) void switch_to(int thread) {
  Fibre& fibre = fibres[current = thread];
  fibre.gate = nullptr;
  if (_setjmp(scheduler)) return;
  if (fibre.started) _longjmp(fibre.resume, 1);
  fibre.started = true;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = fibre.stack.get();
  context.uc_stack.ss_size = kStackBytes;
  makecontext(&context, serve, 0);
  setcontext(&context);
}

std::vector<int> order(int count, unsigned variant) {
  std::vector<int> indices(count);
  std::iota(indices.begin(), indices.end(), 0);
  if (variant % 3 == 1) std::reverse(indices.begin(), indices.end());
  if (variant % 3 == 2) std::shuffle(indices.begin(), indices.end(), std::minstd_rand(variant));
  return indices;
}

}  // namespace

int current_thread() { return current; }

void pass(Gate& gate, bool (*arrive)(void*), void* context) {
  fibres[current].gate = &gate;
  fibres[current].openings = gate.openings;
  if (arrive(context)) ++gate.openings;
  yield();  // The last to come too, so that it has no lead.
}

void abandon(const char*) {
  abandoned = true;
  _longjmp(scheduler, 1);
}

bool run_block(int threads, unsigned variant, const std::function<void()>& body) {
  if (int(fibres.size()) < threads) fibres.resize(threads);
  for (Fibre& fibre : fibres) fibre.done = false, fibre.gate = nullptr;
  current_body = &body;
  abandoned = false;
  const std::vector<int> warps = order(threads / 32, variant), lanes = order(32, variant);
  const auto advance = [&](int warp) {
    bool moved = false;
    for (const int lane : lanes) {
      if (abandoned || !fibres[32 * warp + lane].can_run()) continue;
      switch_to(32 * warp + lane);
      moved = true;
    }
    return moved;
  };
  for (bool moved = true; moved;) {
    moved = false;
    for (const int warp : warps) {
      while (advance(warp)) moved = true;
    }
  }
  if (std::all_of(fibres.begin(), fibres.begin() + threads, [](const Fibre& fibre) { return fibre.done; })) return true;
  fibres.clear();
  return false;
}

}  // namespace emulator

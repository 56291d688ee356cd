// How the threads of a block take turns: as fibres, or as real threads.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>

namespace emulator {

// Where some threads wait for each other.
struct Gate {
  std::atomic<uint32_t> openings{0};
};

// Runs body() once on each thread. `variant` picks the order. Returns false if they were abandoned, or all wait.
bool run_block(int threads, unsigned variant, const std::function<void()>& body);
int current_thread();

// Calls arrive() with the gate to itself. If that returns true the gate opens. Otherwise this waits until it does.
void pass(Gate& gate, bool (*arrive)(void*), void* context);

// Ends the block from within one of its threads.
[[noreturn]] void abandon(const char* reason);

}  // namespace emulator

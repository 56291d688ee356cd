// Large arrays. The first touch of each 4 kB page is a fault, and at a million primitives those are a quarter of a
// step.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace nht::cpu {

// Asks for huge pages under an array that is about to be filled for the first time. It is only a hint.
template <class T>
void prefer_huge_pages([[maybe_unused]] T* array, [[maybe_unused]] int64_t count) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 2 << 20;
  constexpr uintptr_t kLeastBytes = 8 * kHugePage;  // Smaller arrays come from memory that has been touched before.
  const uintptr_t start = reinterpret_cast<uintptr_t>(array), bytes = count * sizeof(T);
  if (!array || bytes < kLeastBytes) return;
  const uintptr_t first = (start + kHugePage - 1) / kHugePage * kHugePage;
  madvise(reinterpret_cast<void*>(first), (start + bytes - first) / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

// Memory that is kept from one use to the next. It starts on a cache line, and is never initialised.
template <class T>
class Kept {
 public:
  // Returns room for `count` values. What was there is lost if it has to grow.
  T* resize(int64_t count) {
    const size_t needed = count * sizeof(T) / sizeof(Line) + 1;
    if (needed > capacity_) {
      lines_.reset();
      capacity_ = 0;
      lines_.reset(new Line[needed + needed / kSpareShare]);
      capacity_ = needed + needed / kSpareShare;
      prefer_huge_pages(lines_.get(), needed);
    }
    return data();
  }

  T* data() const { return reinterpret_cast<T*>(lines_.get()); }

 private:
  static constexpr size_t kSpareShare = 8;  // Pages that are never touched cost nothing.
  struct alignas(64) Line {
    unsigned char bytes[64];
  };
  std::unique_ptr<Line[]> lines_;
  size_t capacity_ = 0;
};

}  // namespace nht::cpu

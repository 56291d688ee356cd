#include "cpu/levels.h"

#include "core/kinds.h"

#if defined(NHT_X86_LEVELS) && defined(_MSC_VER)
#include <intrin.h>
#elif defined(NHT_X86_LEVELS)
#include <cpuid.h>
#endif

#define NHT_DECLARE_LEVEL(name)               \
  namespace nht::name {                       \
  extern const cpu::Kernels kKernels[kKinds]; \
  }
NHT_DECLARE_LEVEL(avx512)
NHT_DECLARE_LEVEL(avx2)
NHT_DECLARE_LEVEL(baseline)
NHT_DECLARE_LEVEL(plain)

namespace nht::cpu {
namespace {

#if defined(NHT_X86_LEVELS) && defined(_MSC_VER)
// The processor must have the instructions, and the operating system must save their registers.
bool supports(unsigned leaf7_ebx, unsigned saved_state) {
  constexpr unsigned kFmaAndXsave = 1u << 12 | 1u << 27;
  int basic[4], extended[4];
  __cpuid(basic, 1);
  __cpuidex(extended, 7, 0);
  return (basic[2] & kFmaAndXsave) == kFmaAndXsave && (extended[1] & leaf7_ebx) == leaf7_ebx &&
         (_xgetbv(0) & saved_state) == saved_state;
}
bool has_avx2() { return supports(1u << 5, 0x06); }
bool has_avx512() { return supports(1u << 16 | 1u << 17 | 1u << 30 | 1u << 31, 0xE6); }
#elif defined(NHT_X86_LEVELS)
bool has_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
bool has_avx512() {
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
         __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
}
#endif

#if defined(NHT_X86_LEVELS) && !defined(_MSC_VER)
// Some of Intel's processors have the instruction too. Its gain has been measured on AMD's alone.
Bfloat16 avx512_bfloat16() {
  unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
  if (!__get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx) || !(eax & 1u << 5)) return Bfloat16::kMissing;
  return __builtin_cpu_is("amd") ? Bfloat16::kFaster : Bfloat16::kSlower;
}
#elif defined(NHT_X86_LEVELS)
Bfloat16 avx512_bfloat16() { return Bfloat16::kSlower; }
#endif

std::vector<Level> find_levels() {
  std::vector<Level> levels;
#if defined(NHT_X86_LEVELS)
  if (has_avx2() && has_avx512()) levels.push_back({"avx512", avx512::kKernels, avx512_bfloat16()});
  if (has_avx2()) levels.push_back({"avx2", avx2::kKernels});
#endif
  levels.push_back({"baseline", baseline::kKernels});
  levels.push_back({"plain", plain::kKernels});
  return levels;
}

}  // namespace

const std::vector<Level>& usable_levels() {
  // In a virtual machine, each question to the processor takes tens of microseconds.
  static const std::vector<Level> levels = find_levels();
  return levels;
}

}  // namespace nht::cpu

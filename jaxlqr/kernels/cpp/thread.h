// What every CUDA kernel shares. A thread has one run, so a Number is one real: this stands in for numbers.h.
//
// NVRTC has no headers, and is told that every function is for the device. All is inlined and all sizes are known, so
// that a run stays in registers. The tests compile this for the host too, and define CUDA's own names before it.
#pragma once

#define IN_THREAD 1
#define WIDE 1
#define OUT_OF_LINE __forceinline__
#define PLAIN __forceinline__
#define FOR _Pragma("unroll") for

#ifdef __CUDACC_RTC__
using int8_t = signed char;
using int16_t = short;
using int32_t = int;
using int64_t = long long;
using uint8_t = unsigned char;
using uint16_t = unsigned short;
using uint32_t = unsigned;
#endif

using Whole = long long;
using Unsigned = unsigned long long;
using Real = double;
using Number = double;
using Vector = double;
using Mask = bool;

constexpr bool kIsDouble = true;
constexpr int kEntries = 1, kVectorBytes = sizeof(Real);
constexpr Real kEpsilon = 0x1p-52, kTiny = 0x1p-1022;
#define kInfinity __longlong_as_double(0x7FF0000000000000)
#define kNaN __longlong_as_double(0x7FF8000000000000)

template <class T>
PLAIN T load(const T* from) {
  return *from;
}
PLAIN void store(Number* to, Number value) { *to = value; }
PLAIN constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
PLAIN Number splat(Real value) { return value; }
PLAIN bool any(Mask mask) { return mask; }
PLAIN Mask everywhere() { return true; }
PLAIN Number absolute(Number a) { return fabs(a); }
PLAIN Number root(Number a) { return sqrt(a); }

// A kernel takes three arrays of 64-bit words: see kernels/cuda.py. The first begins with these, and all runs share
// it. The other two have a column for each run, so that neighbouring threads touch neighbouring words.
enum Heading { kRuns, kSpan, kSpans, kHeadings };

struct Column {
  const Whole* own;
  Whole* results;
  Whole runs, run;

  PLAIN bool exists() const { return run < runs; }  // the last block need not be full
  PLAIN Whole given(int row) const { return own[row * runs + run]; }
  PLAIN Whole& result(Whole row) const { return results[row * runs + run]; }
};

#define KERNEL(function)                                                                                         \
  extern "C" __global__ void __launch_bounds__(kThreads)                                                         \
      jaxlqr_run(const Whole* __restrict__ common, const Whole* __restrict__ own, Whole* __restrict__ results) { \
    function(common, Column{own, results, common[kRuns], Whole(blockIdx.x) * kThreads + threadIdx.x});           \
  }

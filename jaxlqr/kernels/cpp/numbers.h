// The numbers that the kernels compute with, in the vector extensions that GCC and Clang share.
//
// Two macros choose what is built. REAL is double or float. With WIDE=0 a Number holds one entry of several
// runs' matrices, a run in each lane, which suits small matrices. With WIDE=1 a Number is one real, and a
// Vector holds neighbouring entries of a row. The same code serves both.
#pragma once

#include <stddef.h>
#include <stdint.h>

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

#define OUT_OF_LINE __attribute__((noinline))   // inlining these would double the time to build
#define FOR for                                 // over rows or columns, which thread.h unrolls

using Real = REAL;
constexpr bool kIsDouble = sizeof(Real) == 8;
constexpr int kReals = kVectorBytes / sizeof(Real);  // in a Vector
constexpr Real kEpsilon = kIsDouble ? __DBL_EPSILON__ : __FLT_EPSILON__;
constexpr Real kTiny = kIsDouble ? __DBL_MIN__ : __FLT_MIN__;
constexpr Real kInfinity = __builtin_inf();
constexpr Real kNaN = __builtin_nan("");

typedef Real Vector __attribute__((vector_size(kVectorBytes)));
using Bits = decltype(Vector{} < Vector{});

#if WIDE
using Number = Real;
#else
using Number = Vector;
#endif
using Mask = decltype(Number{} < Number{});
constexpr int kLanes = sizeof(Number) / sizeof(Real);  // runs in a Number
constexpr int kEntries = kReals / kLanes;              // Numbers in a Vector

template <class T>
inline T load(const void* from) {
  T value;
  __builtin_memcpy(&value, from, sizeof(T));
  return value;
}

template <class T>
inline void store(void* to, T value) {
  __builtin_memcpy(to, &value, sizeof(T));
}

template <class T>
inline T min(T a, T b) {
  return a < b ? a : b;
}

template <class T>
inline T max(T a, T b) {
  return a > b ? a : b;
}

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

// For a value that is used several times. GCC would load it anew for each, and the loads then limit the speed.
inline Vector in_register(Vector value) {
#if defined(__AVX2__) && !defined(__clang__) && __BIGGEST_ALIGNMENT__ >= 32
  if constexpr (kVectorBytes <= __BIGGEST_ALIGNMENT__) asm("" : "+v"(value));
#endif
  return value;
}

inline Number splat(Real value) { return value - Number{}; }
inline Real& lane(Number& number, int index) { return reinterpret_cast<Real*>(&number)[index]; }

#if WIDE
inline bool is_set(Mask mask, int) { return mask; }
inline bool any(Mask mask) { return mask; }
inline Number absolute(Number a) { return __builtin_fabs(a); }
#else
inline bool is_set(Mask mask, int index) { return mask[index]; }
inline bool any(Mask mask) {
  auto found = mask[0];
#pragma GCC unroll 16
  for (int i = 1; i < kLanes; i++) found |= mask[i];
  return found;
}
inline Number absolute(Number a) { return (Number)((Bits)a & ~(Bits)splat(-0.0)); }
#endif

// The Number whose lane l is value(l).
template <class Value, class... Lanes>
__attribute__((always_inline)) inline Number from_lanes(Value value, Lanes... so_far) {
  if constexpr (sizeof...(Lanes) == kLanes)
    return Number{so_far...};
  else
    return from_lanes(value, so_far..., Real(value(sizeof...(Lanes))));
}

inline Mask everywhere() { return Number{} == 0; }

inline Number root(Number a) {
  for (int i = 0; i < kLanes; i++) lane(a, i) = kIsDouble ? __builtin_sqrt(lane(a, i)) : __builtin_sqrtf(lane(a, i));
  return a;
}

// Memory for one thread's matrices, handed out like a stack.
class Arena {
 public:
  explicit Arena(size_t bytes) : memory_(allocate(bytes + kVectorBytes)) {
    top = first_ = static_cast<char*>(memory_) + (memory_ ? -reinterpret_cast<uintptr_t>(memory_) % kVectorBytes : 0);
    end_ = memory_ ? first_ + bytes : nullptr;
    failed = !memory_;
  }
  Arena(const Arena&) = delete;
  ~Arena() { __builtin_free(memory_); }

  // If it runs out, it starts again and sets `failed`. So a wrong estimate gives an error, and never a crash.
  template <class T>
  T* take(size_t count) {
    size_t bytes = ceil_div(count * sizeof(T), kVectorBytes) * kVectorBytes;
    if (bytes > static_cast<size_t>(end_ - top)) top = first_, failed = true;
    top += bytes;
    return reinterpret_cast<T*>(top - bytes);
  }

  char* top;
  bool failed;

 private:
  // The padding of rows is computed with too, so it must be defined.
  static void* allocate(size_t bytes) { return WIDE ? __builtin_calloc(bytes, 1) : __builtin_malloc(bytes); }

  void* memory_;
  char *first_, *end_;
};

// Gives back, at the end of a block, all that was taken from the arena within it.
class Scope {
 public:
  explicit Scope(Arena* arena) : arena_(arena), top_(arena->top) {}
  Scope(const Scope&) = delete;
  ~Scope() { arena_->top = top_; }

 private:
  Arena* arena_;
  char* top_;
};

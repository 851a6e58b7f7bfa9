// The types and the plain operations in which a generated step is written, with a run in each lane.
//
// Every value has 64 bits. A narrower type is imitated by rounding or wrapping after each operation. Where C++ leaves
// a result undefined, it is XLA's.
#pragma once

#include "numbers.h"

namespace {

using Whole = Bits;
using Truth = Bits;  // all its bits are set, or none
typedef uint64_t Unsigned __attribute__((vector_size(kVectorBytes)));
typedef float Singles __attribute__((vector_size(4 * kLanes)));

#define PLAIN __attribute__((always_inline, unused)) inline

PLAIN Number number(double value) { return splat(value); }
PLAIN Whole whole(int64_t value) { return Whole{} + value; }
PLAIN Truth truth(bool value) { return whole(-int64_t(value)); }
PLAIN Whole shared(int64_t bits) { return whole(bits); }
PLAIN Number as_number(Whole bits) { return (Number)bits; }
PLAIN Number as_single(Whole bits) { return (Number)bits; }
PLAIN Whole as_whole(Whole bits) { return bits; }
PLAIN Truth as_truth(Whole bits) { return bits; }
PLAIN Whole bits_of(Number a) { return (Whole)a; }
PLAIN Whole bits_of(Whole a) { return a; }
PLAIN Number drawn(const float* noise, int coordinate) {
  const Singles draws = load<Singles>(noise + coordinate * kLanes);
  return from_lanes([&](int l) { return draws[l]; });  // GCC 12 takes four instructions for __builtin_convertvector
}

// `any`, in one instruction where there is one.
PLAIN bool some(Truth a) {
#if defined(__AVX512DQ__)
  return __builtin_ia32_cvtq2mask512((long long __attribute__((vector_size(64))))a);
#elif defined(__AVX2__) && !defined(__AVX512F__)
  return __builtin_ia32_movmskpd256((Number)a);
#else
  return any(a);
#endif
}

PLAIN Number where(Truth condition, Number chosen, Number other) { return condition ? chosen : other; }
PLAIN Whole where(Truth condition, Whole chosen, Whole other) { return condition ? chosen : other; }
PLAIN Number larger(Number a, Number b) { return where((a > b) | (a != a), a, b); }
PLAIN Number smaller(Number a, Number b) { return where((a < b) | (a != a), a, b); }
PLAIN Whole larger(Whole a, Whole b) { return where(a > b, a, b); }
PLAIN Whole smaller(Whole a, Whole b) { return where(a < b, a, b); }
PLAIN Number clipped(Number a, double low, double high) {  // it keeps NaN
  return where(a < low, number(low), where(a > high, number(high), a));
}

PLAIN Truth is_finite(Number a) { return absolute(a) < kInfinity; }
PLAIN Number times_sign(Number a, Number of) { return as_number(bits_of(a) ^ (bits_of(of) & INT64_MIN)); }
PLAIN Number sign_of(Number a) { return where(absolute(a) > 0, times_sign(number(1), a), a); }
PLAIN Whole rank_of(Number a) { return bits_of(a) ^ ((bits_of(a) < 0) & INT64_MAX); }
PLAIN Whole sign_of(Whole a) { return (a < 0) - (a > 0); }

PLAIN Number nearest_even(Number a) {
  return where(absolute(a) < 0x1p52, times_sign((absolute(a) + 0x1p52) - 0x1p52, a), a);
}
PLAIN Number rounded_down(Number a) { return where(nearest_even(a) > a, nearest_even(a) - 1, nearest_even(a)); }
PLAIN Number nearest_away(Number a) {
  const Number below = rounded_down(absolute(a));
  return times_sign(where(absolute(a) - below >= 0.5, below + 1, below), a);
}

PLAIN Whole shifted_left(Whole a, Whole places) {
  return where((Unsigned)places < 64, (Whole)((Unsigned)a << (Unsigned)(places & 63)), Whole{});
}
PLAIN Whole shifted_right(Whole a, Whole places) {
  return where((Unsigned)places < 64, (Whole)((Unsigned)a >> (Unsigned)(places & 63)), Whole{});
}
PLAIN Whole halved(Whole a, Whole places) { return a >> where((Unsigned)places < 64, places, whole(63)); }

// A processor traps on a division by 0, and on one of the least number by -1.
PLAIN Whole safe_divisor(Whole b) { return where((b == 0) | (b == -1), whole(1), b); }
[[maybe_unused]] Whole quotient(Whole a, Whole b) {
  return where(b == 0, whole(-1), where(b == -1, Whole(-Unsigned(a)), a / safe_divisor(b)));
}
[[maybe_unused]] Whole remainder_of(Whole a, Whole b) { return where(b == 0, a, a % safe_divisor(b)); }
[[maybe_unused]] Number remainder_of(Number a, Number b) {
  if (!some(!(absolute(a) < absolute(b)))) return a;
  return from_lanes([&](int l) { return __builtin_fmod(a[l], b[l]); });
}

PLAIN Number single(Number a) { return __builtin_convertvector(__builtin_convertvector(a, Singles), Number); }
PLAIN Number to_number(Number a) { return a; }
PLAIN Number to_number(Whole a) { return __builtin_convertvector(a, Number); }

template <class Narrow>
PLAIN Whole wrapped(Whole a) {
  constexpr int kSpare = 64 - 8 * sizeof(Narrow);
  const Unsigned raised = (Unsigned)a << kSpare;
  return Narrow(-1) < 0 ? (Whole)raised >> kSpare : (Whole)(raised >> kSpare);
}

template <class Narrow>
PLAIN Whole to_whole(Number a) {
  constexpr bool kSigned = Narrow(-1) < 0;
  constexpr int64_t kMost = UINT64_MAX >> (64 - 8 * sizeof(Narrow) + kSigned), kLeast = kSigned ? -kMost - 1 : 0;
  const Truth below = a <= double(kLeast), above = a >= double(kMost);
  const Whole within = __builtin_convertvector(where(below | above | (a != a), Number{}, a), Whole);
  return where(below, whole(kLeast), where(above, whole(kMost), within));
}

}  // namespace

// The types and the operations in which a generated step is written, for a thread: lanes.h and elementary.h in one.
//
// Here float32 is native, and its slot holds its 32 bits. The elementary functions are CUDA's.
#pragma once

#include "thread.h"

namespace {

using Truth = int;  // 0 or 1, which is what C++ makes of an operation on two of them

PLAIN Number number(double value) { return value; }
PLAIN Whole whole(Whole value) { return value; }
PLAIN Truth truth(bool value) { return value; }
PLAIN float single(Number a) { return a; }
PLAIN Number as_number(Whole bits) { return __longlong_as_double(bits); }
PLAIN float as_single(Whole bits) { return __int_as_float(bits); }
PLAIN Whole as_whole(Whole bits) { return bits; }
PLAIN Truth as_truth(Whole bits) { return bits != 0; }
PLAIN Whole bits_of(Number a) { return __double_as_longlong(a); }
PLAIN Whole bits_of(float a) { return __float_as_uint(a); }
PLAIN Whole bits_of(Whole a) { return a; }
PLAIN Whole bits_of(Truth a) { return -a; }
PLAIN Number drawn(const float* noise, int coordinate) { return noise[coordinate]; }

template <class A, class B>
PLAIN auto where(Truth condition, A chosen, B other) {
  return condition ? chosen : other;
}
template <class T>
PLAIN T larger(T a, T b) {
  return a > b || a != a ? a : b;
}
template <class T>
PLAIN T smaller(T a, T b) {
  return a < b || a != a ? a : b;
}

PLAIN Truth is_finite(Number a) { return absolute(a) < kInfinity; }
PLAIN Number sign_of(Number a) { return absolute(a) > 0 ? copysign(1.0, a) : a; }
PLAIN Whole sign_of(Whole a) { return (a > 0) - (a < 0); }
PLAIN Whole rank_of(Number a) { return bits_of(a) < 0 ? bits_of(a) ^ (~0ull >> 1) : bits_of(a); }
PLAIN Number nearest_even(Number a) { return rint(a); }
PLAIN Number nearest_away(Number a) { return round(a); }
PLAIN Number rounded_down(Number a) { return floor(a); }

PLAIN Whole shifted_left(Whole a, Unsigned places) { return places < 64 ? Unsigned(a) << places : 0; }
PLAIN Whole shifted_right(Whole a, Unsigned places) { return places < 64 ? Unsigned(a) >> places : 0; }
PLAIN Whole halved(Whole a, Unsigned places) { return a >> (places < 64 ? places : 63); }
PLAIN Whole quotient(Whole a, Whole b) { return b == 0 ? -1 : b == -1 ? Whole(-Unsigned(a)) : a / b; }
PLAIN Whole remainder_of(Whole a, Whole b) { return b == 0 ? a : b == -1 ? 0 : a % b; }
PLAIN Number remainder_of(Number a, Number b) { return fmod(a, b); }
PLAIN Number to_number(Number a) { return a; }

template <class Narrow>
PLAIN Whole wrapped(Whole a) {
  return Narrow(a);
}

template <class Narrow>
PLAIN Whole to_whole(Number a) {
  constexpr bool kSigned = Narrow(-1) < Narrow(1);
  constexpr Whole kMost = ~0ull >> (64 - 8 * sizeof(Narrow) + kSigned), kLeast = kSigned ? -kMost - 1 : 0;
  return a <= double(kLeast) ? kLeast : a >= double(kMost) ? kMost : a == a ? Whole(a) : 0;
}

// clang-format off
#define FROM_CUDA(name) PLAIN Number f_##name(Number x) { return name(x); }
FROM_CUDA(exp) FROM_CUDA(exp2) FROM_CUDA(expm1) FROM_CUDA(log) FROM_CUDA(log1p) FROM_CUDA(cbrt)
FROM_CUDA(asin) FROM_CUDA(acos) FROM_CUDA(atan) FROM_CUDA(erf) FROM_CUDA(erfc)
FROM_CUDA(sinh) FROM_CUDA(cosh) FROM_CUDA(tanh) FROM_CUDA(asinh) FROM_CUDA(acosh) FROM_CUDA(atanh)
PLAIN Number f_pow(Number x, Number y) { return pow(x, y); }
// clang-format on
PLAIN Number f_atan2(Number y, Number x) { return atan2(y, x); }

struct Point {
  Number sine, cosine;
};

PLAIN Point on_circle(Number angle) {
  Point found;
  sincos(angle, &found.sine, &found.cosine);
  return found;
}

}  // namespace

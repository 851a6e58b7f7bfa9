// The elementary functions, for a run in each lane. Each is within 4 ulp over its whole range, and follows C's rules
// for NaN and infinity. A lane's result does not depend on the others.
//
// The libraries of such functions need a processor's intrinsics or glibc, and take longer to include than a step takes
// to build. The series here are Taylor's or Pade's, so a reader can check each coefficient. A product that must be
// exact has factors of few bits, so it does not matter whether the compiler fuses it with a sum.
#pragma once

#include "lanes.h"

namespace {

#define ELEMENTARY [[maybe_unused]]  // a compiler inlines it where a step calls it only once

constexpr double kPi = 3.141592653589793, kLog2 = 0.6931471805599453;
constexpr double kLog2High = 0x1.62e42ffp-1, kLog2Low = -0x1.718432a1b0e26p-35;
constexpr double kRounder = 0x1.8p52;  // a sum with this has the nearest whole number in its last bits

// The even and the odd powers are summed side by side, which halves the wait.
template <int kTerms>
PLAIN Number series(const double (&terms)[kTerms], Number x, int first = 0) {
  Number sums[2] = {number(terms[kTerms - 2 + kTerms % 2]), number(terms[kTerms - 1 - kTerms % 2])};
#pragma GCC unroll 16
  for (int i = kTerms - 3; i >= first; i--) sums[i % 2] = sums[i % 2] * (x * x) + terms[i];
  return sums[first] + x * sums[1 - first];
}

template <int kBits>
PLAIN Number leading(Number a) {
  return as_number(bits_of(a) & -(int64_t(1) << (53 - kBits)));
}

PLAIN Number two_to(Whole n) { return (Number)((Unsigned)(n + 1023) << 52); }

// e^(x + low) = 2^n e^r, with |r| at most log(2) / 2.
struct Exponential {
  Whole n;
  Number r;

  static PLAIN Exponential of(Number x, Number low = -Number{}) {
    const Number sum = x * (1 / kLog2) + kRounder, n = sum - kRounder;
    return {bits_of(sum) - bits_of(number(kRounder)), (x - n * kLog2High) + (low - n * kLog2Low)};
  }

  PLAIN Number less_one() const {  // e^r - 1
    constexpr double kTerms[] = {1. / 2,     1. / 6,      1. / 24,      1. / 120,      1. / 720,       1. / 5040,
                                 1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    return r + r * r * series(kTerms, r);
  }

  // The power of 2 comes in two factors, since it alone may overflow.
  PLAIN Number value(int halvings = 0) const {
    return (1 + less_one()) * two_to(n >> 1) * two_to(n - (n >> 1) - halvings);
  }
};

PLAIN Number in_range(Number exponent) { return clipped(exponent, -750, 750); }

ELEMENTARY Number f_exp(Number x) { return Exponential::of(in_range(x)).value(); }

ELEMENTARY Number f_exp2(Number x) {
  const Number a = clipped(x, -1080, 1080), high = leading<20>(a);
  return Exponential::of(high * kLog2High, high * kLog2Low + (a - high) * kLog2).value();
}

ELEMENTARY Number f_expm1(Number x) {
  const Exponential e = Exponential::of(clipped(x, -40, 750));
  return where(x > 40, e.value(), where(x == 0, x, two_to(e.n) * e.less_one() + (two_to(e.n) - 1)));
}

// Pade's e^r = (even + odd) / (even - odd) has half as many terms, and shares the division.
ELEMENTARY Number f_tanh(Number x) {
  const auto [n, r] = Exponential::of(2 * where(absolute(x) > 20, number(20), absolute(x)));
  const Number z = r * r, more = two_to(n) + 1, less = two_to(n) - 1;
  const Number even = 1 + z * (5. / 44 + z * (1. / 792 + z * (1. / 665280)));
  const Number odd = r * (0.5 + z * (1. / 66 + z * (1. / 15840)));
  return times_sign((less * even + more * odd) / (more * even + less * odd), x);
}

ELEMENTARY Number f_cosh(Number x) {
  const Number half = Exponential::of(in_range(absolute(x))).value(1);
  return half + 0.25 / half;
}

ELEMENTARY Number f_sinh(Number x) {
  const Number t = f_expm1(absolute(x));
  return times_sign(where(absolute(x) > 40, f_cosh(x), 0.5 * (t + t / (t + 1))), x);
}

// x = 2^n m, with m between the roots of 1/2 and 2. Then log m = 2 atanh s, with s = (m - 1) / (m + 1).
struct Logarithm {
  Number n, m;

  static PLAIN Logarithm of(Number x) {
    constexpr int64_t kOne = 0x3FF0000000000000, kRootHalf = 0x3FE6A09E667F3BCD;
    const Truth tiny = x < kTiny;
    const Whole bits = bits_of(where(tiny, x * 0x1p54, x)) + (kOne - kRootHalf);
    const Number biased = as_number((Whole)((Unsigned)bits >> 52) | bits_of(number(0x1p52)));
    return {biased - where(tiny, number(0x1p52 + 1077), number(0x1p52 + 1023)),
            as_number((bits & 0xFFFFFFFFFFFFF) + kRootHalf)};
  }
};

constexpr double kAtanh[] = {2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11, 2. / 13,
                             2. / 15, 2. / 17, 2. / 19, 2. / 21, 2. / 23, 2. / 25};

ELEMENTARY Number f_log(Number x) {
  const auto [n, m] = Logarithm::of(x);
  const Number f = m - 1, s = f / (m + 1), z = s * s;
  const Number found = n * kLog2High + (f - (s * (f - z * series(kAtanh, z)) - n * kLog2Low));
  return where(x > 0, where(x < kInfinity, found, x), where(x == 0, number(-kInfinity), number(kNaN)));
}

ELEMENTARY Number f_log1p(Number x) {
  const Number sum = 1 + x, found = f_log(sum);
  return where(sum == 1, x, where(is_finite(found), found + (x - (sum - 1)) / sum, found));
}

// y log x may reach 750, so the logarithm needs 63 bits. Each number is a short head, and a tail.
ELEMENTARY Number f_pow(Number x, Number y) {
  const Number a = absolute(x), b = clipped(y, -0x1p70, 0x1p70);
  const auto [n, m] = Logarithm::of(a);
  const Number head = leading<26>((m - 1) / (m + 1)), below = leading<26>(m + 1);
  const Number tail = (((m - 1) - head * below) - head * (m - (below - 1))) / (m + 1), s = head + tail, z = s * s;
  constexpr double kTwoThirds = 5461. / 8192, kRest = 1. / 24576;
  const Number c = leading<13>(head), cube = c * c * c;
  const Number small = kRest * cube + 2. / 3 * ((head - c) + tail) * (z + s * c + c * c);
  const Number first = n * kLog2High + 2 * head, second = first + kTwoThirds * cube;
  const Number lost = ((n * kLog2High - first) + 2 * head) + ((first - second) + kTwoThirds * cube);
  const Number rest = lost + 2 * tail + small + s * z * z * series(kAtanh, z, 1) + n * kLog2Low;
  const Number log_head = leading<26>(second + rest), log_tail = (second - log_head) + rest;

  const Number exponent = leading<26>(b) * log_head, low = (b - leading<26>(b)) * log_head + b * log_tail;
  Number found = Exponential::of(in_range(exponent), where(absolute(exponent) < 750, low, Number{})).value();
  found = where((a == 0) | (a == kInfinity), where((a == 0) ^ (b > 0), number(kInfinity), Number{}), found);
  const Truth is_whole = nearest_even(b) == b, is_odd = is_whole & (nearest_even(b / 2) != b / 2);
  const Truth is_undefined = (x != x) | (y != y) | ((x < 0) & is_finite(x) & !is_whole);
  return where((x == 1) | (y == 0), number(1),
               where(is_undefined, number(kNaN), where(is_odd, times_sign(found, x), found)));
}

ELEMENTARY Number f_cbrt(Number x) {
  const Number near = times_sign(f_exp(f_log(absolute(x)) / 3), x);
  return where((x != 0) & is_finite(x), near - (near - x / (near * near)) / 3, x);
}

ELEMENTARY Number f_asinh(Number x) {
  const Number a = absolute(x);
  const Truth large = a > 0x1p28;
  const Number found = f_log1p(where(large, a - 1, a + a * a / (1 + root(1 + a * a))));
  return times_sign(where(large, found + kLog2, found), x);
}

ELEMENTARY Number f_acosh(Number x) {
  const Truth large = x > 0x1p28;
  const Number t = x - 1, found = f_log1p(where(large, t, t + root(t * (t + 2))));
  return where(x < 1, number(kNaN), where(large, found + kLog2, found));
}

ELEMENTARY Number f_atanh(Number x) { return times_sign(0.5 * f_log1p(2 * absolute(x) / (1 - absolute(x))), x); }

struct Point {
  Number sine, cosine;
};

// An angle so large needs up to a thousand bits of pi. It is rare, and left to the C library.
ELEMENTARY OUT_OF_LINE __attribute__((cold)) void far_around(const Number* angle, const Truth* far, Point* point) {
  for (int l = 0; l < kLanes; l++)
    if ((*far)[l]) point->sine[l] = __builtin_sin((*angle)[l]), point->cosine[l] = __builtin_cos((*angle)[l]);
}

// Cody and Waite's reduction, with pi / 2 in four parts.
ELEMENTARY Point on_circle(Number angle) {
  constexpr double kSine[] = {-1. / 6,        1. / 120,        -1. / 5040,          1. / 362880,
                              -1. / 39916800, 1. / 6227020800, -1. / 1307674368000, 1. / 355687428096000};
  constexpr double kCosine[] = {-1. / 2,       1. / 24,        -1. / 720,         1. / 40320,
                                -1. / 3628800, 1. / 479001600, -1. / 87178291200, 1. / 20922789888000};
  constexpr double kQuarter[] = {0x1.921fb544p+0, 0x1.0b4611a6p-34, 0x1.3198a2ep-69, 0x1.b839a252049c1p-104};
  const Number sum = angle * (2 / kPi) + kRounder, n = sum - kRounder;
  const Number r = (((angle - n * kQuarter[0]) - n * kQuarter[1]) - n * kQuarter[2]) - n * kQuarter[3], z = r * r;
  const Number sine = r * (1 + z * series(kSine, z)), cosine = 1 + z * series(kCosine, z);
  const Unsigned quarters = (Unsigned)sum;
  const Truth across = (quarters & 1) != 0, far = (absolute(angle) > 0x1p20) & is_finite(angle);
  const Point found = {times_sign(where(across, cosine, sine), (Number)(quarters << 62)),
                       times_sign(where(across, sine, cosine), (Number)((quarters + 1) << 62))};
  if (__builtin_expect(!some(far), 1)) return found;
  Point mended = found;
  const Number angles = angle;
  const Truth which = far;
  far_around(&angles, &which, &mended);
  return mended;
}

// The series is taken about the nearest quarter of the slope.
ELEMENTARY Number f_atan2(Number y, Number x) {
  constexpr double kAtan[] = {-1. / 3, 1. / 5, -1. / 7, 1. / 9, -1. / 11, 1. / 13, -1. / 15, 1. / 17, -1. / 19};
  constexpr double kOfQuarters[] = {0.24497866312686414, 0.4636476090008061, 0.6435011087932844, kPi / 4};
  const Number low = smaller(absolute(x), absolute(y)), high = larger(absolute(x), absolute(y));
  const Number slope = where(low == high, where(low == 0, Number{}, number(1)), low / high);
  const Number near = nearest_even(4 * slope - 0.125) / 4, u = (slope - near) / (1 + slope * near);
  Number angle = {};
#pragma GCC unroll 4
  for (int i = 0; i < 4; i++) angle = where(near == (i + 1) / 4., number(kOfQuarters[i]), angle);
  angle += u + u * (u * u) * series(kAtan, u * u);
  angle = where(absolute(y) > absolute(x), kPi / 2 - angle, angle);
  return times_sign(where(bits_of(x) < 0, kPi - angle, angle), y);
}

ELEMENTARY Number f_atan(Number x) { return f_atan2(x, number(1)); }
ELEMENTARY Number f_asin(Number x) { return f_atan2(x, root((1 - x) * (1 + x))); }
ELEMENTARY Number f_acos(Number x) { return f_atan2(root((1 - x) * (1 + x)), x); }

// These two are the C library's, lane by lane.
ELEMENTARY Number f_erf(Number x) {
  return from_lanes([&](int l) { return __builtin_erf(x[l]); });
}
ELEMENTARY Number f_erfc(Number x) {
  return from_lanes([&](int l) { return __builtin_erfc(x[l]); });
}

}  // namespace

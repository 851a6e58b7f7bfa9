// Riccati and Lyapunov equations by doubling. Each function is the twin of one in linalg/, which explains it.
//
// A lane that has finished is left as it is, so a problem's answer does not depend on its neighbours.
#pragma once

#include "square.h"

namespace {

constexpr int kMostDoublings = kIsDouble ? 46 : 22;

// Turns `sum` into P + A'PA + A'A'PAA + ..., and says whether the powers of A died out.
Mask sum_powers(const Matrix& A, const Matrix& sum, Mask going) {
  Scope outer(A.arena);
  return in_quickest_form(A.rows, [&](auto form) {
    auto power = form(A), P = form(sum);
    Mask decayed = {};
    for (int count = 0; count < kMostDoublings && any(going); count++) {
      Scope scope(A.arena);
      add_where(going, P, power.t() * (P * power));
      overwrite(power, power * power);
      const Number size = magnitude(power);
      decayed = decayed || (going && size <= kEpsilon);
      going = going && size > kEpsilon && size < kInfinity;
    }
    overwrite(sum, view(P, A.arena));
    return decayed;
  });
}

constexpr Real kDecayed = 1e-9;

// Turns `solution` from H into the X of X = A'X(I + GX)^-1 A + H, and says whether A has decayed.
// With a `base` it pivots, and goes on until base + X stops moving. Without, it goes on until A has.
Mask double_riccati(const Matrix& loop, const Matrix& reach, const Matrix& solution, const Matrix* base, Mask going) {
  Arena* arena = loop.arena;
  Scope outer(arena);
  return in_quickest_form(loop.rows, [&](auto form) {
    auto A = form(loop), G = form(reach), H = form(solution);
    const auto identity = diagonal_like(A, 1);
    Mask decayed = magnitude(A) <= kDecayed;
    if (!base) going = magnitude(A) > kDecayed;
    for (int count = 0; count < (base ? kMostDoublings + 4 : 20) && any(going); count++) {
      Scope scope(arena);
      const auto sum = identity + G * H, back = A.t();
      const auto inverse = base ? form(solve(view(sum, arena), view(identity, arena), true)) : inverse_of_definite(sum);
      const auto ahead = inverse * A, step = symmetric(back * H * ahead);
      const auto further = A * ahead;
      add_where(going, H, step);
      Number moved = {};
      for (int i = 0; base && i < H.rows; i++)
        moved += ::absolute(step(i, i)) / (::absolute((*base)(i, i)) + kTiny + ::absolute(H(i, i)));
      const Number size = magnitude(further);
      decayed = decayed || (going && size <= kDecayed);
      going = going && (base ? moved > kEpsilon : size > kDecayed);
      if (any(going)) add_where(going, G, symmetric(A * (inverse * G) * back)), overwrite(A, further);
    }
    overwrite(solution, view(H, arena));
    return decayed;
  });
}

struct Solution {
  Matrix P, K;
  Number status;
};

inline Solution quick_riccati(const Matrix& A, const Matrix& B, const Matrix& Q, const Matrix& R) {
  constexpr Real kResidual = 1e-11;
  const Matrix P = copy(Q);
  const Mask decayed = double_riccati(A, B * solve(R, B.t(), false), P, nullptr, everywhere());
  const Matrix BP = B.t() * P, K = solve(R + BP * B, BP * A, false) * splat(-1);
  const Matrix residual = A.t() * (P * A + BP.t() * K) + Q - P;
  const Matrix scale =
      tabulate(A.arena, 1, A.rows, [&](int, int i) { return 1 / root(::absolute(P(i, i)) + Real(1e-290)); });
  const Mask sound = decayed && magnitude(scaled(scale, residual, scale)) <= kResidual * A.rows * A.rows;
  return {nan_unless(sound, P), nan_unless(sound, K), Number{}};
}

}  // namespace

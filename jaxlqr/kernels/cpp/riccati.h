// Riccati and Lyapunov equations by doubling. Each function is the twin of one in linalg/, which explains it.
//
// A lane that has finished is left as it is, so a problem's answer does not depend on its neighbours.
#pragma once

#include "square.h"

namespace {

enum Status { kOk, kNotFinite, kUnstable, kSingular, kInaccurate };
constexpr int kMostDoublings = kIsDouble ? 46 : 22;

Mask is_stable(const Matrix& A, Mask going) {
  Scope outer(A.arena);
  const Matrix power = copy(A);
  Mask stable = {};
  for (int count = 0; count < kMostDoublings - 4 && any(going); count++) {
    Scope scope(A.arena);
    assign(going, power, power * power);
    const Number size = magnitude(power);
    stable = stable || (going && size < Real(0.5));
    going = going && size >= Real(0.5) && size < kInfinity;
  }
  return stable;
}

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

Solution quick_riccati(const Matrix& A, const Matrix& B, const Matrix& Q, const Matrix& R) {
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

Solution verified_lyapunov(const Matrix& A, const Matrix& Q) {
  const Mask valid = magnitude(A) + magnitude(Q) < kInfinity;
  const Matrix P = zeros_like(Q), residual = copy(Q);
  Number error = splat(kInfinity);
  Mask going = valid, stable = {};
  for (int pass = 0; pass < 6 && any(going); pass++) {
    Scope scope(A.arena);
    const Mask decayed = sum_powers(A, residual, going);
    stable = stable || (going && decayed);
    assign(going, P, P + residual);
    assign(going, residual, A.t() * (P * A) + Q - P);
    const Number last = error;
    error = going ? magnitude(residual) / (magnitude(P) + kTiny) : error;
    going = going && stable && error > 16 * kEpsilon && error < last / 2;
  }
  const Number accuracy = error <= Real(__builtin_pow(kEpsilon, 2.0 / 3)) ? splat(kOk) : splat(kInaccurate);
  return {P, {}, valid ? (stable ? accuracy : splat(kUnstable)) : splat(kNotFinite)};
}

struct Problem {
  Matrix A, B, Q, R, S;
};

// Clears the mantissas, so that scaling is exact.
Matrix powers_of_two(const Matrix& row) {
  const Matrix out = copy(row);
  for (int i = 0; i < out.vectors(); i++)
    store(out.data + i * kEntries, load<Bits>(out.data + i * kEntries) & (Bits)(Vector{} + kInfinity));
  return out;
}

Matrix input_units(const Problem& p, const Matrix& reach) {
  return tabulate(p.A.arena, 1, p.B.cols, [&](int, int j) {
    Number effort = ::absolute(p.R(j, j));
    for (int i = 0; i < p.B.rows; i++) effort += p.B(i, j) * p.B(i, j) * ::absolute(p.Q(i, i));
    effort = effort > 0 ? effort : splat(1);
    for (int i = 0; i < p.B.rows; i++) reach(0, i) += p.B(i, j) * p.B(i, j) / effort;
    return 1 / root(effort);
  });
}

Matrix state_units(const Problem& p, const Matrix& reach) {
  const Matrix d = like(reach, [](int, int) { return splat(1); }), sizes = absolute(p.A);
  Mask going = everywhere();
  for (int sweep = 0; sweep < 40 && any(going); sweep++) {
    Scope scope(d.arena);
    const Matrix out = like(d, [&](int, int i) { return 1 / d(0, i); }) * sizes, in = d * sizes.t();
    Mask uneven = {};
    const Matrix next = like(d, [&](int, int i) {
      const Number unit = d(0, i), drives = 1 + out(0, i) * unit + ::absolute(p.Q(i, i)) * unit * unit;
      const Number factor = root(root((1 + in(0, i) / unit + reach(0, i) / (unit * unit)) / drives));
      uneven = uneven || max(factor, 1 / factor) > Real(1.3);
      return unit * factor;
    });
    assign(going = going && uneven, d, next);
  }
  return d;
}

struct Trial {
  Matrix K, loop, reach, residual;
  Number error, relative;
};

Trial attempt(const Problem& p, const Matrix& P) {
  const int n = P.rows;
  const auto roots = [](const Matrix& a) {
    return tabulate(a.arena, 1, a.rows, [&](int, int i) { return root(::absolute(a(i, i))); });
  };
  const Matrix BP = p.B.t() * P, curvature = p.R + BP * p.B;
  const Matrix K = solve(curvature, BP * p.A + p.S.t(), true) * splat(-1), loop = p.A + p.B * K;
  const Matrix stage = p.Q + K.t() * (p.R * K + p.S.t() * splat(2));
  const Matrix residual = symmetric(loop.t() * (P * loop) + stage - P);

  const Matrix sizes = roots(P), effort = roots(p.R) * absolute(K), closed = sizes * absolute(loop);
  const Matrix open = sizes * (absolute(p.A) + absolute(p.B) * absolute(K));
  Number largest = {};
  const Matrix terms = like(sizes, [&](int, int i) {
    const Number sum =
        closed(0, i) * open(0, i) + ::absolute(P(i, i)) + ::absolute(p.Q(i, i)) + effort(0, i) * effort(0, i);
    largest = max(largest, sum);
    return sum;
  });
  const Matrix scale =
      like(terms, [&](int, int i) { return 1 / root(terms(0, i) + kEpsilon * largest + kTiny / kEpsilon); });
  return {K,
          loop,
          p.B * solve(curvature, p.B.t(), true),
          residual,
          magnitude(scaled(scale, residual, scale)) / Real(n),
          magnitude(residual) / (magnitude(P) + magnitude(p.Q) + kTiny / kEpsilon)};
}

Solution verified_riccati(const Problem& given) {
  constexpr int kPasses = 12;
  const auto& [A, B, Q, R, S] = given;
  const Mask valid = magnitude(A) + magnitude(B) + magnitude(Q) + magnitude(R) + magnitude(S) < kInfinity;
  const Matrix reach = zeros_like(A.part(0, 0, 1, A.cols));
  const Matrix e = powers_of_two(input_units(given, reach)), d = powers_of_two(state_units(given, reach));
  const Matrix over_d = like(d, [&](int, int i) { return 1 / d(0, i); });
  const Problem p = {scaled(over_d, A, d), scaled(over_d, B, e), scaled(d, Q, d), scaled(e, R, e), scaled(d, S, e)};

  const Matrix P = zeros_like(A), K = zeros_like(B.t());
  Number last = splat(kInfinity), status = splat(kNotFinite);
  Mask going = valid, fresh = valid, shifted = {};
  for (int pass = 0; any(going); pass++) {
    Scope scope(A.arena);
    const Trial trial = attempt(p, P);
    const Mask usable = trial.error < kInfinity, stable = is_stable(trial.loop, going && !fresh && usable);
    const Mask accurate = trial.error <= 256 * kEpsilon && trial.relative <= Real(__builtin_sqrt(kEpsilon));
    const Number found = stable ? (accurate ? splat(kOk) : splat(kInaccurate)) : splat(kUnstable);
    status = going ? (fresh && !usable ? splat(kSingular) : found) : status;
    assign(going, K, trial.K);

    const Mask settled = trial.error <= 16 * kEpsilon || trial.error > last / 2 || splat(pass) >= Real(kPasses - 2);
    const Mask restart = !shifted && (!usable || (!fresh && !stable));
    const Mask hopeless = shifted && (!usable || (!fresh && !stable && accurate));
    going = going && !(stable && accurate && settled) && !hopeless && splat(pass) < Real(kPasses);
    double_riccati(trial.loop, trial.reach, trial.residual, &P,
                   going && !restart);  // the residual becomes the correction
    assign(going, P, P + trial.residual);
    assign(going && restart, P, identity_like(P));
    last = fresh ? splat(kInfinity) : trial.error;
    fresh = restart, shifted = shifted || restart;
  }
  const Matrix found = scaled(over_d, P, over_d), gain = scaled(e, K, over_d);
  const Mask overflowed = status == Real(kOk) && !(magnitude(found) + magnitude(gain) < kInfinity);
  return {found, gain, overflowed ? splat(kInaccurate) : status};
}

}  // namespace

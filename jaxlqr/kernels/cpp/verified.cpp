// The solvers that verify their answers, each the twin of one in linalg/. Few runs need them, so they build apart.
#include "riccati.h"
#include "solving.h"

namespace {

enum Status { kOk, kNotFinite, kUnstable, kSingular, kInaccurate };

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

void riccati(const Tile& tile) {
  const Solution found = verified_riccati({tile.read(0, 'n', 'n'), tile.read(1, 'n', 'm'), tile.read(2, 'n', 'n'),
                                           tile.read(3, 'm', 'm'), tile.read(4, 'n', 'm')});
  tile.write(0, found.P), tile.write(1, found.K), tile.write<int32_t>(2, found.status);
}

void lyapunov(const Tile& tile) {
  const Solution found = verified_lyapunov(tile.read(0, 'n', 'n'), tile.read(1, 'n', 'n'));
  tile.write(0, found.P), tile.write<int32_t>(1, found.status);
}

}  // namespace

HANDLER(riccati, "rnn rnm rnn rmm rnm", "rnn rmn i", 0, work<100>, each_tile<riccati, 96>)
HANDLER(lyapunov, "rnn rnn", "rnn i", 0, work<30>, each_tile<lyapunov, 16>)

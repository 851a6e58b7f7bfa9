// The kernels of linalg/. Each solves one problem in each lane.
#include "riccati.h"
#include "tile.h"

namespace {

constexpr int kMostStates = 4096;

int side(const Call& call) { return max(call.size('n'), call.size('m')); }

// kProducts is about how many matrix products a problem takes.
template <int kProducts>
double work(const Call& call) {
  if (call.size('n') < 1 || call.size('m') == 0 || side(call) > kMostStates) return -1;
  return 1.0 * kProducts * call.runs * (side(call) * side(call) * (side(call) + 10.0) + 20);
}

// kMatrices is the most that a problem holds at once.
template <void (*solver)(const Tile&), int kMatrices>
bool each_tile(Call& call) {
  Arena arena(kMatrices * Matrix::bytes(side(call), side(call)));
  for (Tile tile = {call, &arena}; !arena.failed && tile.fill();) {
    Scope scope(&arena);
    solver(tile);
  }
  return !arena.failed;
}

void riccati(const Tile& tile) {
  const Solution found = verified_riccati({tile.read(0, 'n', 'n'), tile.read(1, 'n', 'm'), tile.read(2, 'n', 'n'),
                                           tile.read(3, 'm', 'm'), tile.read(4, 'n', 'm')});
  tile.write(0, found.P), tile.write(1, found.K), tile.write<int32_t>(2, found.status);
}

void riccati_quickly(const Tile& tile) {
  const Solution found =
      quick_riccati(tile.read(0, 'n', 'n'), tile.read(1, 'n', 'm'), tile.read(2, 'n', 'n'), tile.read(3, 'm', 'm'));
  tile.write(0, found.P), tile.write(1, found.K);
}

void lyapunov(const Tile& tile) {
  const Solution found = verified_lyapunov(tile.read(0, 'n', 'n'), tile.read(1, 'n', 'n'));
  tile.write(0, found.P), tile.write<int32_t>(1, found.status);
}

void lyapunov_quickly(const Tile& tile) {
  const Matrix A = tile.read(0, 'n', 'n'), P = tile.read(1, 'n', 'n');
  const Mask decayed = sum_powers(A, P, everywhere());
  tile.write(0, nan_unless(decayed, P));
}

void inverse(const Tile& tile) {
  const Matrix a = tile.read(0, 'n', 'n');
  if (tile.call.settings[0]) return tile.write(0, solve(a, identity_like(a), true));
  in_quickest_form(a.rows, [&](auto form) { tile.write(0, view(inverse_of_definite(form(a)), tile.arena)); });
}

// Elimination turns the matrix into the transposed factor, and the identity into the factor's inverse.
void cholesky(const Tile& tile) {
  const Matrix upper = symmetric(tile.read(0, 'n', 'n')), inverse = identity_like(upper);
  const int n = upper.rows;
  for (int j = 0; j < n; j++) {
    const Number scale = 1 / root(upper(j, j));
    for (int k = 0; k < n; k++) upper(j, k) = k < j ? Number{} : upper(j, k) * scale, inverse(j, k) *= scale;
    for (int i = j + 1; i < n; i++) {
      subtract_row(upper, i, upper(j, i), j, i);
      subtract_row(inverse.part(0, 0, n, j + 1), i, upper(j, i), j);
    }
  }
  const Mask sound = upper(n - 1, n - 1) > 0;  // an earlier pivot's NaN has spread to the last
  tile.write(0, nan_unless(sound, upper.t())), tile.write(1, nan_unless(sound, inverse));
}

Number trace(const Matrix& a) {
  Number sum = {};
  for (int i = 0; i < a.rows; i++) sum += a(i, i);
  return sum;
}

void largest_eigenvalue(const Tile& tile) {
  const auto normalised = [](const Matrix& a) { return a * (trace(a) > 0 ? 1 / trace(a) : splat(1)); };
  const Matrix matrix = tile.read(0, 'n', 'n'), power = normalised(matrix);
  Mask going = everywhere();
  for (int count = 0; count < 45 && any(going); count++) {
    Scope scope(tile.arena);
    const Matrix following = normalised(power * power);
    const Mask moved = magnitude(following - power) > Real(1e-12);
    assign(going, power, following);
    going = going && moved;
  }
  tile.write<Real>(0, trace(power.t() * matrix));
}

}  // namespace

HANDLER(riccati, "rnn rnm rnn rmm rnm", "rnn rmn i", 0, work<100>, each_tile<riccati, 96>)
HANDLER(quick_riccati, "rnn rnm rnn rmm", "rnn rmn", 0, work<60>, each_tile<riccati_quickly, 40>)
HANDLER(lyapunov, "rnn rnn", "rnn i", 0, work<30>, each_tile<lyapunov, 16>)
HANDLER(quick_lyapunov, "rnn rnn", "rnn", 0, work<25>, each_tile<lyapunov_quickly, 10>)
HANDLER(inverse, "rnn", "rnn", 1, work<2>, each_tile<inverse, 6>)
HANDLER(cholesky, "rnn", "rnn rnn", 0, work<2>, each_tile<cholesky, 6>)
HANDLER(largest_eigenvalue, "rnn", "r", 0, work<10>, each_tile<largest_eigenvalue, 6>)

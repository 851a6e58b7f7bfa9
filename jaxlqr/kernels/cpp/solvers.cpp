// The kernels that nearly every run needs: the quick solvers of linalg/, and those of loop/regret.py.
#include "regret.h"

namespace {

void riccati_quickly(const Tile& tile) {
  const Solution found =
      quick_riccati(tile.read(0, 'n', 'n'), tile.read(1, 'n', 'm'), tile.read(2, 'n', 'n'), tile.read(3, 'm', 'm'));
  tile.write(0, found.P), tile.write(1, found.K);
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
  FOR (int j = 0; j < n; j++) {
    const Number scale = 1 / root(upper(j, j));
    FOR (int k = 0; k < n; k++) upper(j, k) = k < j ? Number{} : upper(j, k) * scale, inverse(j, k) *= scale;
    FOR (int i = j + 1; i < n; i++) {
      subtract_row(upper, i, upper(j, i), j, i);
      subtract_row(inverse.part(0, 0, n, j + 1), i, upper(j, i), j);
    }
  }
  const Mask sound = upper(n - 1, n - 1) > 0;  // an earlier pivot's NaN has spread to the last
  tile.write(0, nan_unless(sound, upper.t())), tile.write(1, nan_unless(sound, inverse));
}

Number trace(const Matrix& a) {
  Number sum = {};
  FOR (int i = 0; i < a.rows; i++) sum += a(i, i);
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

HANDLER(quick_riccati, "rnn rnm rnn rmm", "rnn rmn", 0, work<60>, each_tile<riccati_quickly, 40>)
HANDLER(quick_lyapunov, "rnn rnn", "rnn", 0, work<25>, each_tile<lyapunov_quickly, 10>)
HANDLER(inverse, "rnn", "rnn", 1, work<2>, each_tile<inverse, 6>)
HANDLER(cholesky, "rnn", "rnn rnn", 0, work<2>, each_tile<cholesky, 6>)
HANDLER(largest_eigenvalue, "rnn", "r", 0, work<10>, each_tile<largest_eigenvalue, 6>)

#define PLANT_AND_POLICY "rnn rnm rnn rmm rnn rnn rn rnn rmn r rmn rmm"
HANDLER(weigh, PLANT_AND_POLICY " rmn rmn rnn", "rzz rzz rh rnn r", 0, work<30>, each_tile<weigh, 64>)
HANDLER(statistics, PLANT_AND_POLICY " rzz rnz rn rn", "rzz rnz rnn", 0, work<4>, each_tile<statistics, 24>)

// The twins of the kernels in loop/regret.py, which has the formulas.
#pragma once

#include "riccati.h"
#ifndef IN_THREAD
#include "solving.h"
#endif

namespace {

// Each of them first takes a plant, and the policy that is played.
enum AccountInput { kA, kB, kQ, kR, kNoiseCov, kNoiseFactor, kX0, kP, kK, kOptimalCost, kGain, kDeviation, kOthers };

// Sets a block of `whole`, from this entry on.
inline void place(const Matrix& whole, int i, int j, const Matrix& block) {
  overwrite(whole.part(i, j, block.rows, block.cols), block);
}

inline void add_at_corner(const Matrix& whole, const Matrix& block) {
  Matrix corner = whole.part(0, 0, block.rows, block.cols);
  add_where(everywhere(), corner, block);
}

// [gain deviation], so that u = to_input v.
Matrix to_input_of(const Tile& tile) {
  const int dx = tile.call.size('n'), du = tile.call.size('m');
  const Matrix to_input = Matrix::blank(tile.arena, du, dx + du);
  tile.read(kGain, to_input.part(0, 0, du, dx)), tile.read(kDeviation, to_input.part(0, dx, du, du));
  return to_input;
}

void weigh(const Tile& tile) {
  const Matrix A = tile.read(kA, 'n', 'n'), B = tile.read(kB, 'n', 'm'), R = tile.read(kR, 'm', 'm');
  const Matrix P = tile.read(kP, 'n', 'n'), optimal = tile.read(kK, 'm', 'n'), K = tile.read(kOthers, 'm', 'n');
  const Matrix weight = R + B.t() * P * B, to_input = to_input_of(tile);
  const Matrix gap = K - optimal, loop = A + B * K;
  const Matrix extra = gap.t() * (weight * gap);
  const Mask decayed = sum_powers(loop, extra, everywhere()), stable = decayed && ::absolute(extra(0, 0)) < kInfinity;
  if (any(!stable)) {
    Scope scope(tile.arena);
    assign(!stable, K, tile.read(kOthers + 1, 'm', 'n')), assign(!stable, extra, tile.read(kOthers + 2, 'n', 'n'));
    overwrite(gap, K - optimal), overwrite(loop, A + B * K);
  }

  const Matrix realised = to_input.t() * (R * to_input);
  add_at_corner(realised, tile.read(kQ, 'n', 'n'));
  const Matrix departure = copy(to_input), through = B.t() * extra;
  add_at_corner(departure, K * splat(-1));
  const Matrix response = (weight + through * B) * departure;
  add_at_corner(response, (weight * gap + through * loop) * splat(2));

  const Matrix of_steps = Matrix::blank(tile.arena, 1, 2), noise_cov = tile.read(kNoiseCov, 'n', 'n');
  of_steps(0, 0) = -tile.number(kOptimalCost);
  of_steps(0, 1) = Number{};
  FOR (int i = 0; i < A.rows; i++)
    FOR (int j = 0; j < A.rows; j++) of_steps(0, 1) += extra(i, j) * noise_cov(i, j);
  tile.write(0, realised), tile.write(1, departure.t() * response), tile.write(2, of_steps), tile.write(3, P + extra);
  tile.write<Real>(4, stable ? of_steps(0, 1) : splat(kInfinity));
}

void statistics(const Tile& tile) {
  const int dx = tile.call.size('n'), du = tile.call.size('m'), dz = dx + du;
  const Matrix to_input = to_input_of(tile), ends = Matrix::blank(tile.arena, 2, dx);
  const Matrix vv = tile.read(kOthers, 'z', 'z'), sums = Matrix::blank(tile.arena, dz + dx, dz);
  place(sums, 0, 0, vv.part(0, 0, dx, dz)), place(sums, dx, 0, to_input * vv);
  tile.read(kOthers + 1, sums.part(dz, 0, dx, dz));  // these are the sums of [x; u; w] v'
  place(sums, 0, dx, sums * to_input.t());           // and now of [x; u; w] z'

  const Matrix dynamics = Matrix::blank(tile.arena, dx, dz + dx);
  tile.read(kA, dynamics.part(0, 0, dx, dx)), tile.read(kB, dynamics.part(0, dx, dx, du));
  tile.read(kNoiseFactor, dynamics.part(0, dz, dx, dx));
  tile.read(kOthers + 2, ends.part(0, 0, 1, dx)), tile.read(kOthers + 3, ends.part(1, 0, 1, dx));
  tile.write(0, symmetric(sums.part(0, 0, dz, dz))), tile.write(1, dynamics * sums);
  tile.write(2, tabulate(tile.arena, dx, dx,
                         [&](int i, int j) { return vv(i, j) + ends(1, i) * ends(1, j) - ends(0, i) * ends(0, j); }));
}

}  // namespace

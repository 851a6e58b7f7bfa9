// The backward pass of stepping: the twin of `_backward` in loop/stepping_derivative.py, which has the equations.
#include "stepper.h"

namespace {

enum ReverseInput { kOfLast = kStop + 1, kOfVV, kOfWV };
enum ReverseOutput { kOfM, kOfL, kOfFirst };

class Reverser : public Stepper {
 public:
  using Stepper::Stepper;

  static size_t bytes(int dx, int du, int block, int64_t blocks) {
    return Stepper::bytes(dx, du, block, blocks) + (blocks + block + 2) * Matrix::bytes(1, dx) +
           5 * Matrix::bytes(2 * dx + du, 2 * dx + du);
  }

  void reverse() {
    Scope scope(tile_.arena);
    begin();
    explores_ = everywhere(), bounded_ = Mask{};  // g moves the state once the deviation does
    const int dx = dx_, dz = dz_;
    int64_t longest = 0;
    for (int l = 0; l < kLanes; l++) longest = max(longest, stop_[l] - time_[l]);
    const int64_t blocks = ceil_div(longest, block_);
    Number* const firsts = tile_.arena->take<Number>(blocks * dx);
    for (int64_t b = 0; b < blocks; b++) {
      if (b) go_to(b - 1), take(block_);
      for (int i = 0; i < dx; i++) firsts[b * dx + i] = rows_(0, dz + i) = rows_(b ? block_ : 0, dz + i);
    }

    const Matrix asked = what_the_sums_ask(), M = zeros(dx, dx), c = zeros(block_ + 1, dx);
    const Matrix totals = zeros(dx, dz + dx), sums = zeros(dx, dz + dx);
    for (int i = 0; i < dx; i++)
      for (int j = 0; j < dx; j++) M(i, j) = transition_(dz + j, i);
    tile_.read<double>(kOfLast, c.part(0, 0, 1, dx));
    for (int64_t b = blocks - 1; b >= 0; b--) {
      go_to(b);
      const int steps = next_block();
      const Number taken = from_lanes([&](int l) { return int(min<int64_t>(steps, stop_[l] - time_[l])); });
      for (int i = 0; i < dx; i++) rows_(0, dz + i) = firsts[b * dx + i], c(steps, i) = c(0, i);
      cut_short(steps, take(steps));
      const Matrix rows = rows_.part(0, 0, steps, dz + dx);
      multiply(c, rows, asked);
      recur_backward(c, M, steps, taken);
      multiply(sums, c.part(1, 0, steps, dx).t(), rows);
      for (int i = 0; i < dx; i++)
        for (int j = 0; j < dz + dx; j++) totals(i, j) += sums(i, j);
    }
    tile_.write<double>(kOfM, totals.part(0, dz, dx, dx));
    tile_.write<double>(kOfL, totals.part(0, 0, dx, dz));
    tile_.write<double>(kOfFirst, c.part(0, 0, 1, dx));
  }

 private:
  void go_to(int64_t block) {
    for (int l = 0; l < kLanes; l++) time_[l] = min(*given<int64_t>(kTime, l) + block * block_, stop_[l]);
  }

  // A row [w g x] times this is what the sums' cotangents ask of that step's state.
  Matrix what_the_sums_ask() const {
    const Matrix vv = tile_.read<double>(kOfVV, 'z', 'z'), wv = tile_.read<double>(kOfWV, 'x', 'z');
    const Matrix asked = zeros(dz_ + dx_, dx_);
    for (int j = 0; j < dx_; j++) {
      for (int i = 0; i < dx_; i++) asked(i, j) = wv(i, j);
      for (int i = 0; i < dz_; i++) asked(i < dx_ ? dz_ + i : i, j) = vv(i, j) + vv(j, i);
    }
    return asked;
  }

  // Row t of c has what is asked of that state, and gets its whole cotangent.
  static void recur_backward(const Matrix c, const Matrix M, int steps, Number taken) {
    for (int t = steps - 1; t >= 0; t--)
      for (int i = 0; i < M.cols; i += kEntries) {
        Vector sum = load<Vector>(&c(t, i));
        for (int k = 0; k < M.rows; k++) sum += c(t + 1, k) * load<Vector>(&M(k, i));
        store(&c(t, i), Real(t) < taken ? sum : load<Vector>(&c(t + 1, i)));
      }
  }
};

bool moves_or_passes_on(const Call& call, int64_t run) {
  if (steps_of(call, run)) return true;
  const int dx = call.size('x'), dz = call.size('z');
  __builtin_memset(call.out[kOfM].of<double>(run), 0, dx * dx * sizeof(double));
  __builtin_memset(call.out[kOfL].of<double>(run), 0, dx * dz * sizeof(double));
  __builtin_memcpy(call.out[kOfFirst].of<double>(run), call.in[kOfLast].of<double>(run), dx * sizeof(double));
  return false;
}

bool reverse(Call& call) { return each_tile(call, call.settings[kBlock], moves_or_passes_on, &Reverser::reverse); }

}  // namespace

HANDLER(reverse, LOOP_AND_START " dx dzz dxz", "dxx dxz dx", 2, step_work, reverse)

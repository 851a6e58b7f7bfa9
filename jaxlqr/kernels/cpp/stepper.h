// Steps a linear system under a fixed policy: the twin of loop/stepping.py and core/dense.py.
#pragma once

#include "linear_loop.h"

namespace {

enum RegretInput { kSince = kStop + 1, kRealised, kDenoised, kOfSteps, kCostToGo };
constexpr int kMostVectors = 8;  // of the next state that are summed at once

// Steps the runs of a tile, a block of steps at a time.
//
// Each step has a row [w g x]: its process noise, its exploration noise, and its state. So the next state is the row
// times one matrix, and the sums are one product of the rows with themselves.
class Stepper {
 public:
  Stepper(const Tile& tile, int block, const uint32_t* tags)
      : tile_(tile),
        dx_(tile.call.size('x')),
        du_(tile.call.size('u')),
        dz_(dx_ + du_),
        block_(block),
        groups_(ceil_div(ceil_div(dx_, kEntries), kMostVectors)),
        group_vectors_(ceil_div(ceil_div(dx_, kEntries), groups_)),
        exploring_(tile.arena, block / 2 + 1, dz_, tags, Kind(tile.call.settings[kKind])),
        quiet_(tile.arena, block / 2 + 1, dx_, tags, Kind(tile.call.settings[kKind])) {
    const int padded = groups_ * group_vectors_ * kEntries, lead = -dz_ & (kEntries - 1);  // so that x is aligned
    rows_ = zeros(block + 2, lead + dz_ + padded + kEntries * WIDE).part(0, lead, block + 1, dz_ + dx_);
    transition_ = zeros(dz_ + dx_, padded), diagonal_ = zeros(1, padded);
    box_ = zeros(1, dx_), boxed_ = tile.call.size('b');
    input_ = zeros(dx_, du_), policy_ = zeros(du_, dz_), sums_ = zeros(dx_ + dz_, dz_);
    totals_ = tile.arena->take<double>(sums_.rows * sums_.down * kLanes);
  }

  static size_t bytes(int dx, int du, int block, int64_t /* blocks */) {
    const int dz = dx + du, padded = dx + dx / kMostVectors + (kMostVectors + 1) * kEntries;
    return 2 * Noise::bytes(block / 2 + 1, dz) + Matrix::bytes(block + 2, dz + padded + 2 * kEntries) +
           Matrix::bytes(dz + dx + 1, padded) + 7 * Matrix::bytes(dx + dz, dz) + 2 * Matrix::bytes(block + 2, dz);
  }

  void run() {
    begin();
    for (bool first = true; const int steps = next_block(); first = false) {
      cut_short(steps, take(steps));
      add_to_sums(steps, first);
      for (int i = 0; i < dx_; i++) rows_(0, dz_ + i) = rows_(steps, dz_ + i);
    }
    finish();
  }

  // One block, with the regrets after each of its steps in place of the sums.
  void look_ahead() {
    Scope scope(tile_.arena);
    begin();
    const int steps = next_block(), dx = dx_, du = du_, dz = dz_;
    take(steps);
    const Matrix v = rows_.part(0, dx, steps, dz), x = rows_.part(0, dz, steps + 1, dx);
    const Matrix form = Matrix::blank(tile_.arena, dz, dz), weighted = Matrix::blank(tile_.arena, steps + 1, dz);
    const Matrix gained = Matrix::blank(tile_.arena, steps, 2), of_steps = Matrix::blank(tile_.arena, 1, 2);
    tile_.read<double>(kOfSteps, of_steps);
    for (int k = 0; k < 2; k++) {
      const Matrix given = sums_.part(0, 0, dz, dz);
      tile_.read<double>(kRealised + k, given);
      for (int i = 0; i < dz; i++)  // from [x g] to [g x]
        for (int j = 0; j < dz; j++) form(i, j) = given(i < du ? dx + i : i - du, j < du ? dx + j : j - du);
      multiply(weighted, v, form);
      Number total = {};
      for (int t = 0; t < steps; t++) {
        Number own = of_steps(0, k);
        for (int i = 0; i < dz; i++) own += weighted(t, i) * v(t, i);
        gained(t, k) = total += own;
      }
    }
    tile_.read<double>(kCostToGo, form.part(0, 0, dx, dx));
    multiply(weighted, x, form.part(0, 0, dx, dx));
    for (int t = 0; t < steps; t++)
      for (int i = 0; i < dx; i++) gained(t, 1) -= (weighted(t + 1, i) - weighted(0, i)) * (x(t + 1, i) + x(0, i));

    for (int l = 0; l < kLanes; l++) {
      double* out = tile_.call.out[0].of<double>(tile_.runs[l]);
      const uint64_t skipped = time_[l] - *given<uint64_t>(kSince, l), room = tile_.call.size('s');
      for (uint64_t t = 0, own = min<int64_t>(steps, stop_[l] - time_[l]); t < own && skipped + t < room; t++)
        for (int k = 0; k < 2; k++) out[2 * (skipped + t) + k] = lane(gained(t, k), l);
    }
  }

 protected:
  Matrix zeros(int rows, int cols) const {
    const Matrix made = Matrix::blank(tile_.arena, rows, cols);
    __builtin_memset(made.data, 0, Matrix::bytes(rows, cols));
    return made;
  }

  template <class T>
  const T* given(int input, int l) const {
    return tile_.call.in[input].of<T>(tile_.runs[l]);
  }

  // The transition is [noise_factor, B deviation, A + B gain], transposed.
  OUT_OF_LINE void begin() {
    const int dx = dx_, du = du_, dz = dz_;
    const Matrix transition = transition_, B = input_, policy = policy_;
    tile_.read<double>(kNoiseFactor, transition.part(0, 0, dx, dx).t());
    tile_.read<double>(kA, transition.part(dz, 0, dx, dx).t());
    tile_.read<double>(kB, B);
    tile_.read<double>(kDeviation, policy.part(0, 0, du, du));
    tile_.read<double>(kGain, policy.part(0, du, du, dx));
    if (WIDE) __builtin_memset(&rows_(0, dz), 0, transition.cols * sizeof(Number));  // NaN may be left in the padding
    tile_.read<double>(kX, rows_.part(0, dz, 1, dx));

    Mask dense = {}, explores = {};
    for (int i = 0; i < dx; i++) {
      for (int j = 0; j < dz; j++) {
        Number sum = j < du ? Number{} : transition(dx + j, i);
        for (int k = 0; k < du; k++) sum += B(i, k) * policy(k, j);
        transition(dx + j, i) = sum;
      }
      for (int j = 0; j < i; j++) dense = dense || transition(i, j) != 0 || transition(j, i) != 0;
      diagonal_(0, i) = transition(i, i);
    }
    for (int i = 0; i < du; i++)
      for (int j = 0; j < du; j++) explores = explores || policy(i, j) != 0;
    dense_ = any(dense), explores_ = explores;
    const Number bound = from_lanes([&](int l) { return *given<double>(kBound, l); });
    if (boxed_) tile_.read<double>(kBox, box_);
    limit_ = bound * bound, bounded_ = !(bound < 0);
    for (int l = 0; l < kLanes; l++) time_[l] = *given<int64_t>(kTime, l), stop_[l] = *given<int64_t>(kStop, l);
  }

  // Fills in the rows of the next steps, and says whether all their states are inside the bound.
  Mask take(int steps) {
    static constexpr decltype(&Stepper::recur<1>) kRecursions[kMostVectors] = {
        &Stepper::recur<1>, &Stepper::recur<2>, &Stepper::recur<3>, &Stepper::recur<4>,
        &Stepper::recur<5>, &Stepper::recur<6>, &Stepper::recur<7>, &Stepper::recur<8>};
    tile_.call.size('t') ? read_recorded_noise(steps) : draw_noise(steps);
    if (any(!explores_))
      for (int i = dx_; i < dz_; i++)
        for (int t = 0; t < steps; t++) rows_(t, i) = explores_ ? rows_(t, i) : Number{};
    Mask inside = (this->*kRecursions[group_vectors_ - 1])(steps);
    // The recursion tests only the norm, which keeps it quick for the runs without a box.
    for (int t = 0; boxed_ && t < steps; t++) inside = inside && is_in_box(t);
    return inside;
  }

  int next_block() const {
    int64_t longest = 0;
    for (int l = 0; l < kLanes; l++) longest = max(longest, stop_[l] - time_[l]);
    return min<int64_t>(longest, block_);
  }

  void finish() const {
    const int dx = dx_, du = du_, dz = dz_;
    const ptrdiff_t down = sums_.down;
    const auto total = [&, totals = totals_](int i, int j) { return totals + (i * down + j) * kLanes; };
    const auto place = [&](int j) { return j < dx ? du + j : j - dx; };  // from [x g] to [g x]
    tile_.write<double>(kWV, dx, dz, [&](int i, int j) { return total(i, place(j)); });
    tile_.write<double>(kVV, dz, dz,
                        [&](int i, int j) { return total(dx + max(place(i), place(j)), min(place(i), place(j))); });
    tile_.write<double>(kXOut, rows_.part(0, dz, 1, dx));
    for (int l = 0; l < kLanes; l++) {
      *tile_.call.out[kTimeOut].of<int64_t>(tile_.runs[l]) = time_[l];
      if (!kIsDouble && time_[l] == *given<int64_t>(kTime, l))  // a state that has not moved is not rounded
        __builtin_memcpy(tile_.call.out[kXOut].of<double>(tile_.runs[l]), given<double>(kX, l), dx * sizeof(double));
    }
  }

  // The generator gives the steps in pairs, so a run that stands at an odd time skips the first.
  void draw_noise(int steps) {
    const Streams streams =
        Streams::of([&](int l) { return given<uint32_t>(kKey, l); }, [&](int l) { return time_[l] >> 1; });
    const Mask is_odd = from_lanes([&](int l) { return int(time_[l] & 1); }) > 0;
    const Noise& noise = any(explores_) ? exploring_ : quiet_;
    const bool some_odd = any(is_odd);
    noise.draw(streams, (steps + some_odd + 1) / 2);

    const auto widen = [](const float* from) { return __builtin_convertvector(load<Draws>(from), Vector); };
    const ptrdiff_t down = rows_.down, next = noise.coordinates * kLanes;
    const Vector first_state = load<Vector>(&rows_(0, dz_));  // a row's last Vector of noise may run over it
    for (int i = 0; i < noise.coordinates; i += kEntries) {
      const float *even = noise.at(noise.even, 0) + i * kLanes, *odd = noise.at(noise.odd, 0) + i * kLanes;
      Number *row = &rows_(0, i), *const end = row + steps * down;
      for (; row < end && !some_odd; row += 2 * down, even += next, odd += next)
        store(row, widen(even)), store(row + down, widen(odd));
      for (; row < end; row += 2 * down, even += next, odd += next)
        store(row, is_odd ? widen(odd) : widen(even)), store(row + down, is_odd ? widen(even + next) : widen(odd));
    }
    store(&rows_(0, dz_), first_state);
  }

  void read_recorded_noise(int steps) {
    for (int l = 0; l < kLanes; l++) {
      const uint64_t first = time_[l] - *given<uint64_t>(kRecordedFrom, l), last = tile_.call.size('t') - 1;
      for (int t = 0; t < steps; t++)
        for (int i = 0; i < dz_; i++)
          lane(rows_(t, i), l) = given<double>(kRecorded, l)[min(first + t, last) * dz_ + i];
    }
  }

  // From the squares of a state's entries. Written so that NaN is not.
  Mask is_inside(Vector squares) const {
    Number size = load<Number>(&squares);
    for (int i = 1; i < kEntries; i++) size += load<Number>(reinterpret_cast<Number*>(&squares) + i);
    return size < limit_;
  }

  Mask is_inside(int t) const {
    Vector squares = {};
    for (int i = 0; i < dx_; i += kEntries)
      squares += load<Vector>(&rows_(t, dz_ + i)) * load<Vector>(&rows_(t, dz_ + i));
    return is_inside(squares) && (boxed_ ? is_in_box(t) : everywhere());
  }

  Mask is_in_box(int t) const {
    Mask inside = everywhere();
    for (int i = 0; i < dx_; i++) inside = inside && rows_(t, dz_ + i) < box_(0, i) && -rows_(t, dz_ + i) < box_(0, i);
    return inside;
  }

#define EACH(index) _Pragma("GCC unroll 8") for (int index = 0; index < kVectors; index++)

  // Fills in the states after the first, in groups of kVectors. Says whether all were inside the bound.
  template <int kVectors>
  Mask recur(int steps) {
    const ptrdiff_t down = rows_.down, width = transition_.down;
    const int dz = dz_, first = dense_ ? 0 : any(explores_) ? dx_ : dz;
    const Number *const diagonal = dense_ ? nullptr : diagonal_.data, *const transition = transition_.data;
    Number *row = rows_.data, *const end = row + steps * down;
    Mask inside = is_inside(0);
    const auto drive = [&](Vector* next, int i, int last) __attribute__((always_inline)) {
      EACH(v)
      next[v] = diagonal ? load<Vector>(row + i + v * kEntries) * load<Vector>(diagonal + i + v * kEntries) : Vector{};
      const Number* weights = transition + first * width + i;
      for (int k = first; k < last; k++, weights += width)
        EACH(v) next[v] += row[k] * load<Vector>(weights + v * kEntries);
    };
    if (!WIDE && kVectors <= 6 && groups_ == 1) {  // the state stays in registers
      Vector x[kVectors], next[kVectors];
      const Number* const loop = transition + dz * width;
      EACH(v) x[v] = load<Vector>(row + dz + v);
      for (; row < end; row += down) {
        Vector squares = {};
        drive(next, 0, dz);
        EACH(k) EACH(v) next[v] += x[k] * load<Vector>(loop + k * kVectors + v);
        EACH(v) store(row + down + dz + v, x[v] = next[v]), squares += x[v] * x[v];
        inside = inside && is_inside(squares);
      }
    }
    for (; row < end; row += down) {
      Vector next[kVectors], squares = {};
      for (int i = 0; i < width; i += kVectors * kEntries) {
        drive(next, i, transition_.rows);
        EACH(v) store(row + down + dz + i + v * kEntries, next[v]), squares += next[v] * next[v];
      }
      inside = inside && is_inside(squares);
    }
    return inside;
  }

#undef EACH

  // A run that reaches its stop or its bound within the block keeps the state it has there, and sums no further.
  void cut_short(int steps, Mask inside) {
    const Number wanted = from_lanes([&](int l) { return int(min<int64_t>(steps, stop_[l] - time_[l])); });
    Number taken = wanted;
    if (any(bounded_ && !inside && wanted > 0))
      for (int t = steps - 1; t >= 0; t--) taken = bounded_ && !is_inside(t) && Real(t) < wanted ? splat(t) : taken;
    for (int l = 0; l < kLanes; l++) {
      time_[l] += int(lane(taken, l));
      if (is_set(taken < wanted, l)) stop_[l] = time_[l];
    }
    if (!any(taken < Real(steps))) return;
    const Matrix rows = rows_;
    for (int t = 0; t < steps; t++) {
      if (any(taken == Real(t)))
        for (int i = dz_; i < rows.cols; i++) rows(steps, i) = taken == Real(t) ? rows(t, i) : rows(steps, i);
      if (any(taken <= Real(t)))
        for (int i = 0; i < rows.cols; i++) rows(t, i) = taken <= Real(t) ? Number{} : rows(t, i);
    }
  }

  // A block is summed in the working precision, and the blocks in float64.
  void add_to_sums(int steps, bool first) {
    typedef double Totals __attribute__((vector_size(8 * kReals)));
    const Matrix w = rows_.part(0, 0, steps, dx_), v = rows_.part(0, dx_, steps, dz_);
    multiply(sums_.part(0, 0, dx_, dz_), w.t(), v);
    multiply(sums_.part(dx_, 0, dz_, dz_), v.t(), v, true);
    const Number* sums = sums_.data;
    double* totals = totals_;
    for (int64_t i = 0, count = sums_.rows * sums_.down; i < count; i += kEntries) {
      const Totals block = __builtin_convertvector(load<Vector>(sums + i), Totals);
      store(totals + i * kLanes, first ? block : load<Totals>(totals + i * kLanes) + block);
    }
  }

  const Tile& tile_;
  const int dx_, du_, dz_, block_, groups_, group_vectors_;
  const Noise exploring_, quiet_;
  Matrix rows_, transition_, diagonal_, input_, policy_, sums_, box_;
  double* totals_;
  int64_t time_[kLanes], stop_[kLanes];
  Number limit_;  // the bound, squared
  Mask bounded_, explores_;
  bool boxed_;
  bool dense_;  // some lane's noise factor is not diagonal
};

// Has a Stepper, or a kind of one, do `work` for each tile of the runs that `moves` lets through.
template <class Worker, class Moves>
bool each_tile(Call& call, int64_t most_steps, Moves moves, void (Worker::*work)()) {
  const int dx = call.size('x'), dz = call.size('z');
  uint64_t longest = 1;
  for (int64_t run = 0; run < call.runs; run++) longest = max(longest, steps_of(call, run));
  const int block = min<uint64_t>(longest, most_steps);
  Arena arena(Worker::bytes(dx, dz - dx, block, ceil_div(longest, block)) + 4 * dz + kVectorBytes);
  if (arena.failed) return false;
  uint32_t* tags = arena.take<uint32_t>(dz);
  for (int i = 0; i < dz; i++) tags[i] = i < dx ? i : kExplorationStream | (i - dx);
  Tile tile = {call, &arena};
  for (Worker stepper(tile, block, tags); !arena.failed && tile.fill([&](int64_t run) { return moves(call, run); });)
    (stepper.*work)();
  return !arena.failed;
}

}  // namespace

// The kernels of stepping.py and noise.py.
#include "call.h"
#include "matrix.h"
#include "noise.h"

namespace {

typedef float Draws __attribute__((vector_size(4 * kReals)));  // as many as a Vector has Reals
typedef double Totals __attribute__((vector_size(8 * kReals)));

enum StepInput { kA, kB, kNoiseFactor, kGain, kDeviation, kBound, kKey, kRecorded, kRecordedFrom, kTime, kX, kStop };
enum StepOutput { kTimeOut, kXOut, kVV, kWV };
enum StepSetting { kKind, kBlock };
constexpr int kMostVectors = 8;  // of the next state that are summed at once

// Steps a run in each lane, a block of steps at a time. When a run is done, the next takes its lane.
//
// Each step has a row [w g x]: its process noise, its exploration noise, and its state. So the next state is the row
// times one matrix, and the sums are one product of the rows with themselves.
class Stepper {
 public:
  Stepper(Call& call, Arena* arena, int block, const uint32_t* tags)
      : call_(call),
        dx_(call.size('x')),
        du_(call.size('u')),
        dz_(dx_ + du_),
        block_(block),
        groups_(ceil_div(ceil_div(dx_, kEntries), kMostVectors)),
        group_vectors_(ceil_div(ceil_div(dx_, kEntries), groups_)),
        exploring_(arena, block / 2 + 1, dz_, tags, Kind(call.settings[kKind])),
        quiet_(arena, block / 2 + 1, dx_, tags, Kind(call.settings[kKind])) {
    const int padded = groups_ * group_vectors_ * kEntries, lead = -dz_ & (kEntries - 1);  // so that x is aligned
    rows_ = zeros(arena, block + 1, lead + dz_ + padded + kEntries).part(0, lead, block + 1, dz_ + dx_);
    transition_ = zeros(arena, dz_ + dx_, padded);
    diagonal_ = zeros(arena, 1, padded);
    sums_ = zeros(arena, dx_ + dz_, dz_);
    totals_ = arena->take<double>(sums_.rows * sums_.down * kLanes);
    __builtin_memset(totals_, 0, sums_.rows * sums_.down * kLanes * sizeof(double));
  }

  static size_t bytes(int dx, int du, int block) {
    const int dz = dx + du, padded = dx + dx / kMostVectors + (kMostVectors + 1) * kEntries;
    return 2 * Noise::bytes(block / 2 + 1, dz) + Matrix::bytes(block + 1, dz + padded + 2 * kEntries) +
           Matrix::bytes(dz + dx + 1, padded) + 3 * Matrix::bytes(dx + dz, dz);
  }

  void run() {
    while (const int steps = fill_lanes()) {
      call_.size('t') ? read_recorded_noise(steps) : draw_noise(steps);
      static constexpr decltype(&Stepper::recur<1>) kRecursions[kMostVectors] = {
          &Stepper::recur<1>, &Stepper::recur<2>, &Stepper::recur<3>, &Stepper::recur<4>,
          &Stepper::recur<5>, &Stepper::recur<6>, &Stepper::recur<7>, &Stepper::recur<8>};
      (this->*kRecursions[group_vectors_ - 1])(steps);
      cut_short(steps);
      add_to_sums(steps);
      for (int i = 0; i < dx_; i++) rows_(0, dz_ + i) = rows_(steps, dz_ + i);
      for (int l = 0; l < kLanes; l++)
        if (lanes_[l].busy && lanes_[l].time == lanes_[l].stop) finish(l);
    }
  }

 private:
  struct Lane {
    int64_t run, time, stop;
    bool busy, explores, dense, bounded;  // dense: its noise factor is not diagonal
  };

  static Matrix zeros(Arena* arena, int rows, int cols) {
    Matrix made = Matrix::blank(arena, rows, cols);
    __builtin_memset(made.data, 0, Matrix::bytes(rows, cols));
    return made;
  }

  // Returns the length of the next block; 0 once all runs are done.
  int fill_lanes() {
    int64_t longest = 0;
    explores_ = dense_ = bounded_ = false;
    for (int l = 0; l < kLanes; l++) {
      while (!lanes_[l].busy && !exhausted_) {
        const int64_t run = call_.claim(1);
        exhausted_ = run >= call_.runs;
        if (!exhausted_) begin(l, run);
      }
      const Lane& own = lanes_[l];
      if (!own.busy) continue;
      longest = max(longest, own.stop - own.time);
      explores_ |= own.explores, dense_ |= own.dense, bounded_ |= own.bounded;
    }
    return min<int64_t>(longest, block_);
  }

  void begin(int l, int64_t run) {
    const auto given = [&](StepInput input) { return call_.in[input].of<const double>(run); };
    const double *A = given(kA), *B = given(kB), *factor = given(kNoiseFactor), *K = given(kGain);
    const double *deviation = given(kDeviation), *x = given(kX), bound = *given(kBound);
    Lane own = {run,       *call_.in[kTime].of<int64_t>(run), *call_.in[kStop].of<int64_t>(run), true, false, false,
                bound >= 0};
    if (own.time < 0 || own.stop <= own.time) {
      *call_.out[kTimeOut].of<int64_t>(run) = own.time;
      __builtin_memmove(call_.out[kXOut].of<double>(run), x, dx_ * sizeof(double));
      __builtin_memset(call_.out[kVV].of<double>(run), 0, dz_ * dz_ * sizeof(double));
      __builtin_memset(call_.out[kWV].of<double>(run), 0, dx_ * dz_ * sizeof(double));
      return;
    }
    const int dx = dx_, du = du_, dz = dz_;
    const Matrix transition = transition_;
    for (int i = 0; i < dx; i++) {
      for (int j = 0; j < dx; j++) {
        double closed = A[i * dx + j];
        for (int k = 0; k < du; k++) closed += B[i * du + k] * K[k * dx + j];
        lane(transition(dz + j, i), l) = closed;
        lane(transition(j, i), l) = factor[i * dx + j];
        own.dense |= i != j && factor[i * dx + j] != 0;
      }
      for (int j = 0; j < du; j++) {
        double push = 0;
        for (int k = 0; k < du; k++) push += B[i * du + k] * deviation[k * du + j];
        lane(transition(dx + j, i), l) = push;
      }
      lane(diagonal_(0, i), l) = factor[i * dx + i];
      lane(rows_(0, dz + i), l) = x[i];
    }
    if (WIDE)  // an earlier run may have left NaN in the padding
      for (int i = dx; i < transition.cols; i++) rows_(0, dz + i) = Number{};
    for (int i = 0; i < du * du; i++) own.explores |= deviation[i] != 0;
    lane(limit_, l) = Real(bound) * Real(bound);
    lanes_[l] = own;
  }

  void finish(int l) {
    const int64_t run = lanes_[l].run;
    const int dx = dx_, du = du_, dz = dz_;
    const ptrdiff_t down = sums_.down;
    const auto total = [&, totals = totals_ + l](int i, int j) -> double& { return totals[(i * down + j) * kLanes]; };
    const auto place = [&](int j) { return j < du ? dx + j : j - du; };  // from [g x] to [x g]
    double *x = call_.out[kXOut].of<double>(run), *vv = call_.out[kVV].of<double>(run);
    double* wv = call_.out[kWV].of<double>(run);
    const bool moved = lanes_[l].time > *call_.in[kTime].of<int64_t>(run);
    for (int i = 0; i < dx; i++) x[i] = moved ? lane(rows_(0, dz + i), l) : call_.in[kX].of<double>(run)[i];
    for (int j = 0; j < dz; j++) {
      for (int i = 0; i < dx; i++) wv[i * dz + place(j)] = total(i, j);
      for (int i = j; i < dz; i++) vv[place(i) * dz + place(j)] = vv[place(j) * dz + place(i)] = total(dx + i, j);
    }
    *call_.out[kTimeOut].of<int64_t>(run) = lanes_[l].time;
    lanes_[l].busy = false;
  }

  // The generator gives the steps in pairs, so a run that stands at an odd time skips the first.
  void draw_noise(int steps) {
    Streams streams = {};
    Number is_odd = {}, explores = {};
    for (int l = 0; l < kLanes; l++) {
      if (!lanes_[l].busy) continue;
      streams.set(l, call_.in[kKey].of<uint32_t>(lanes_[l].run), lanes_[l].time >> 1);
      lane(is_odd, l) = lanes_[l].time & 1, lane(explores, l) = lanes_[l].explores;
    }
    const Noise& noise = explores_ ? exploring_ : quiet_;
    const bool some_odd = any(is_odd > 0);
    noise.draw(streams, (steps + some_odd + 1) / 2);

    const auto step = [&](int t) { return noise.at(t & 1 ? noise.odd : noise.even, t / 2); };
    const auto widen = [](const float* from) { return __builtin_convertvector(load<Draws>(from), Vector); };
    const int dx = dx_, dz = dz_, vectors = ceil_div(noise.coordinates, kEntries);
    const Matrix rows = rows_;
    const Vector first_state = load<Vector>(&rows(0, dz));  // a row's last Vector of noise may run over it
    for (int t = 0; t < steps; t++) {
      Number* row = &rows(t, 0);
      const float *now = step(t), *next = step(t + some_odd);
      if (some_odd)
        for (int i = 0; i < vectors; i++)
          store(row + i * kEntries, is_odd > 0 ? widen(next + i * kReals) : widen(now + i * kReals));
      else
        for (int i = 0; i < vectors; i++) store(row + i * kEntries, widen(now + i * kReals));
    }
    store(&rows(0, dz), first_state);
    if (any(explores == 0))
      for (int i = dx; i < dz; i++)
        for (int t = 0; t < steps; t++) rows(t, i) = explores > 0 ? rows(t, i) : Number{};
  }

  void read_recorded_noise(int steps) {
    for (int l = 0; l < kLanes; l++) {
      const Lane& own = lanes_[l];
      if (!own.busy) continue;
      const double* recorded = call_.in[kRecorded].of<double>(own.run);
      const uint64_t first = own.time - *call_.in[kRecordedFrom].of<uint64_t>(own.run);
      for (int t = 0; t < steps; t++) {
        const double* row = recorded + min<uint64_t>(first + t, call_.size('t') - 1) * dz_;
        for (int i = 0; i < dz_; i++) lane(rows_(t, i), l) = i < dx_ || own.explores ? row[i] : 0;
      }
    }
  }

  // The states after the first, in groups of kVectors.
  template <int kVectors>
  void recur(int steps) {
    const Matrix rows = rows_, transition = transition_;
    const int dz = dz_, width = groups_ * kVectors * kEntries, first = dense_ ? 0 : explores_ ? dx_ : dz;
    const bool dense = dense_;
    for (int t = 0; t < steps; t++) {
      Number* row = rows.data + t * rows.down;
      for (int i = 0; i < width; i += kVectors * kEntries) {
        Vector next[kVectors] = {};
        if (!dense)
#pragma GCC unroll 8
          for (int v = 0; v < kVectors; v++)
            next[v] = load<Vector>(row + i + v * kEntries) * load<Vector>(diagonal_.data + i + v * kEntries);
        const Number* weights = transition.data + first * transition.down + i;
        for (int k = first; k < transition.rows; k++, weights += transition.down)
#pragma GCC unroll 8
          for (int v = 0; v < kVectors; v++) next[v] += row[k] * load<Vector>(weights + v * kEntries);
#pragma GCC unroll 8
        for (int v = 0; v < kVectors; v++) store(row + rows.down + dz + i + v * kEntries, next[v]);
      }
    }
  }

  // Written so that NaN is outside.
  Mask is_outside(int t) const {
    const Number* x = &rows_(t, dz_);
    Vector squares = {};
    for (int i = 0; i < dx_; i += kEntries) squares += load<Vector>(x + i) * load<Vector>(x + i);
    Number size = {};
    for (int i = 0; i < kEntries; i++) size += load<Number>(reinterpret_cast<Number*>(&squares) + i);
    return !(size < limit_);
  }

  // A run that reaches its stop or its bound within the block keeps the state it has there, and sums no further.
  void cut_short(int steps) {
    Mask outside = {};
    if (bounded_)
      for (int t = 0; t < steps; t++) outside = outside || is_outside(t);
    for (int l = 0; l < kLanes; l++) {
      Lane& own = lanes_[l];
      if (!own.busy) continue;
      int taken = min<int64_t>(steps, own.stop - own.time);
      if (own.bounded && is_set(outside, l))
        for (int t = 0; t < taken; t++)
          if (is_set(is_outside(t), l)) taken = t, own.stop = own.time + t;
      own.time += taken;
      if (taken == steps) continue;
      for (int i = 0; i < dx_; i++) lane(rows_(steps, dz_ + i), l) = lane(rows_(taken, dz_ + i), l);
      for (int t = taken; t < steps; t++)
        for (int i = 0; i < rows_.cols; i++) lane(rows_(t, i), l) = 0;
    }
  }

  // A block is summed in the working precision, and the blocks in float64.
  void add_to_sums(int steps) {
    const Matrix w = rows_.part(0, 0, steps, dx_), v = rows_.part(0, dx_, steps, dz_);
    multiply(sums_.part(0, 0, dx_, dz_), w.t(), v);
    multiply(sums_.part(dx_, 0, dz_, dz_), v.t(), v, true);
    Totals goes_on;
    for (int i = 0; i < kReals; i++) goes_on[i] = summing_[i % kLanes] == lanes_[i % kLanes].run + 1;
    for (int l = 0; l < kLanes; l++) summing_[l] = lanes_[l].run + 1;
    const Number* sums = sums_.data;
    double* totals = totals_;
    for (int64_t i = 0, count = sums_.rows * sums_.down; i < count; i += kEntries) {
      const Totals before = goes_on > 0 ? load<Totals>(totals + i * kLanes) : Totals{};
      store(totals + i * kLanes, before + __builtin_convertvector(load<Vector>(sums + i), Totals));
    }
  }

  Call& call_;
  const int dx_, du_, dz_, block_, groups_, group_vectors_;
  const Noise exploring_, quiet_;
  Matrix rows_, transition_, diagonal_, sums_;
  double* totals_;
  Number limit_ = {};  // the bound, squared
  Lane lanes_[kLanes] = {};
  int64_t summing_[kLanes] = {};                         // one more than the run whose totals a lane holds
  bool exhausted_ = false, explores_, dense_, bounded_;  // the last three of any lane
};

uint64_t steps_of(const Call& call, int64_t run) {
  const int64_t time = *call.in[kTime].of<int64_t>(run), stop = *call.in[kStop].of<int64_t>(run);
  return time >= 0 && stop > time ? stop - time : 0;
}

double step_work(const Call& call) {
  const int64_t dx = call.size('x'), du = call.size('u'), dz = call.size('z');
  const int64_t kind = call.settings[kKind], block = call.settings[kBlock];
  const bool sensible = dx > 0 && du > 0 && dz == dx + du && dz < 1 << 14 && call.size('k') == 2;
  if (!sensible || kind < kGaussian || kind > kRademacher || block < 1 || block > 1024) return -1;
  double steps = 0;
  for (int64_t run = 0; run < call.runs; run++) steps += steps_of(call, run);
  return steps * dz * (3 * dz + 30);
}

bool step(Call& call) {
  const int dx = call.size('x'), dz = call.size('z');
  uint64_t longest = 1;
  for (int64_t run = 0; run < call.runs; run++) longest = max(longest, steps_of(call, run));
  const int block = min<uint64_t>(longest, call.settings[kBlock]);
  Arena arena(Stepper::bytes(dx, dz - dx, block) + 4 * dz + kVectorBytes);
  if (arena.failed) return false;
  uint32_t* tags = arena.take<uint32_t>(dz);
  for (int i = 0; i < dz; i++) tags[i] = i < dx ? i : kExplorationStream | (i - dx);
  Stepper(call, &arena, block, tags).run();
  return !arena.failed;
}

double draw_work(const Call& call) {
  const bool sensible = call.size('k') == 2 && call.size('h') == 2 && call.size('c') > 0 && !call.in[2].bytes_per_run;
  if (!sensible || call.settings[kKind] < kGaussian || call.settings[kKind] > kRademacher) return -1;
  return 60.0 * call.runs * call.size('p') * call.size('c');
}

bool draw(Call& call) {
  const int positions = call.size('p'), coordinates = call.size('c');
  Arena arena(Noise::bytes(positions, coordinates));
  if (arena.failed) return false;
  const Noise noise(&arena, positions, coordinates, call.in[2].of<uint32_t>(0), Kind(call.settings[kKind]));
  for (int64_t first; (first = call.claim(kLanes)) < call.runs;) {
    const int lanes = min<int64_t>(kLanes, call.runs - first);
    Streams streams = {};
    for (int l = 0; l < lanes; l++)
      streams.set(l, call.in[0].of<uint32_t>(first + l), *call.in[1].of<int64_t>(first + l));
    noise.draw(streams, positions);
    for (int l = 0; l < lanes; l++) {
      float* out = call.out[0].of<float>(first + l);
      for (int t = 0; t < 2 * positions; t++)
        for (int i = 0; i < coordinates; i++) *out++ = noise.at(t & 1 ? noise.odd : noise.even, t / 2)[i * kLanes + l];
    }
  }
  return !arena.failed;
}

}  // namespace

HANDLER(step, "dxx dxu dxx dux duu d uk dtz l l dx l", "l dx dzz dxz", 2, step_work, step)
HANDLER(draw, "uk l uc", "fphc", 1, draw_work, draw)

// Steps a linear loop whose state ends in a history: model/history.py lays it out. It needs a run in each lane.
//
// Most of that state only moves up at each step. So the history is a window that slides along one series, and only its
// newest entries' products are summed. The other sums are those again, but for the two ends.
#include "linear_loop.h"

namespace {

typedef double Totals __attribute__((vector_size(8 * kReals), aligned(kVectorBytes)));

enum HistorySetting { kHidden = kBlock + 1, kOutputs };

struct Sizes {
  explicit Sizes(const Call& call)
      : dx(call.size('x')),
        du(call.size('u')),
        hidden(call.settings[kHidden]),
        dw(hidden + call.settings[kOutputs]),
        ds(dx - hidden),
        period(dw - hidden + du),
        newest(min(period, ds)),
        drawn(dw + du),
        width(drawn + hidden + newest),
        block(call.settings[kBlock]) {}

  const int dx, du, hidden, dw, ds;  // dw entries of the state get noise, and the history has ds
  const int period, newest;          // the history moves up by the first, and so many entries are then new
  const int drawn, width, block;     // a step's row is [w g x newest], of which the first two are drawn
};

class Slider : Sizes {
 public:
  Slider(const Tile& tile, const uint32_t* tags)
      : Sizes(tile.call), tile_(tile), noise_(tile.arena, block / 2 + 1, drawn, tags, Kind(tile.call.settings[kKind])) {
    const auto blank = [&](int rows, int cols) { return Matrix::blank(tile.arena, rows, cols); };
    rows_ = blank(block + 1, width), series_ = blank(1, block * period + max(ds, period));
    history_ = {&series_(0, block * period), block + 1, ds, -period, 1, tile.arena};
    transition_ = blank(dw, dw + du + hidden), gain_ = blank(du, dx), deviation_ = blank(du, du);
    box_ = blank(1, dx), first_ = blank(1, dx), state_ = blank(1, dx), sums_ = blank(width, du + dx);
    totals_ = tile.arena->take<Totals>(width * (du + dx)), squares_ = tile.arena->take<Totals>((dx + du) * (dx + du));
  }

  static size_t bytes(const Sizes& s) {
    const size_t dz = s.dx + s.du, numbers = (s.block + 1) * (s.width + s.period) + 2 * dz * (s.dw + s.du + 4);
    return Noise::bytes(s.block / 2 + 1, s.drawn) + (numbers + 3 * dz * (s.width + dz) + 16) * kVectorBytes;
  }

  void run() {
    begin();
    while (const int steps = next_block()) {
      for (int i = 0; i < hidden; i++) rows_(0, drawn + i) = state_(0, i);
      for (int i = 0; i < ds; i++) history_(0, i) = state_(0, hidden + i);
      tile_.call.size('t') ? read_recorded_noise(steps) : draw_noise(steps);
      cut_short(steps, take(steps));
      add_to_sums(steps);
    }
    finish();
  }

 private:
  template <class T>
  const T* given(int input, int l) const {
    return tile_.call.in[input].of<T>(tile_.runs[l]);
  }

  // The next [x; y] is the transition times [w; u; x].
  OUT_OF_LINE void begin() {
    const auto entry = [&](int input, int at) {
      return from_lanes([&](int l) { return given<double>(input, l)[at]; });
    };
    for (int i = 0; i < dw; i++) {
      for (int j = 0; j < dw; j++) transition_(i, j) = entry(kNoiseFactor, i * dx + j);
      for (int j = 0; j < du; j++) transition_(i, dw + j) = entry(kB, i * du + j);
      for (int j = 0; j < hidden; j++) transition_(i, drawn + j) = entry(kA, i * dx + j);
    }
    tile_.read<double>(kGain, gain_), tile_.read<double>(kDeviation, deviation_);
    tile_.read<double>(kX, first_), tile_.read<double>(kX, state_);
    if (tile_.call.size('b')) tile_.read<double>(kBox, box_);
    explores_ = Mask{};
    for (int i = 0; i < du * du; i++) explores_ = explores_ || deviation_.data[i] != 0;
    const Number bound = entry(kBound, 0);
    limit_ = bound * bound, bounded_ = !(bound < 0);
    for (int l = 0; l < kLanes; l++) time_[l] = *given<int64_t>(kTime, l), stop_[l] = *given<int64_t>(kStop, l);
    __builtin_memset(totals_, 0, width * (du + dx) * sizeof(Totals));
  }

  int next_block() const {
    int64_t longest = 0;
    for (int l = 0; l < kLanes; l++) longest = max(longest, stop_[l] - time_[l]);
    return min<int64_t>(longest, block);
  }

  // The generator gives the steps in pairs, so a run that stands at an odd time skips the first.
  void draw_noise(int steps) const {
    const auto key = [&](int l) { return given<uint32_t>(kKey, l); };
    const Mask is_odd = from_lanes([&](int l) { return int(time_[l] & 1); }) > 0;
    noise_.draw(Streams::of(key, [&](int l) { return time_[l] >> 1; }), steps / 2 + 1);
    const auto at = [&](int t, int i) {
      return __builtin_convertvector(load<Draws>(noise_.at(t & 1 ? noise_.odd : noise_.even, t / 2) + i * kLanes),
                                     Number);
    };
    const Matrix rows = rows_;
    for (int t = 0; t < steps; t++)
      for (int i = 0; i < drawn; i++) rows(t, i) = is_odd ? at(t + 1, i) : at(t, i);
  }

  void read_recorded_noise(int steps) const {
    for (int l = 0; l < kLanes; l++) {
      const uint64_t first = time_[l] - *given<uint64_t>(kRecordedFrom, l), last = tile_.call.size('t') - 1;
      for (int t = 0; t < steps; t++)
        for (int i = 0; i < drawn; i++)
          lane(rows_(t, i), l) =
              given<double>(kRecorded, l)[min(first + t, last) * (dx + du) + (i < dw ? i : dx + i - dw)];
    }
  }

  // Four sums do not wait for each other. The first entries come last, since they are the latest to be known.
  static Number dot(const Number* a, const Number* b, int count) {
    Number sums[4] = {};
    for (; count >= 4; count -= 4)
#pragma GCC unroll 4
      for (int k = 0; k < 4; k++) sums[k] += a[count - 1 - k] * b[count - 1 - k];
    Number sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    while (count--) sum += a[count] * b[count];
    return sum;
  }

  // Fills in the next steps, and gives the first at which each run stands outside its bound; or `steps`.
  Number take(int steps) const {
    const Matrix rows = rows_, history = history_, transition = transition_, gain = gain_, deviation = deviation_;
    const int du = this->du, dw = this->dw, ds = this->ds, hidden = this->hidden, drawn = this->drawn;
    const bool boxed = tile_.call.size('b');
    Number outside = splat(steps);
    for (int t = 0; t < steps; t++) {
      Number *const row = &rows(t, 0), *const s = &history(t, 0), *const next = &history(t + 1, 0);
      Number *const u = next + dw - hidden, *const x = row + drawn;
      Mask inside = dot(s, s, ds) < limit_;
      for (int i = 0; boxed && i < ds; i++) inside = inside && absolute(s[i]) < box_(0, hidden + i);
      outside = bounded_ && !inside && outside > Real(t) ? splat(t) : outside;

      for (int i = 0; i < newest; i++) x[hidden + i] = s[i];
      for (int i = 0; i < du; i++) row[dw + i] = explores_ ? row[dw + i] : Number{};
      for (int i = 0; i < du; i++) u[i] = dot(&deviation(i, 0), row + dw, du) + dot(&gain(i, hidden), s, ds);
      for (int i = 0; i < dw; i++) {
        const Number* const weights = &transition(i, 0);
        Number sum = dot(weights, row, dw) + dot(weights + drawn, x, hidden);
        for (int k = 0; k < du; k++) sum += weights[dw + k] * u[k];
        (i < hidden ? x[rows.down + i] : next[i - hidden]) = sum;
      }
    }
    return outside;
  }

  // A run that reaches its stop or its bound within the block keeps the state it has there, and sums no further.
  void cut_short(int steps, Number outside) {
    const Number wanted = from_lanes([&](int l) { return int(min<int64_t>(steps, stop_[l] - time_[l])); });
    Number taken = outside < wanted ? outside : wanted;
    for (int l = 0; l < kLanes; l++) {
      time_[l] += int(lane(taken, l));
      if (is_set(taken < wanted, l)) stop_[l] = time_[l];
    }
    for (int t = any(taken < Real(steps)) ? 1 : steps; t <= steps; t++)
      if (const Mask ends = taken == Real(t); any(ends))
        for (int i = 0; i < dx; i++)
          state_(0, i) = ends ? (i < hidden ? rows_(t, drawn + i) : history_(t, i - hidden)) : state_(0, i);
    for (int t = 0; any(taken < Real(steps)) && t < steps; t++) {
      const Mask over = taken <= Real(t);
      for (int i = 0; i < width; i++) rows_(t, i) = over ? Number{} : rows_(t, i);
      for (int i = 0; i < (t ? newest : ds); i++) history_(t, i) = over ? Number{} : history_(t, i);
    }
  }

  // The rows times [g x history]. A block is summed in the working precision, and the blocks in float64.
  void add_to_sums(int steps) const {
    const Matrix rows = rows_.part(0, 0, steps, width).t();
    multiply(sums_.part(0, 0, width, du + hidden), rows, rows_.part(0, dw, steps, du + hidden));
    multiply(sums_.part(0, du + hidden, width, ds), rows, history_.part(0, 0, steps, ds));
    for (int i = 0; i < width * (du + dx); i++) totals_[i] += __builtin_convertvector(sums_.data[i], Totals);
  }

  void finish() const {
    const int dz = dx + du, summed = hidden + newest;
    const auto place = [&](int j) { return j < dx ? du + j : j - dx; };  // from [x g] to [g x]
    const auto total = [&](int row, int j) -> Totals& { return totals_[row * dz + place(j)]; };
    const auto product = [](const Matrix& x, int i, int j, int l) {
      return double(lane(x(0, i), l)) * lane(x(0, j), l);
    };
    for (int i = 0; i < dz; i++)
      for (int j = 0; j <= i; j++) {
        Totals& sum = squares_[i * dz + j];
        if (i >= dx || j < summed) {
          sum = i >= dx ? total(dw + place(i), j) : total(dw + place(j), i);
          continue;
        }
        sum = squares_[(i - period) * dz + j - period];
        for (int l = 0; l < kLanes; l++)
          if (time_[l] != *given<int64_t>(kTime, l)) sum[l] += product(first_, i, j, l) - product(state_, i, j, l);
      }
    static constexpr double kZeros[kLanes] = {};
    const auto lanes_of = [](const Totals& sum) { return reinterpret_cast<const double*>(&sum); };
    tile_.write<double>(kVV, dz, dz, [&](int i, int j) { return lanes_of(squares_[max(i, j) * dz + min(i, j)]); });
    tile_.write<double>(kWV, dx, dz, [&](int i, int j) { return i < dw ? lanes_of(total(i, j)) : kZeros; });
    tile_.write<double>(kXOut, state_);
    for (int l = 0; l < kLanes; l++) {
      *tile_.call.out[kTimeOut].of<int64_t>(tile_.runs[l]) = time_[l];
      if (time_[l] == *given<int64_t>(kTime, l))  // a state that has not moved is not rounded
        __builtin_memcpy(tile_.call.out[kXOut].of<double>(tile_.runs[l]), given<double>(kX, l), dx * sizeof(double));
    }
  }

  const Tile& tile_;
  const Noise noise_;
  Matrix rows_, series_, history_, transition_, gain_, deviation_, box_, first_, state_, sums_;
  Totals *totals_, *squares_;
  int64_t time_[kLanes], stop_[kLanes];
  Number limit_;  // the bound, squared
  Mask bounded_, explores_;
};

double slide_work(const Call& call) {
  const int64_t dx = call.size('x'), du = call.size('u'), hidden = call.settings[kHidden], dy = call.settings[kOutputs];
  if (step_work(call) < 0 || hidden < 1 || hidden > dx || dy < 1 || dy > dx - hidden) return -1;
  return (dx + du - hidden) % (dy + du) ? -1 : step_work(call) * Sizes(call).width / (3 * (dx + du));
}

bool slide(Call& call) {
  const Sizes sizes(call);
  Arena arena(Slider::bytes(sizes) + 4 * sizes.drawn + kVectorBytes);
  if (arena.failed) return false;
  uint32_t* tags = arena.take<uint32_t>(sizes.drawn);
  for (int i = 0; i < sizes.drawn; i++) tags[i] = i < sizes.dw ? i : kExplorationStream | (i - sizes.dw);
  Tile tile = {call, &arena};
  for (Slider slider(tile, tags); !arena.failed && tile.fill([&](int64_t run) { return moves_or_stays(call, run); });)
    slider.run();
  return !arena.failed;
}

}  // namespace

HANDLER(slide, LOOP_AND_START, "l dx dzz dxz", 4, slide_work, slide)

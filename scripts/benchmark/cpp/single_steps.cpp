// Four closed loops that are not linear, each with one input and a run in each lane. JOB names the one to build.
//
// Each sums what a fit and denoising need, and finds the largest |x|^2. None clips its input or halts a run.
#include "elementary.h"
#include "sums.h"

template <int kSize>
INLINE Number dot(const Number* a, const Number* b) {
  Number sum = a[0] * b[0];
  UNROLLED (int i = 1; i < kSize; i++) sum += a[i] * b[i];
  return sum;
}

// A job's members are its given numbers, in order. `mean` fills in z = [x; u; any features] after x, from the
// exploration's draw g, and gives the mean of the next state. `observe` then sees that state.
template <int kStates, int kFeatures = 0>
struct UnderGain {
  static constexpr int kX = kStates, kZ = kStates + 1 + kFeatures;
  static constexpr bool kSumsForAFit = true;
  Number scale[kX], deviation, K[kX];

  INLINE Number input(const Number* x, Number g) const { return dot<kX>(K, x) + deviation * g; }
  INLINE void observe(const Number*, const Number*) {}
};

struct Duffing : UnderGain<2> {
  INLINE void mean(Number* z, Number g, Number* next) const {
    z[2] = input(z, g);
    next[0] = z[0] + 0.1 * z[1], next[1] = z[1] + 0.1 * (z[0] - z[0] * z[0] * z[0] + z[2]);
  }
};

struct Cartpole : UnderGain<4> {
  Number cart, pole, length;

  INLINE void mean(Number* z, Number g, Number* next) const {
    const auto [sine, cosine] = on_circle(z[2]);
    z[4] = input(z, g);
    const Number push = (z[4] + pole * sine * (length * z[3] * z[3] - cosine)) / (cart + pole * sine * sine);
    const Number rates[] = {z[1], push, z[3], (sine - push * cosine) / length};
    UNROLLED (int i = 0; i < 4; i++) next[i] = z[i] + 0.25 * rates[i];
  }
};

// The pendulum in wind, with a constant and a network's outputs as features.
struct Network : UnderGain<2, 8> {
  template <int kIn, int kOut>
  struct Layer {
    Number weights[kOut][kIn], biases[kOut];

    INLINE void apply(const Number* in, Number* out) const {
      UNROLLED (int i = 0; i < kOut; i++) out[i] = biases[i];
      for (int k = 0; k < kIn; k++)
        UNROLLED (int i = 0; i < kOut; i++) out[i] += weights[i][k] * in[k];
    }
  };
  Number wind[2], cancelling[8];
  Layer<2, 16> first;
  Layer<16, 16> second;
  Layer<16, 7> last;

  INLINE void mean(Number* z, Number g, Number* next) const {
    Number inner[16], outer[16];
    first.apply(z, inner);
    for (Number& unit : inner) unit = f_tanh(unit);
    second.apply(inner, outer);
    for (Number& unit : outer) unit = f_tanh(unit);
    z[3] = splat(1), last.apply(outer, z + 4);
    z[2] = input(z, g) - dot<8>(cancelling, z + 3);

    const auto [sine, cosine] = on_circle(z[0]);
    const Number along = wind[0] * cosine + wind[1] * sine - 0.5 * z[1], across = wind[1] * cosine - wind[0] * sine;
    const Number torque = 4.905 * sine + 0.25 * root(along * along + across * across) * along - z[1];
    next[0] = z[0] + 0.05 * z[1], next[1] = z[1] + 0.2 * (z[2] + torque);
  }
};

// Recursive least squares and a round of value iteration at every step, with Q = I and R = 1.
struct Recursive {
  static constexpr int kX = 4, kZ = 5;
  static constexpr bool kSumsForAFit = false;
  Number scale[4], deviation, truth[4][5], V[5][5], model[5][4], P[4][4], K[4];  // the model is transposed

  INLINE void mean(Number* z, Number g, Number* next) {
    Number pull[4];
    UNROLLED (int i = 0; i < 4; i++) pull[i] = dot<4>(P[i], model[4]);
    const Number share = -1 / (1 + dot<4>(model[4], pull));
    UNROLLED (int i = 0; i < 4; i++) K[i] = share * dot<4>(model[i], pull);
    z[4] = dot<4>(K, z) + deviation * g;
    UNROLLED (int i = 0; i < 4; i++) next[i] = dot<5>(truth[i], z);
  }

  INLINE void observe(const Number* z, const Number* following) {
    Number loop[4][4], ahead[4][4], seen[5];
    UNROLLED (int j = 0; j < 4; j++)
      UNROLLED (int i = 0; i < 4; i++) loop[j][i] = model[j][i] + model[4][i] * K[j];
    UNROLLED (int j = 0; j < 4; j++)
      UNROLLED (int i = 0; i < 4; i++) ahead[j][i] = dot<4>(P[i], loop[j]);
    UNROLLED (int i = 0; i < 4; i++)
      UNROLLED (int j = 0; j <= i; j++) P[i][j] = P[j][i] = double(i == j) + K[i] * K[j] + dot<4>(loop[i], ahead[j]);

    UNROLLED (int i = 0; i < 5; i++) seen[i] = dot<5>(V[i], z);
    const Number share = 1 / (1 + dot<5>(z, seen));
    UNROLLED (int i = 0; i < 4; i++) {
      Number miss = following[i];
      UNROLLED (int j = 0; j < 5; j++) miss -= model[j][i] * z[j];
      UNROLLED (int j = 0; j < 5; j++) model[j][i] += miss * share * seen[j];
    }
    UNROLLED (int i = 0; i < 5; i++)
      UNROLLED (int j = 0; j <= i; j++) V[i][j] = V[j][i] = V[i][j] - share * seen[i] * seen[j];
  }
};

constexpr int kX = JOB::kX, kZ = JOB::kZ, kStride = kZ + 2 * kX;  // a row is [z, the next state, its mean]
constexpr int kRows = kZ + kX * JOB::kSumsForAFit, kResults = kRows * kZ + kX * kX + 1;

struct Runs {
  JOB job;
  Draws<kX + 1> draws;
  Products<kRows, kZ, kStride> products;
  Products<kX, kX, kStride> means;
  Number rows[(kBlock + 1) * kStride] = {}, largest = {};

  Runs(int seed, const uint32_t* tags, const double* given) : draws(seed, tags) {
    for (size_t i = 0; i < sizeof job / sizeof(Number); i++) reinterpret_cast<Number*>(&job)[i] = splat(given[i]);
  }

  INLINE void step(int t) {
    Number *const z = rows + t * kStride, *const next = z + kZ, *const mean = next + kX;
    job.mean(z, draws.at(t, kX), mean);
    UNROLLED (int i = 0; i < kX; i++) z[kStride + i] = next[i] = mean[i] + job.scale[i] * draws.at(t, i);
    job.observe(z, next);
    const Number size = dot<kX>(next, next);
    largest = size > largest ? size : largest;
  }

  void end_block() {
    products.add(rows);
    if (JOB::kSumsForAFit) means.add(rows + kZ + kX);
    for (int i = 0; i < kX; i++) rows[i] = rows[kBlock * kStride + i];
  }

  void write(double* out) const {
    products.write(out, kResults), means.write(out + kRows * kZ, kResults);
    for (int l = 0; l < kLanes; l++) out[(l + 1) * kResults - 1] = largest[l];
  }
};

// Each operation of a step waits for the one before, so two sets of lanes take turns.
RUN {
  uint32_t tags[kX + 1];
  for (int i = 0; i <= kX; i++) tags[i] = i < kX ? i : kExplorationStream;
  for (int seed = first; seed < last; seed += 2 * kLanes) {
    Runs both[] = {{seed, tags, given}, {seed + kLanes, tags, given}};
    for (int done = 0; done < steps; done += kBlock) {
      for (Runs& runs : both) runs.draws.next_block();
      for (int t = 0; t < kBlock; t++)
        for (Runs& runs : both) runs.step(t);
      for (Runs& runs : both) runs.end_block();
    }
    both[0].write(out + seed * kResults), both[1].write(out + (seed + kLanes) * kResults);
  }
}

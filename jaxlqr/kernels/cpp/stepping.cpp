// The kernels of a linear loop: stepping, regret at every step, and noise.
#include "stepper.h"

namespace {

bool step(Call& call) { return each_tile(call, call.settings[kBlock], moves_or_stays, &Stepper::run); }

double regrets_work(const Call& call) {
  if (call.size('h') != 2 || call.size('s') < 1 || call.size('s') > 1024 || step_work(call) < 0) return -1;
  return 1.0 * call.runs * call.size('s') * call.size('z') * (5 * call.size('z') + 30);
}

bool moves_from_zeros(const Call& call, int64_t run) {
  __builtin_memset(call.out[0].of<double>(run), 0, 2 * call.size('s') * sizeof(double));
  return steps_of(call, run);
}

bool regrets_ahead(Call& call) { return each_tile(call, call.size('s'), moves_from_zeros, &Stepper::look_ahead); }

double draw_work(const Call& call) {
  const int64_t numbers = int64_t(call.size('s')) * call.size('c'), kind = call.settings[kKind];
  const bool sensible = call.size('k') == 2 && numbers > 0 && numbers <= kLongestAxis && !call.in[2].bytes_per_run;
  return sensible && kind >= kGaussian && kind <= kRademacher ? 30.0 * call.runs * numbers : -1;
}

bool draw(Call& call) {
  const int steps = call.size('s'), coordinates = call.size('c');
  Arena arena(Noise::bytes(steps / 2 + 1, coordinates));
  if (arena.failed) return false;
  const Noise noise(&arena, steps / 2 + 1, coordinates, call.in[2].of<uint32_t>(0), Kind(call.settings[kKind]));
  for (Tile tile = {call, &arena}; tile.fill();) {
    const auto key = [&](int l) { return call.in[0].of<uint32_t>(tile.runs[l]); };
    const auto time = [&](int l) { return *call.in[1].of<int64_t>(tile.runs[l]); };
    const bool some_odd = any(from_lanes([&](int l) { return int(time(l) & 1); }) > 0);
    noise.draw(Streams::of(key, [&](int l) { return time(l) >> 1; }), (steps + some_odd + 1) / 2);
    for (int l = 0; l < kLanes; l++) {
      float* out = call.out[0].of<float>(tile.runs[l]);
      for (int t = time(l) & 1, end = t + steps; t < end; t++)
        for (int i = 0; i < coordinates; i++) *out++ = noise.at(t & 1 ? noise.odd : noise.even, t / 2)[i * kLanes + l];
    }
  }
  return !arena.failed;
}

}  // namespace

HANDLER(step, LOOP_AND_START, "l dx dzz dxz", 2, step_work, step)
HANDLER(regrets_ahead, LOOP_AND_START " l dzz dzz dh dxx", "dsh", 2, regrets_work, regrets_ahead)
HANDLER(draw, "uk l uc", "fsc", 1, draw_work, draw)

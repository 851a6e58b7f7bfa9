// What the two frames around a generated step share: the runs in the lanes, their slots and their noise.
//
// step.h is the generated text. It has the functions, and these constants: kTags of the noise, kShared numbers for all
// runs, and kSlots for each run, of which the first kGiven come with the call and the first kResults go back.
#pragma once

#include "call.h"
#include "elementary.h"
#include "noise.h"

namespace {

#define STEP_FUNCTION(name)                                                               \
  [[maybe_unused]] OUT_OF_LINE Truth name(                                                \
      [[maybe_unused]] Whole* __restrict s, [[maybe_unused]] const int64_t* __restrict c, \
      [[maybe_unused]] const float* __restrict now, [[maybe_unused]] const float* __restrict next)
#include "step.h"

enum WalkInput { kKey, kTime, kStop, kSharedNumbers, kOwnNumbers };
constexpr int kBlock = 32;  // steps whose noise is drawn together
constexpr int kCoordinates = sizeof(kTags) / sizeof(kTags[0]);

int64_t steps_of(const Call& call, int64_t run) {
  const int64_t time = *call.in[kTime].of<int64_t>(run), stop = *call.in[kStop].of<int64_t>(run);
  return time >= 0 && stop > time ? stop - time : 0;
}

double walk_work(const Call& call) {
  const bool fits = call.size('k') == 2 && call.size('c') == kShared + 1 && call.size('o') == kGiven &&
                    call.size('r') == kResults && !call.in[kSharedNumbers].bytes_per_run;
  if (!fits || call.settings[0] < kGaussian || call.settings[0] > kRademacher) return -1;
  double steps = 0;
  for (int64_t run = 0; run < call.runs; run++) steps += steps_of(call, run);
  return steps * (30 * kCoordinates + 4 * kSlots);
}

// A lane without a run computes too, and its results are dropped.
class Lanes {
 public:
  Lanes(Call& call, Arena* arena, int block)
      : slots(arena->take<Whole>(kSlots)),
        call_(call),
        noise_(arena, block / 2 + 2, kCoordinates, kTags, Kind(call.settings[0])) {
    __builtin_memset(slots, 0, kSlots * sizeof(Whole));
  }

  static size_t bytes(int block) { return kSlots * sizeof(Whole) + Noise::bytes(block / 2 + 2, kCoordinates); }

  // Gives each lane that has no steps left the next run that has some. False if none got one.
  OUT_OF_LINE bool fill() {
    bool filled = false;
    for (int l = 0; l < kLanes; l++)
      for (int64_t run; left[l] <= 0 && (run = call_.claim(1)) < call_.runs;) {
        if (!(left[l] = steps_of(call_, run))) {
          __builtin_memcpy(call_.out[0].of<int64_t>(run), given(run), kResults * sizeof(int64_t));
          continue;
        }
        runs_[l] = run, time[l] = *call_.in[kTime].of<int64_t>(run), filled = true;
        read(l, kGiven);
      }
    if (filled) prepare(slots, shared_numbers(), nullptr, nullptr);
    return filled;
  }

  OUT_OF_LINE void read(int l, int count) {
    const int64_t* from = given(runs_[l]);
    for (int i = 0; i < count; i++) slots[i][l] = from[i];
  }

  OUT_OF_LINE void write(int l) const {
    int64_t* to = call_.out[0].of<int64_t>(runs_[l]);
    for (int i = 0; i < kResults; i++) to[i] = slots[i][l];
  }

  // The noise of so many steps, from `later` steps after each lane's time. The generator gives the steps
  // in pairs, so a lane that stands at an odd time has its own moved up.
  OUT_OF_LINE void draw(int64_t later, int steps) const {
    const Whole first = time + later;
    const bool some_odd = some((first & 1) != 0);
    const int positions = (steps + kLooksAhead + some_odd + 1) / 2;
    const auto key = [&](int l) { return call_.in[kKey].of<uint32_t>(runs_[l]); };
    noise_.draw(Streams::of(key, [&](int l) { return first[l] >> 1; }), positions);
    if (!some_odd) return;
    typedef int32_t Parities __attribute__((vector_size(4 * kLanes)));
    const Parities is_odd = __builtin_convertvector(first & 1, Parities);
    Singles *const even = reinterpret_cast<Singles*>(noise_.even), *const odd = reinterpret_cast<Singles*>(noise_.odd);
    for (int i = 0; i < positions * kCoordinates; i++)
      even[i] = is_odd ? odd[i] : even[i], odd[i] = is_odd ? even[i + kCoordinates] : odd[i];
  }

  // Calls one of the generated functions, on the noise of this step of those that were drawn.
  template <auto kFunction>
  Truth call(int t) {
    return kFunction(slots, shared_numbers(), noise_of(t), noise_of(t + 1));
  }

  Whole* const slots;
  Whole time = {}, left = {};  // the steps that each lane may still take

 private:
  const int64_t* given(int64_t run) const { return call_.in[kOwnNumbers].of<int64_t>(run); }
  const int64_t* shared_numbers() const { return call_.in[kSharedNumbers].of<int64_t>(0); }
  const float* noise_of(int t) const {
    return reinterpret_cast<const float*>(t & 1 ? noise_.odd : noise_.even) + (t >> 1) * kCoordinates * kLanes;
  }

  Call& call_;
  const Noise noise_;
  int64_t runs_[kLanes] = {};
};

}  // namespace

#define WALK_HANDLER(run) HANDLER(walk, "uk l l lc lo", "lr", 1, walk_work, run)

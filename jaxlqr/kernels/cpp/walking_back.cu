// The CUDA frame of a walk's backward pass, by the method of walking_back.cpp.
//
// The kept slots lie below the results, in the run's column: those at the start of each span, and then one span's.
#include "thread_walk.h"

namespace {

PLAIN void keep(const Run& run, const Column& column, Whole row) {
  FOR (int i = 0; i < kWidth; i++) column.result(kResults + row * kWidth + i) = run.slots[kKept[i]];
}

PLAIN void restore(Run& run, const Column& column, Whole row) {
  FOR (int i = 0; i < kWidth; i++) run.slots[kKept[i]] = column.result(kResults + row * kWidth + i);
}

PLAIN void noise_at(const Run& run, Whole time, float* noise) {
  const Pair pair = run.pair_at(time);
  FOR (int i = 0; i < kCoordinates; i++) noise[i] = time & 1 ? pair.odd[i] : pair.even[i];
}

PLAIN void walk_back(const Whole* common, const Column& column) {
  const Whole* const c = shared_numbers(common);
  if (!column.exists()) return;
  Run run(c, column);
  const int span = common[kSpan], spans = common[kSpans];
  const Whole steps = smaller(run.steps, Whole(span) * spans);  // no caller asks for more than there is room for
  const int last = (steps + span - 1) / span - 1;

  // One loop goes up through the spans and down again, so that the step is compiled for one place only.
#pragma unroll 1
  for (int turn = 0; turn <= 2 * last; turn++) {
    const bool reverses = turn >= last;
    const int index = reverses ? 2 * last - turn : turn, count = smaller<Whole>(span, steps - Whole(index) * span);
    const Whole first = run.time + Whole(index) * span;
    if (turn > last)
      restore(run, column, index);
    else
      keep(run, column, index);
    int row = spans;
    run.over_steps(first, count, [&](const float* now, const float* next) {
      if (reverses) keep(run, column, row++);
      return run.call<step>(now, next), true;
    });
#pragma unroll 1
    for (int t = reverses ? count - 1 : -1; t >= 0; t--) {
      float now[kCoordinates], next[kCoordinates];
      noise_at(run, first + t, now), noise_at(run, first + t + kLooksAhead, next);
      restore(run, column, spans + t), run.call<reverse>(now, next);
    }
  }
  run.write(column);
}

}  // namespace

KERNEL(walk_back)

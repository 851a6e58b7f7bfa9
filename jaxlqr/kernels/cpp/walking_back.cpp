// The frame of a walk's backward pass. The results are the cotangents, which `reverse` takes back through one step.
//
// That needs the kWidth slots kKept of each step, in reverse. So a first pass keeps those at the start of each span of
// steps, and the second steps through each span again. The memory grows as the root of the steps.
#include "walk.h"

namespace {

void keep(const Lanes& lanes, Whole* row) {
#pragma GCC unroll 16
  for (int i = 0; i < kWidth; i++) row[i] = lanes.slots[kKept[i]];
}

void restore(Lanes& lanes, const Whole* row) {
#pragma GCC unroll 16
  for (int i = 0; i < kWidth; i++) lanes.slots[kKept[i]] = row[i];
}

// A lane with fewer steps than the others gets its cotangents only at its last step. What it had by then is dropped.
void reverse_span(Lanes& lanes, int64_t first, int steps, Whole* rows) {
  lanes.draw(first, steps);
  for (int t = 0; t < steps; t++) keep(lanes, rows + t * kWidth), lanes.call<step>(t);
  for (int t = steps - 1; t >= 0; t--) {
    if (const Truth last = lanes.left == first + t + 1; some(last))
      for (int l = 0; l < kLanes; l++)
        if (last[l]) lanes.read(l, kResults);
    restore(lanes, rows + t * kWidth), lanes.call<reverse>(t);
  }
}

bool walk_back(Call& call) {
  int64_t longest = 0;
  for (int64_t run = 0; run < call.runs; run++) longest = max(longest, steps_of(call, run));
  const int span = max<double>(kBlock, __builtin_sqrt(longest) / 8);
  const int64_t most_spans = ceil_div(longest, span);
  Arena arena(Lanes::bytes(span) + (most_spans + span) * kWidth * sizeof(Whole));
  if (arena.failed) return false;
  Whole *const firsts = arena.take<Whole>(most_spans * kWidth), *const rows = arena.take<Whole>(span * kWidth);
  for (Lanes lanes(call, &arena, span); lanes.fill(); lanes.left = Whole{}) {
    int64_t steps = 0, last = 0;
    for (int l = 0; l < kLanes; l++) steps = max<int64_t>(steps, lanes.left[l]);
    for (; keep(lanes, firsts + last * kWidth), (last + 1) * span < steps; last++) {
      lanes.draw(last * span, span);
      for (int t = 0; t < span; t++) lanes.call<step>(t);
    }
    for (int64_t i = last; i >= 0; i--)
      restore(lanes, firsts + i * kWidth), reverse_span(lanes, i * span, min<int64_t>(span, steps - i * span), rows);
    for (int l = 0; l < kLanes; l++)
      if (lanes.left[l]) lanes.write(l);
  }
  return !arena.failed;
}

}  // namespace

WALK_HANDLER(walk_back)

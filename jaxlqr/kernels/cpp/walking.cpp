// The frame that repeats a generated step until each run halts. A lane whose run has halted takes the next.
#include "walk.h"

namespace {

constexpr int kShortBlock = 8;  // after a lane has taken a new run, since runs may halt after a few steps

OUT_OF_LINE void finish(Lanes& lanes, Truth halted) {
  for (int l = 0; l < kLanes; l++)
    if (halted[l]) lanes.write(l), lanes.left[l] = 0;
}

// Takes a step in the lanes that are `busy`, and gives those that still are.
PLAIN Truth step_of(Lanes& lanes, Truth busy, int t) {
  const Truth going = lanes.call<step>(t);
  if (__builtin_expect(some(busy & ~going), 0)) finish(lanes, busy & ~going);
  return busy & going;
}

// Each operation of a step waits for the one before. So two sets of lanes take turns, and the processor overlaps them.
bool walk(Call& call) {
  Arena arena(2 * Lanes::bytes(kBlock));
  if (arena.failed) return false;
  Lanes both[2] = {{call, &arena, kBlock}, {call, &arena, kBlock}};
  for (int64_t block = kShortBlock;; block = min<int64_t>(2 * block, kBlock)) {
    for (Lanes& lanes : both) {
      if (lanes.fill()) block = min<int64_t>(block, kShortBlock);
      for (int l = 0; l < kLanes; l++) block = lanes.left[l] > 0 ? min<int64_t>(block, lanes.left[l]) : block;
    }
    Truth first = both[0].left > 0, second = both[1].left > 0;
    const bool has_first = some(first), has_second = some(second);
    if (!has_first && !has_second) return !arena.failed;
    if (has_first) both[0].draw(0, block);
    if (has_second) both[1].draw(0, block);
    for (int t = 0; t < block; t++) {
      if (has_first) first = step_of(both[0], first, t);
      if (has_second) second = step_of(both[1], second, t);
    }
    for (Lanes& lanes : both) {
      if (some(lanes.left == block)) finish(lanes, lanes.left == block);
      lanes.time += block, lanes.left = larger(lanes.left - block, Whole{});
    }
  }
}

}  // namespace

WALK_HANDLER(walk)

// The frame that repeats a generated step until each run halts. A lane whose run has halted takes the next.
#include "walk.h"

namespace {

constexpr int kShortBlock = 8;  // after a lane has taken a new run, since runs may halt after a few steps

OUT_OF_LINE void finish(Lanes& lanes, Truth halted) {
  for (int l = 0; l < kLanes; l++)
    if (halted[l]) lanes.write(l), lanes.left[l] = 0;
}

// Each operation of a step waits for the one before. So two sets of lanes take turns, and the processor overlaps them.
bool walk(Call& call) {
  Arena arena(2 * Lanes::bytes(kBlock));
  if (arena.failed) return false;
  Lanes both[2] = {{call, &arena, kBlock}, {call, &arena, kBlock}};
  for (int block = kShortBlock;; block = min(2 * block, kBlock)) {
    bool busy[2];
    for (Lanes& lanes : both) block = lanes.fill() ? kShortBlock : block;
    for (int i = 0; i < 2; i++)
      if ((busy[i] = some(both[i].left > 0))) both[i].draw(0, block), both[i].time += block;
    if (!busy[0] && !busy[1]) return !arena.failed;
    for (int t = 0; t < block; t++)
#pragma GCC unroll 2
      for (int i = 0; i < 2; i++) {
        if (!busy[i]) continue;
        Lanes& lanes = both[i];
        const Truth going = lanes.call<step>(t), halted = (lanes.left == 1) | ((lanes.left > 0) & ~going);
        lanes.left -= 1;
        if (some(halted)) finish(lanes, halted), busy[i] = some(lanes.left > 0);
      }
  }
}

}  // namespace

WALK_HANDLER(walk)

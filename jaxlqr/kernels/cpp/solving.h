// Hands a call's problems to a solver, one in each lane.
#pragma once

#include "tile.h"

namespace {

constexpr int kMostStates = 4096;

int side(const Call& call) { return max(max(call.size('n'), call.size('m')), call.size('z')); }

// kProducts is about how many matrix products a problem takes.
template <int kProducts>
double work(const Call& call) {
  if (call.size('n') < 1 || call.size('m') == 0 || side(call) > kMostStates) return -1;
  if (call.size('z') >= 0 && call.size('z') != call.size('n') + call.size('m')) return -1;
  if (call.size('h') >= 0 && call.size('h') != 2) return -1;
  return 1.0 * kProducts * call.runs * (side(call) * side(call) * (side(call) + 10.0) + 20);
}

// kMatrices is the most that a problem holds at once.
template <void (*solver)(const Tile&), int kMatrices>
bool each_tile(Call& call) {
  Arena arena(kMatrices * Matrix::bytes(side(call), side(call)));
  for (Tile tile = {call, &arena}; !arena.failed && tile.fill();) {
    Scope scope(&arena);
    solver(tile);
  }
  return !arena.failed;
}

}  // namespace

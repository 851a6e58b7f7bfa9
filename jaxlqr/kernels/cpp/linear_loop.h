// The arrays that the kernels of a linear loop take and give: the twin of loop/linear.py.
#pragma once

#include "noise.h"
#include "tile.h"

namespace {

typedef float Draws __attribute__((vector_size(4 * kReals)));  // as many as a Vector has Reals

enum LoopInput { kA, kB, kNoiseFactor, kGain, kDeviation, kBound, kBox };
enum StepInput { kKey = kBox + 1, kRecorded, kRecordedFrom, kTime, kX, kStop };
enum StepOutput { kTimeOut, kXOut, kVV, kWV };
enum StepSetting { kKind, kBlock };

uint64_t steps_of(const Call& call, int64_t run) {
  const int64_t time = *call.in[kTime].of<int64_t>(run), stop = *call.in[kStop].of<int64_t>(run);
  return time >= 0 && stop > time ? stop - time : 0;
}

double step_work(const Call& call) {
  const int64_t dx = call.size('x'), du = call.size('u'), dz = call.size('z');
  const int64_t kind = call.settings[kKind], block = call.settings[kBlock];
  const bool sensible = dx > 0 && du > 0 && dz == dx + du && dz < 1 << 14 && call.size('k') == 2;
  if (call.size('b') && call.size('b') != dx) return -1;
  if (!sensible || kind < kGaussian || kind > kRademacher || block < 1 || block > 1024) return -1;
  double steps = 0;
  for (int64_t run = 0; run < call.runs; run++) steps += steps_of(call, run);
  return steps * dz * (3 * dz + 30);
}

// Says whether a run has steps to take. One that has none gets its results here.
[[maybe_unused]] bool moves_or_stays(const Call& call, int64_t run) {
  if (steps_of(call, run)) return true;
  const int dx = call.size('x'), dz = call.size('z');
  *call.out[kTimeOut].of<int64_t>(run) = *call.in[kTime].of<int64_t>(run);
  __builtin_memcpy(call.out[kXOut].of<double>(run), call.in[kX].of<double>(run), dx * sizeof(double));
  __builtin_memset(call.out[kVV].of<double>(run), 0, dz * dz * sizeof(double));
  __builtin_memset(call.out[kWV].of<double>(run), 0, dx * dz * sizeof(double));
  return false;
}

}  // namespace

#define LOOP_AND_START "dxx dxu dxx dux duu d db uk dtz l l dx l"

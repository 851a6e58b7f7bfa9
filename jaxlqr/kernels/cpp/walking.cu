// The CUDA frame that repeats a generated step until the thread's run halts.
#include "thread_walk.h"

namespace {

constexpr int kBlock = kSettles ? 64 : 1 << 30;  // steps between two calls of `settle`

PLAIN void walk(const Whole* common, const Column& column) {
  const Whole* const c = shared_numbers(common);
  if (!column.exists()) return;
  Run run(c, column);
  const auto take = [&](const float* now, const float* next) { return run.call<step>(now, next); };
  bool going = true;
#pragma unroll 1
  for (Whole done = 0; going && done < run.steps; done += kBlock) {
    going = run.over_steps(run.time + done, smaller<Whole>(kBlock, run.steps - done), take);
    run.call<settle>();
  }
  run.write(column);
}

}  // namespace

KERNEL(walk)

// What the two CUDA frames around a generated step share: a run's slots and its noise. walk.h is its twin.
#pragma once

#include "noise_constants.h"
#include "thread_step.h"

namespace {

PLAIN Whole shared(const Whole& word);

#define STEP_FUNCTION(name)                                                                                       \
  PLAIN Truth name([[maybe_unused]] Whole* s, [[maybe_unused]] const Whole* c, [[maybe_unused]] const float* now, \
                   [[maybe_unused]] const float* next)
#include "step.h"

// A thread has 255 registers, and a number takes two. Past this, those that all runs share are read at each use.
constexpr int kNumbersInRegisters = 88;

PLAIN Whole shared(const Whole& word) {
  if (kHeld <= kNumbersInRegisters) return word;
  return *static_cast<const volatile Whole*>(&word);
}

enum Row { kKey, kTime = 2, kStop, kFirstSlot };  // of a run's own column
constexpr int kCoordinates = sizeof(kTags) / sizeof(kTags[0]);

template <int kTerms>
PLAIN float horner(const float (&terms)[kTerms], float x) {
  float value = terms[kTerms - 1];
  FOR (int i = kTerms - 2; i >= 0; i--) value = fmaf(value, x, terms[i]);
  return value;
}

// A round of Newton's method gives what sqrtf does, without its branch, which would keep the coordinates from
// overlapping.
PLAIN float root_of_single(float square) {
  const float inverse = rsqrtf(fmaxf(square, 1e-30f)), near = square * inverse;
  return fmaf(fmaf(-near, near, square), 0.5f * inverse, near);
}

PLAIN float bounded(uint32_t word) {
  const float centred = float(int32_t(word)) + 0.5f;
  return kKind == kUniform ? centred * kUniformWidth : centred > 0 ? 1 : -1;
}

// The noise of the two steps that share a position. noise.h is its twin. Each fused product is spelled out, so that all
// kernels draw the same bits.
struct Pair {
  float even[kCoordinates], odd[kCoordinates];

  PLAIN Pair(uint32_t key0, uint32_t key1, Whole position) {
    const uint32_t keys[3] = {key0, key1, key0 ^ key1 ^ kParity};
    FOR (int i = 0; i < kCoordinates; i++) {
      uint32_t a = uint32_t(position) + key0, b = (uint32_t(position >> 32) << 20 | kTags[i]) + key1;
      FOR (uint32_t round = 0; round < kRounds; round++) {
        const uint32_t turn = kRotations[round % 8], j = round / 4 + 1;
        a += b;
        b = (b << turn | b >> (32 - turn)) ^ a;
        if (round % 4 == 3) a += keys[j % 3], b += keys[(j + 1) % 3] + j;
      }
      if (kKind != kGaussian && kTags[i] < kExplorationStream) {
        even[i] = bounded(a), odd[i] = bounded(b);
        continue;
      }
      const int32_t bits = __float_as_uint((float(a) + 0.5f) * 0x1p-32f) - kRootHalfBits;
      const float m = __int_as_float((bits & 0x7FFFFF) + kRootHalfBits) - 1;
      const float length = root_of_single(fmaf(float(bits >> 23), kLogOfQuarter, m * horner(kLogSeries, m)));
      const float radius = __int_as_float(__float_as_uint(length) ^ (b & 1u << 31));
      const float angle = float(int32_t(b << 1)) * kAngleOfOneBit;
      even[i] = radius * horner(kCosineSeries, angle * angle);
      odd[i] = radius * angle * horner(kSincSeries, angle * angle);
    }
  }
};

// Copies the numbers that all runs share into the block's own memory. Every thread must come here.
PLAIN const Whole* shared_numbers(const Whole* common) {
  __shared__ Whole copy[kShared + 1];
  for (int i = threadIdx.x; i < kShared; i += kThreads) copy[i] = common[kHeadings + i];
  __syncthreads();
  return copy;
}

class Run {
 public:
  PLAIN Run(const Whole* c, const Column& column)
      : time(column.given(kTime)),
        steps(time >= 0 && column.given(kStop) > time ? column.given(kStop) - time : 0),
        c_(c),
        key0_(column.given(kKey)),
        key1_(column.given(kKey + 1)) {
    FOR (int i = 0; i < kSlots; i++) slots[i] = i < kGiven ? column.given(kFirstSlot + i) : 0;
    write(column, false), call<prepare>();
  }

  // The results that no step updates are written at once, and so take no register.
  PLAIN void write(const Column& column, bool updated = true) const {
    FOR (int i = 0; i < kResults; i++)
      if (kUpdated[i] == updated) column.result(i) = slots[i];
  }

  template <Truth kFunction(Whole*, const Whole*, const float*, const float*)>
  PLAIN Truth call(const float* now = nullptr, const float* next = nullptr) {
    return kFunction(slots, c_, now, next);
  }

  PLAIN Pair pair_at(Whole t) const { return Pair(key0_, key1_, t >> 1); }

  // Calls visit(now, next) on the noise of so many steps from this time, and says if it never gave false.
  // Every thread begins at an even time, so that those of a warp draw together.
  template <class Visit>
  PLAIN bool over_steps(Whole first, int count, Visit visit) const {
    float before[kCoordinates] = {};
    Whole drawn_at = first & ~1ll;
#pragma unroll 1
    for (int t = -int(first & 1) - kLooksAhead; t < count; t += 2, drawn_at += 2) {
      const Pair pair = pair_at(drawn_at);
      if (t >= 0 && !visit(kLooksAhead ? before : pair.even, pair.even)) return false;
      if (t + 1 >= 0 && t + 1 < count && !visit(kLooksAhead ? pair.even : pair.odd, pair.odd)) return false;
      FOR (int i = 0; i < kCoordinates; i++) before[i] = pair.odd[i];
    }
    return true;
  }

  Whole slots[kSlots];
  const Whole time, steps;

 private:
  const Whole* const c_;
  const uint32_t key0_, key1_;
};

}  // namespace

// The generator of noise.py: Threefry-2x32 with 13 rounds, and Box and Muller's normals in float32.
#pragma once

#include "noise_constants.h"
#include "numbers.h"

typedef uint32_t Words __attribute__((vector_size(kVectorBytes)));
typedef int32_t Integers __attribute__((vector_size(kVectorBytes)));
typedef float Floats __attribute__((vector_size(kVectorBytes)));

// Where each lane's run draws from. The lanes repeat until they fill the Words.
struct Streams {
  Words key0, key1, low, high;  // the last two are the halves of the position

  template <class Key, class Position>
  static Streams of(Key key, Position position) {
    Streams made;
#pragma GCC unroll 16
    for (int i = 0; i < kVectorBytes / 4; i++) {
      const int l = i % kLanes;
      made.key0[i] = key(l)[0], made.key1[i] = key(l)[1], made.low[i] = position(l), made.high[i] = position(l) >> 32;
    }
    return made;
  }
};

// Draws a pair of numbers for each position, coordinate and lane. They lie in `even` and `odd` in that order.
class Noise {
 public:
  Noise(Arena* arena, int positions, int coordinates, const uint32_t* tags, Kind kind)
      : coordinates(coordinates), kind_(kind) {
    const int64_t count = vectors(positions, coordinates);
    offsets_ = arena->take<Words>(count), tags_ = arena->take<Words>(count);
    even = arena->take<Floats>(count + 1), odd = arena->take<Floats>(count + 1);  // a reader's last Vector may overrun
    uint32_t *offset = reinterpret_cast<uint32_t*>(offsets_), *tag = reinterpret_cast<uint32_t*>(tags_);
    for (int64_t i = 0, position = 0, coordinate = 0; i < count * kWords; i += kLanes) {
      for (int lane = 0; lane < kLanes; lane++) offset[i + lane] = position, tag[i + lane] = tags[coordinate];
      if (++coordinate == coordinates) coordinate = 0, position++;
    }
  }

  static size_t bytes(int positions, int coordinates) {
    return 4 * (vectors(positions, coordinates) + 1) * kVectorBytes;
  }

  void draw(const Streams& streams, int positions) const {
    const int64_t count = vectors(positions, coordinates);
    for (int64_t i = 0; i < count; i += kTogether) threefry(streams, i);
    for (int64_t i = 0; i < count; i += kTogether) kind_ == kGaussian ? normals(i) : bounded(i);
  }

  const float* at(const Floats* half, int position) const {
    return reinterpret_cast<const float*>(half) + static_cast<int64_t>(position) * coordinates * kLanes;
  }

  const int coordinates;
  Floats *even, *odd;

 private:
  static constexpr int kWords = kVectorBytes / 4;
  // Each operation waits for the one before, so several vectors go through the formulas side by side.
  static constexpr int kTogether = 4;
#define TOGETHER _Pragma("GCC unroll 4") for (int v = 0; v < kTogether; v++)

  static int64_t vectors(int64_t positions, int coordinates) {
    return ceil_div(positions * coordinates * kLanes, kWords * kTogether) * kTogether;
  }

  void threefry(const Streams& streams, int64_t first) const {
    const Words keys[3] = {streams.key0, streams.key1, streams.key0 ^ streams.key1 ^ kParity};
    Words a[kTogether], b[kTogether];
    TOGETHER {
      const Words low = streams.low + offsets_[first + v], carried = (Words)(low < streams.low);
      a[v] = low + keys[0];
      b[v] = ((streams.high - carried) << 20 | tags_[first + v]) + keys[1];
    }
#pragma GCC unroll 13
    for (uint32_t round = 0; round < kRounds; round++) {
      const uint32_t turn = kRotations[round % 8], j = round / 4 + 1;
      TOGETHER {
        a[v] += b[v];
        b[v] = (b[v] << turn | b[v] >> (32 - turn)) ^ a[v];
        if (round % 4 == 3) a[v] += keys[j % 3], b[v] += keys[(j + 1) % 3] + j;
      }
    }
    Floats *const to_even = even + first, *const to_odd = odd + first;
    TOGETHER to_even[v] = (Floats)a[v], to_odd[v] = (Floats)b[v];
  }

  template <int kTerms>
  __attribute__((always_inline)) static void horner(const float (&terms)[kTerms], const Floats* x, Floats* value) {
    TOGETHER value[v] = x[v] * terms[kTerms - 1] + terms[kTerms - 2];
#pragma GCC unroll 8
    for (int i = kTerms - 3; i >= 0; i--) TOGETHER value[v] = value[v] * x[v] + terms[i];
  }

  // Turns the random bits into normals, in place.
  OUT_OF_LINE void normals(int64_t first) const {
    Floats *const a = even + first, *const b = odd + first;
    Floats x[kTogether], series[kTogether], radius[kTogether], angle[kTogether];
    TOGETHER {
      const Integers bits =
          (Integers)((__builtin_convertvector((Words)a[v], Floats) + 0.5f) * 0x1p-32f) - kRootHalfBits;
      x[v] = (Floats)((bits & 0x7FFFFF) + kRootHalfBits) - 1;
      radius[v] = __builtin_convertvector(bits >> 23, Floats);
    }
    horner(kLogSeries, x, series);
    TOGETHER {
      const Floats square = radius[v] * kLogOfQuarter + x[v] * series[v];
      radius[v] = (Floats)((Words)roots(square) ^ ((Words)b[v] & 1u << 31));
      angle[v] = __builtin_convertvector((Integers)((Words)b[v] << 1), Floats) * kAngleOfOneBit;
      x[v] = angle[v] * angle[v];
    }
    horner(kCosineSeries, x, series);
    TOGETHER a[v] = radius[v] * series[v];
    horner(kSincSeries, x, series);
    TOGETHER b[v] = radius[v] * angle[v] * series[v];
  }

  static Floats roots(Floats squares) {
    Floats found;
    for (int i = 0; i < kWords; i++) found[i] = __builtin_sqrtf(squares[i]);
    return found;
  }

  // Process noise is uniform or a sign. Exploration stays normal.
  void bounded(int64_t first) const {
    Floats* const halves[2] = {even + first, odd + first};
    Floats values[2][kTogether];
    for (int half = 0; half < 2; half++)
      for (int v = 0; v < kTogether; v++) {
        const Floats centred = __builtin_convertvector((Integers)halves[half][v], Floats) + 0.5f, one = Floats{} + 1;
        values[half][v] = kind_ == kUniform ? centred * kUniformWidth : centred > 0 ? one : -one;
      }
    normals(first);
    for (int half = 0; half < 2; half++)
      for (int v = 0; v < kTogether; v++)
        halves[half][v] = tags_[first + v] < kExplorationStream ? values[half][v] : halves[half][v];
  }
#undef TOGETHER

  const Kind kind_;
  Words *offsets_, *tags_;
};

// What the reference loops share: blocks of steps, and the sums over them.
//
// They take jaxlqr's vector types and its noise, so a seed has the same path here as there.
#pragma once

#include "noise.h"

#define UNROLLED _Pragma("GCC unroll 16") for
#define INLINE __attribute__((always_inline)) inline
#define RUN \
  extern "C" __attribute__((visibility("default"))) void run(int first, int last, int steps, double* given, double* out)

constexpr int kBlock = 32;  // steps. Their rows stay in the first-level cache

constexpr int vectors_for(int numbers) { return ceil_div(numbers, kEntries); }

// The runs from `first` on, one in each lane, with this block's noise.
template <int kDraws>
class Draws {
 public:
  Draws(int first, const uint32_t* tags)
      : arena_(Noise::bytes(kBlock / 2, kDraws)), noise_(&arena_, kBlock / 2, kDraws, tags, kGaussian) {
    uint32_t keys[kLanes][2] = {};
    for (int l = 0; l < kLanes; l++) keys[l][0] = first + l;
    streams_ = Streams::of([&](int l) { return keys[l]; }, [](int) { return int64_t(0); });
  }

  void next_block() { noise_.draw(streams_, kBlock / 2), streams_.low += kBlock / 2; }

  // Of step t, from coordinate i on.
  INLINE Vector at(int t, int i) const {
    const float* from = reinterpret_cast<float*>(t & 1 ? noise_.odd : noise_.even) + (t / 2 * kDraws + i) * kLanes;
    Vector wide;
    UNROLLED (int k = 0; k < kReals; k++) wide[k] = from[k];
    return wide;
  }

 private:
  Arena arena_;
  Noise noise_;
  Streams streams_;
};

// Sums over the steps of the products of a row's first kRows entries with its first kColumns. The square at the top is
// symmetric, and is summed only up to its diagonal.
template <int kRows, int kColumns, int kStride>
struct Products {
  static constexpr int kWidth = vectors_for(kColumns);
  // So many sums fit into the registers, beside their operands.
  static constexpr int kMost = kVectorBytes == 64 ? 25 : 12;
  static constexpr int kTileWidth = ceil_div(kWidth, ceil_div(kWidth, kVectorBytes == 64 ? 5 : 3));
  static constexpr int kTileHeight = kMost / kTileWidth < 12 ? kMost / kTileWidth : 12;
  Vector sums[kRows][kWidth] = {};

  static constexpr bool is_needed(int i, int j) { return i < kRows && j < kWidth && j * kEntries <= i; }

  template <int kTop = 0, int kLeft = 0>
  void add(const Number* rows) {
    Vector tile[kTileHeight][kTileWidth] = {};
    for (const Number* row = rows; row < rows + kBlock * kStride; row += kStride) {
      Vector columns[kTileWidth];
      UNROLLED (int j = 0; j < kTileWidth && kLeft + j < kWidth; j++)
        columns[j] = in_register(load<Vector>(row + (kLeft + j) * kEntries));
      UNROLLED (int i = 0; i < kTileHeight; i++)
        UNROLLED (int j = 0; j < kTileWidth; j++)
          if (is_needed(kTop + i, kLeft + j)) tile[i][j] += row[kTop + i] * columns[j];
    }
    UNROLLED (int i = 0; i < kTileHeight; i++)
      UNROLLED (int j = 0; j < kTileWidth; j++)
        if (is_needed(kTop + i, kLeft + j)) sums[kTop + i][kLeft + j] += tile[i][j];
    if constexpr (is_needed(kTop + kTileHeight < kRows ? kTop + kTileHeight - 1 : kRows - 1, kLeft + kTileWidth))
      add<kTop, kLeft + kTileWidth>(rows);
    else if constexpr (kTop + kTileHeight < kRows)
      add<kTop + kTileHeight>(rows);
  }

  // Writes a matrix for each lane's run, `apart` numbers after the one before.
  void write(double* out, int apart) const {
    for (int l = 0; l < kLanes; l++)
      for (int i = 0; i < kRows; i++)
        for (int j = 0; j < kColumns && j <= i; j++)
          out[l * apart + i * kColumns + j] = sums[i][j / kEntries][WIDE ? j % kEntries : l];
  }
};

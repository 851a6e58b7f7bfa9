// Moves the matrices of a few runs between XLA's arrays, where each lies whole, and the lanes.
#pragma once

#include "call.h"
#include "matrix.h"

namespace {

// The runs that are in the lanes. If they are too few, the last is repeated.
struct Tile {
  Call& call;
  Arena* arena;
  int64_t runs[kLanes] = {};

  // Claims the next runs that are `wanted`. False if there are none left.
  template <class Wanted>
  bool fill(Wanted wanted) {
    int count = 0;
    for (int64_t run = 0, end = 0; count < kLanes; run++) {
      if (run == end) run = call.claim(kLanes - count), end = run + kLanes - count;
      if (run >= call.runs) break;
      if (wanted(run)) runs[count++] = run;
    }
    for (int l = count; count && l < kLanes; l++) runs[l] = runs[count - 1];
    return count;
  }

  bool fill() {
    return fill([](int64_t) { return true; });
  }

  Number number(int index) const {
    return from_lanes([&](int l) { return *call.in[index].of<Real>(runs[l]); });
  }

  template <class Stored = Real>
  OUT_OF_LINE void read(int index, const Matrix& into) const {
    const Matrix a = into;
    const Stored* from[kLanes];
    for (int l = 0; l < kLanes; l++) from[l] = call.in[index].of<Stored>(runs[l]);
    const bool shared = from[0] == from[kLanes - 1];  // the runs are in order
    for (int i = 0, at = 0; i < a.rows; i++)
      for (int j = 0; j < a.cols; j++, at++)
        a(i, j) = shared ? splat(from[0][at]) : from_lanes([&](int l) { return Real(from[l][at]); });
  }

  template <class Stored = Real>
  Matrix read(int index, char rows, char cols) const {
    const Matrix out = Matrix::blank(arena, call.size(rows), call.size(cols));
    read<Stored>(index, out);
    return out;
  }

  // `entry` gives the address of the first lane's value, which the others' follow.
  template <class Stored, class Entry>
  void write(int index, int rows, int cols, Entry entry) const {
    Stored* to[kLanes];
    for (int l = 0; l < kLanes; l++) to[l] = call.out[index].of<Stored>(runs[l]);
    for (int i = 0, at = 0; i < rows; i++)
      for (int j = 0; j < cols; j++, at++) {
        const auto* values = entry(i, j);
#pragma GCC unroll 16
        for (int l = 0; l < kLanes; l++) to[l][at] = values[l];
      }
  }

  template <class Stored = Real>
  OUT_OF_LINE void write(int index, const Matrix& a) const {
    write<Stored>(index, a.rows, a.cols, [a](int i, int j) { return &lane(a(i, j), 0); });
  }

  template <class Stored>
  void write(int index, Number value) const {
    write<Stored>(index, 1, 1, [&](int, int) { return &lane(value, 0); });
  }
};

}  // namespace

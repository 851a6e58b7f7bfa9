// Small square matrices whose size is known to the compiler. The solvers' inner loops are four times as fast on them.
#pragma once

#include "algebra.h"

namespace {

#ifdef IN_THREAD
#define EACH(index) FOR (int index = 0; index < kSize; index++)
#else
#define EACH(index) _Pragma("GCC unroll 6") for (int index = 0; index < kSize; index++)
#endif

template <int kSize>
struct Square {
  static constexpr int rows = kSize, cols = kSize;
  Number entries[kSize][kSize];

  Number& operator()(int i, int j) { return entries[i][j]; }
  const Number& operator()(int i, int j) const { return entries[i][j]; }

  OUT_OF_LINE Square t() const {
    return like(*this, [&](int i, int j) { return entries[j][i]; });
  }

  template <class Entry>
  friend Square like(const Square&, Entry entry) {
    Square out;
    EACH(i) EACH(j) out(i, j) = entry(i, j);
    return out;
  }

  friend OUT_OF_LINE Square operator*(const Square& a, const Square& b) {
    Square out;
    EACH(i) {
      Number row[kSize];
      EACH(j) row[j] = a(i, 0) * b(0, j);
      EACH(k) if (k) EACH(j) row[j] += a(i, k) * b(k, j);
      EACH(j) out(i, j) = row[j];
    }
    return out;
  }

  friend OUT_OF_LINE void overwrite(Square& to, const Square& from) { EACH(i) EACH(j) to(i, j) = from(i, j); }

  // By Gauss-Jordan elimination in place, so it cannot swap rows.
  friend OUT_OF_LINE Square inverse_of_definite(const Square& given) {
    Square a = given;
    FOR (int k = 0; k < kSize; k++) {
      const Number reciprocal = 1 / a(k, k);
      Number row[kSize];
      a(k, k) = splat(1);
      EACH(j) row[j] = a(k, j) * reciprocal;
      EACH(i) {
        const Number factor = a(i, k);
        a(i, k) = Number{};
        EACH(j) a(i, j) -= factor * row[j];
      }
      EACH(j) a(k, j) = row[j];
    }
    return a;
  }

  static OUT_OF_LINE Square of(const Matrix& a) {
    return like(Square{}, [a](int i, int j) { return a(i, j); });
  }
};

#undef EACH

template <int kSize>
Matrix view(const Square<kSize>& a, Arena* arena) {
  return {const_cast<Number*>(a.entries[0]), kSize, kSize, kSize, 1, arena};
}

inline Matrix view(const Matrix& a, Arena*) { return a; }

// Calls `use` with a function that copies a matrix of this size into the quickest form for it.
template <class Use>
auto in_quickest_form([[maybe_unused]] int size, Use use) {
#ifdef IN_THREAD
  return use(Square<kAxes[0]>::of);  // each handler's first array is of this size
#else
#if !WIDE
  if (size == 2) return use(Square<2>::of);
  if (size == 3) return use(Square<3>::of);
  if (size == 4) return use(Square<4>::of);
  if (size == 5) return use(Square<5>::of);
  if (size == 6) return use(Square<6>::of);
#endif
  return use(copy);
#endif
}

}  // namespace

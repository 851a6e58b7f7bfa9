// Matrix arithmetic that reads like the formulas. Each result is a new matrix in its operand's arena.
#pragma once

#include "matrix.h"

namespace {

// Those that are templates serve square.h too.

template <class Entry>
Matrix tabulate(Arena* arena, int rows, int cols, Entry entry) {
  const Matrix out = Matrix::blank(arena, rows, cols);
  FOR (int i = 0; i < rows; i++)
    FOR (int j = 0; j < cols; j++) out.data[i * out.down + j] = entry(i, j);
  return out;
}

template <class Entry>
Matrix like(const Matrix& a, Entry entry) {
  return tabulate(a.arena, a.rows, a.cols, entry);
}

// A Matrix is held by value, or the compiler would read its fields again after each store.
template <class M>
struct Holder {
  using Type = const M&;
};
template <>
struct Holder<Matrix> {
  using Type = const Matrix;
};
template <class M>
using Held = typename Holder<M>::Type;

OUT_OF_LINE Matrix copy(const Matrix& a) {
  return like(a, [a](int i, int j) { return a(i, j); });
}

template <class M>
OUT_OF_LINE M diagonal_like(const M& a, Real value) {
  M out = like(a, [](int, int) { return Number{}; });
  FOR (int i = 0; i < min(a.rows, a.cols); i++) out(i, i) = splat(value);
  return out;
}

inline Matrix identity_like(const Matrix& a) { return diagonal_like(a, 1); }
inline Matrix zeros_like(const Matrix& a) { return diagonal_like(a, 0); }

template <class M, int = sizeof(M::rows)>
OUT_OF_LINE M operator+(const M& left, const M& right) {
  Held<M> a = left, b = right;
  return like(a, [&](int i, int j) { return a(i, j) + b(i, j); });
}

OUT_OF_LINE Matrix operator-(const Matrix& a, const Matrix& b) {
  return like(a, [a, b](int i, int j) { return a(i, j) - b(i, j); });
}

OUT_OF_LINE Matrix operator*(const Matrix& a, Number factor) {
  return like(a, [a, factor](int i, int j) { return a(i, j) * factor; });
}

#ifdef IN_THREAD
OUT_OF_LINE Matrix operator*(const Matrix& a, const Matrix& b) {
  return tabulate(a.arena, a.rows, b.cols, [&](int i, int j) {
    Number sum = a(i, 0) * b(0, j);
    FOR (int k = 1; k < a.cols; k++) sum += a(i, k) * b(k, j);
    return sum;
  });
}
#else
// For a product this shallow, setting up the tiles of `multiply` would take longer than its arithmetic.
template <int kDepth>
void multiply_shallow(const Matrix& into, const Matrix& left, const Matrix& right) {
  const Matrix out = into, a = left, b = right;
  for (int j = 0; j < b.cols; j++) {
    Number column[kDepth];
#pragma GCC unroll 6
    for (int k = 0; k < kDepth; k++) column[k] = b(k, j);
    for (int i = 0; i < a.rows; i++) {
      Number sum = a(i, 0) * column[0];
#pragma GCC unroll 6
      for (int k = 1; k < kDepth; k++) sum += a(i, k) * column[k];
      out.data[i * out.down + j] = sum;
    }
  }
}

OUT_OF_LINE Matrix operator*(const Matrix& a, const Matrix& b) {
  static constexpr decltype(&multiply_shallow<1>) kShallow[] = {multiply_shallow<1>, multiply_shallow<2>,
                                                                multiply_shallow<3>, multiply_shallow<4>};
  const Matrix out = Matrix::blank(a.arena, a.rows, b.cols);
  if (!WIDE && a.cols <= 4) return kShallow[a.cols - 1](out, a, b), out;
  Scope scope(a.arena);
  multiply(out, a, WIDE && b.across != 1 ? copy(b) : b);
  return out;
}
#endif

template <class M>
OUT_OF_LINE M symmetric(const M& given) {
  Held<M> a = given;
  return like(a, [&](int i, int j) { return (a(i, j) + a(j, i)) / 2; });
}

[[maybe_unused]] OUT_OF_LINE Matrix absolute(const Matrix& a) {
  return like(a, [a](int i, int j) { return ::absolute(a(i, j)); });
}

// diag(left) a diag(right), for two rows.
OUT_OF_LINE Matrix scaled(const Matrix& left, const Matrix& a, const Matrix& right) {
  return like(a, [=](int i, int j) { return a(i, j) * left(0, i) * right(0, j); });
}

// The sum of the entries' magnitudes. It bounds the induced norms and, unlike a maximum, keeps a NaN.
template <class M>
OUT_OF_LINE Number magnitude(const M& a) {
  Number sum = {};
  FOR (int i = 0; i < a.rows; i++) {
    Number row = {};
#pragma GCC unroll 4
    for (int j = 0; j < a.cols; j++) row += ::absolute(a(i, j));
    sum += row;
  }
  return sum;
}

// Only in the lanes where the mask is set.
OUT_OF_LINE void assign(Mask mask, const Matrix& to, const Matrix& from) {
  const Matrix a = to, b = from;
  FOR (int i = 0; i < a.rows; i++)
    FOR (int j = 0; j < a.cols; j++) a(i, j) = mask ? b(i, j) : a(i, j);
}

inline void overwrite(const Matrix& to, const Matrix& from) { assign(everywhere(), to, from); }

template <class M>
OUT_OF_LINE void add_where(Mask mask, M& to, const M& step) {
  Held<M> a = to, b = step;
  FOR (int i = 0; i < a.rows; i++)
#pragma GCC unroll 4
    for (int j = 0; j < a.cols; j++) const_cast<Number&>(a(i, j)) += mask ? b(i, j) : Number{};
}

OUT_OF_LINE Matrix nan_unless(Mask sound, const Matrix& a) {
  return like(a, [=](int i, int j) { return sound ? a(i, j) : splat(kNaN); });
}

// Row i of a, less `factor` times row j, from column `first` on. It may also change some columns before that.
inline void subtract_row(const Matrix& a, int i, Number factor, int j, int first = 0) {
  Number *to = a.data + i * a.down, *from = a.data + j * a.down;
  FOR (int k = first / kEntries * kEntries, end = a.cols; k < end; k += kEntries)
    store(to + k, load<Vector>(to + k) - factor * load<Vector>(from + k));
}

// The x of a x = b, by Gauss-Jordan elimination. A zero pivot gives entries that are not finite.
OUT_OF_LINE Matrix solve(const Matrix& a, const Matrix& b, bool pivot) {
  const int n = a.rows, split = a.vectors() * kEntries;
  const Matrix both = Matrix::blank(a.arena, n, split + b.cols);
  FOR (int i = 0; i < n; i++) {
    FOR (int j = 0; j < n; j++) both(i, j) = a(i, j);
    FOR (int j = 0; j < b.cols; j++) both(i, split + j) = b(i, j);
  }
  FOR (int j = 0; j < n; j++) {
    FOR (int i = j + 1; pivot && i < n; i++) {
      const Mask larger = ::absolute(both(i, j)) > ::absolute(both(j, j));
      if (!any(larger)) continue;
      FOR (int k = j; k < both.cols; k++) {
        const Number upper = both(j, k), lower = both(i, k);
        both(j, k) = larger ? lower : upper, both(i, k) = larger ? upper : lower;
      }
    }
    const Number reciprocal = 1 / both(j, j);
    FOR (int k = j + 1; k < both.cols; k++) both(j, k) *= reciprocal;
    FOR (int i = 0; i < n; i++)
      if (i != j) subtract_row(both, i, both(i, j), j, j + 1);
  }
  return both.part(0, split, n, b.cols);
}

inline Matrix inverse_of_definite(const Matrix& a) { return solve(a, identity_like(a), false); }

}  // namespace

// Matrices of Numbers, and their product.
#pragma once

#ifndef IN_THREAD
#include "numbers.h"
#endif

// A view, which owns nothing. Its rows are padded to whole Vectors.
struct Matrix {
  Number* data;
  int rows, cols;
  ptrdiff_t down, across;  // from one entry to the next
  Arena* arena;            // where the results of its operations go

  static Matrix blank(Arena* arena, int rows, int cols) {
    ptrdiff_t padded = ceil_div(cols, kEntries) * kEntries;
    return {arena->take<Number>(rows * padded), rows, cols, padded, 1, arena};
  }
  static size_t bytes(int rows, int cols) { return rows * ceil_div(cols, kEntries) * kVectorBytes; }

  Number& operator()(int i, int j) const { return data[i * down + j * across]; }
  Matrix t() const { return {data, cols, rows, across, down, arena}; }
  Matrix part(int i, int j, int height, int width) const {
    return {&(*this)(i, j), height, width, down, across, arena};
  }
  int vectors() const { return ceil_div(cols, kEntries); }  // in a row
};

namespace {

#ifndef IN_THREAD
// kRows rows and kCols Vectors of out = a b, from row i and Vector j on. The sums stay in registers.
template <int kRows, int kCols>
void multiply_tile(const Matrix& out, const Matrix& a, const Matrix& b, int i, int j) {
  Vector sums[kRows][kCols] = {};
  const Number *left = &a(i, 0), *right = &b(0, j * kEntries);
  const ptrdiff_t next_row = a.down, next_vector = WIDE ? kEntries : b.across;
  for (int k = a.cols; k > 0; k--, left += a.across, right += b.down) {
    Vector row[kCols];
#pragma GCC unroll 4
    for (int c = 0; c < kCols; c++) row[c] = in_register(load<Vector>(right + c * next_vector));
#pragma GCC unroll 4
    for (int r = 0; r < kRows; r++)
#pragma GCC unroll 4
      for (int c = 0; c < kCols; c++) sums[r][c] += left[r * next_row] * row[c];
  }
  Number* corner = &out(i, j * kEntries);
  const ptrdiff_t down = out.down;
#pragma GCC unroll 4
  for (int r = 0; r < kRows; r++)
#pragma GCC unroll 4
    for (int c = 0; c < kCols; c++) store(corner + r * down + c * kEntries, sums[r][c]);
}

// out = a b. In a WIDE build, b may not be a transposed view. If `lower`, entries above the diagonal may be left out.
void multiply(const Matrix& out, const Matrix& a, const Matrix& b, bool lower = false) {
  // Twelve sums, with their operands, fill the sixteen registers of the narrowest processors.
  static constexpr decltype(&multiply_tile<1, 1>) tiles[4][3] = {
      {multiply_tile<1, 1>, multiply_tile<1, 2>, multiply_tile<1, 3>},
      {multiply_tile<2, 1>, multiply_tile<2, 2>, multiply_tile<2, 3>},
      {multiply_tile<3, 1>, multiply_tile<3, 2>, multiply_tile<3, 3>},
      {multiply_tile<4, 1>, multiply_tile<4, 2>, multiply_tile<4, 3>},
  };
  // A thin tile would wait on its few sums, so the last two share what is left.
  for (int i = 0, rows; i < a.rows; i += rows) {
    rows = a.rows - i == 5 || a.rows - i == 6 ? 3 : min(4, a.rows - i);
    const int vectors = lower ? ceil_div(i + rows, kEntries) : b.vectors();
    for (int j = 0, cols; j < vectors; j += cols) {
      cols = vectors - j == 4 ? 2 : min(3, vectors - j);
      tiles[rows - 1][cols - 1](out, a, b, i, j);
    }
  }
}
#endif

}  // namespace

// Products, linear systems, whitening and orthonormal bases.
#pragma once

#include "matrix.h"

namespace {

// A tile of a product is summed in registers: 32 of them with AVX-512, and else 16.
constexpr int kTileRows = kLanes == 8 ? 6 : 4;
constexpr int kTileCols = kLanes == 8 ? 4 : 3;

enum class Into { kReplace, kAdd, kSubtract };
// kSymmetric computes the lower triangle of the result and mirrors it.
enum class Shape { kGeneral, kSymmetric };

template <int Rows, int Cols>
void multiply_tile(const Matrix& out, const Matrix& a, const Matrix& b, Into into) {
  if constexpr (Rows > 1) {
    if (out.rows < Rows) return multiply_tile<Rows - 1, Cols>(out, a, b, into);
  }
  if constexpr (Cols > 1) {
    if (out.cols < Cols) return multiply_tile<Rows, Cols - 1>(out, a, b, into);
  }
  Real sums[Rows][Cols] = {};
  for (int k = 0; k < a.cols; ++k) {
#pragma GCC unroll 8
    for (int i = 0; i < Rows; ++i) {
#pragma GCC unroll 8
      for (int j = 0; j < Cols; ++j) sums[i][j] += a(i, k) * b(k, j);
    }
  }
  const Matrix target = out;
  const double sign = into == Into::kSubtract ? -1 : 1;
#pragma GCC unroll 8
  for (int i = 0; i < Rows; ++i) {
#pragma GCC unroll 8
    for (int j = 0; j < Cols; ++j) {
      Real& entry = target(i, j);
      entry = into == Into::kReplace ? sums[i][j] : entry + sign * sums[i][j];
    }
  }
}

inline int smaller(int a, int b) { return a < b ? a : b; }

// out = a b, out += a b or out -= a b. The result must not overlap a factor.
void multiply(Matrix out, Matrix a, Matrix b, Into into = Into::kReplace,
              Shape shape = Shape::kGeneral) {
  for (int i = 0; i < out.rows; i += kTileRows) {
    const int height = smaller(kTileRows, out.rows - i);
    const int end = shape == Shape::kSymmetric ? i + height : out.cols;
    for (int j = 0; j < end; j += kTileCols) {
      const int width = smaller(kTileCols, end - j);
      multiply_tile<kTileRows, kTileCols>(out.block(i, j, height, width),
                                          a.some_rows(i, height), b.some_cols(j, width),
                                          into);
    }
  }
  if (shape == Shape::kSymmetric) {
    for (int i = 0; i < out.rows; ++i) {
      for (int j = 0; j < i; ++j) out(j, i) = out(i, j);
    }
  }
}

Matrix product(Workspace& work, Matrix a, Matrix b, Shape shape = Shape::kGeneral) {
  const Matrix result = work.empty(a.rows, b.cols);
  multiply(result, a, b, Into::kReplace, shape);
  return result;
}

// Bring a large entry of column k to row k, lane by lane. A diagonal entry within a
// factor of four of the largest stays, which spares most exchanges.
void choose_pivot(Matrix system, int k) {
  Real best = 4 * abs(system(k, k));
  Mask chosen = Mask{} + k;
  for (int i = k + 1; i < system.rows; ++i) {
    const Real size = abs(system(i, k));
    const Mask better = size > best;
    best = better ? size : best;
    chosen = better ? Mask{} + i : chosen;
  }
  for (int lane = 0; lane < kLanes; ++lane) {
    const int i = chosen[lane];
    if (i == k) continue;
    const Mask here = chosen == i;
    for (int j = 0; j < system.cols; ++j) {
      const Real upper = system(k, j);
      system(k, j) = here ? system(i, j) : upper;
      system(i, j) = here ? upper : system(i, j);
    }
    chosen = here ? Mask{} + k : chosen;
  }
}

// Turn [A | B] into [. | inverse(A) B], and return log |det A|.
//
// Crout's elimination takes a few rows at a time, so that nearly all of the work is
// in products.
Real solve_in_place(Matrix system) {
  const int size = system.rows;
  LogProduct determinant;
  for (int first = 0; first < size; first += kTileRows) {
    const int count = smaller(kTileRows, size - first);
    const int last = first + count;
    const int rest = system.cols - last;
    multiply(system.block(first, first, size - first, count),
             system.block(first, 0, size - first, first),
             system.block(0, first, first, count), Into::kSubtract);
    Real reciprocals[kTileRows];
    for (int k = first; k < last; ++k) {
      choose_pivot(system, k);
      determinant.times(system(k, k));
      reciprocals[k - first] = 1 / system(k, k);
      for (int j = k + 1; j < last; ++j) {
        const Real factor = system(k, j) *= reciprocals[k - first];
        for (int i = k + 1; i < size; ++i) system(i, j) -= system(i, k) * factor;
      }
    }
    multiply(system.block(first, last, count, rest), system.block(first, 0, count, first),
             system.block(0, last, first, rest), Into::kSubtract);
    for (int j = last; j < system.cols; ++j) {
      for (int i = first; i < last; ++i) {
        Real value = system(i, j);
        for (int k = first; k < i; ++k) value -= system(i, k) * system(k, j);
        system(i, j) = value * reciprocals[i - first];
      }
    }
  }
  // The upper triangle now has a unit diagonal. Substitute backwards.
  const Matrix right = system.some_cols(size, system.cols - size);
  for (int last = size; last > 0; last -= kTileRows) {
    const int count = smaller(kTileRows, last);
    const int first = last - count;
    multiply(right.some_rows(first, count), system.block(first, last, count, size - last),
             right.some_rows(last, size - last), Into::kSubtract);
    for (int j = 0; j < right.cols; ++j) {
      for (int i = last - 2; i >= first; --i) {
        Real value = right(i, j);
        for (int k = i + 1; k < last; ++k) value -= system(i, k) * right(k, j);
        right(i, j) = value;
      }
    }
  }
  return determinant.value();
}

// Set `out` to the lower triangular W with W cov W' = I, and return log det cov. That
// is NaN if the other variables explain one variable to within the rounding error of
// terms with these `sizes`.
Real whiten(Matrix out, Matrix cov, Matrix sizes) {
  const int size = cov.rows;
  LogProduct determinant;
  fill(out, kZero);
  for (int i = 0; i < size; ++i) {
    Real variance = cov(i, i);
    for (int k = 0; k < i; ++k) {
      Real loading = kZero;  // of variable i on whitened variable k
      for (int j = 0; j <= k; ++j) loading += out(k, j) * cov(i, j);
      for (int j = 0; j <= k; ++j) out(i, j) -= loading * out(k, j);
      variance -= loading * loading;
    }
    variance = variance > 8 * size * kEpsilon * sizes(0, i) ? variance : all_lanes(NAN);
    determinant.times(variance);
    out(i, i) = all_lanes(1);
    const Real precision = 1 / sqrt(variance);
    for (int j = 0; j <= i; ++j) out(i, j) *= precision;
  }
  return determinant.value();
}

// Orthonormalise the first rows in place, by the modified method of Gram and Schmidt,
// and project the others on them. The results are those of linalg.gram_schmidt.
void orthonormalise(Matrix rows, Matrix coordinates, Matrix inverse) {
  fill(coordinates, kZero);
  fill(inverse, kZero);
  add_identity(inverse);
  for (int k = 0; k < inverse.rows; ++k) {
    const Matrix direction = rows.row(k);
    Real square = kZero;
    each_entry(direction, [&](Real& entry, int, int) { square += entry * entry; });
    coordinates(k, k) = sqrt(square);
    const Real reciprocal = 1 / coordinates(k, k);
    each_entry(direction, [&](Real& entry, int, int) { entry *= reciprocal; });
    each_entry(inverse.row(k), [&](Real& entry, int, int) { entry *= reciprocal; });

    const int later = rows.rows - k - 1;
    const Matrix along = coordinates.block(k + 1, k, later, 1);
    multiply(along, rows.some_rows(k + 1, later), direction.t());
    each_entry(rows.some_rows(k + 1, later),
               [&](Real& entry, int i, int j) { entry -= along(i, 0) * direction(0, j); });
    each_entry(inverse.block(k + 1, 0, inverse.rows - k - 1, k + 1),
               [&](Real& entry, int i, int j) { entry -= along(i, 0) * inverse(k, j); });
  }
}

}  // namespace

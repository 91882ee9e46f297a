// Products, linear systems, whitening and orthonormal bases.
#pragma once

#include "matrix.h"

namespace {

// A tile of a product is summed in registers: 32 of them with AVX-512, and else 16.
constexpr int kTileRows = kLanes == 8 ? 6 : 4;
constexpr int kTileCols = kLanes == 8 ? 4 : 3;

enum class Into { kReplace, kAdd, kSubtract };
// kLower computes the lower triangle of the result, and kSymmetric also mirrors it.
enum class Shape { kGeneral, kLower, kSymmetric };

inline int smaller(int a, int b) { return a < b ? a : b; }

// The length of the next tile. The last two share what is left, since a thin one is slow.
inline int next_tile(int left, int most) {
  return left <= most ? left : left < 2 * most ? (left + 1) / 2 : most;
}

// out = a b, base + a b or base - a b. The entries of a row of `out` or `base` are adjacent.
struct Product {
  Matrix out, base, a, b;
  Into into;
};

// The `width` columns from `first`, of a product with so many rows.
template <int Rows, int Cols>
[[gnu::always_inline]] inline void multiply_tile(const Product& p, int first, int width) {
  if constexpr (Cols > 1) {
    if (width < Cols) return multiply_tile<Rows, Cols - 1>(p, first, width);
  }
  const Matrix& a = p.a;
  const Matrix& b = p.b;
  Real sums[Rows][Cols] = {};
  const Real* left = a.data;
  const Real* right = b.data + first * b.across;
  for (int k = a.cols; k > 0; --k, left += a.across, right += b.down) {
    UNROLLED for (int i = 0; i < Rows; ++i) {
      UNROLLED for (int j = 0; j < Cols; ++j) sums[i][j] += left[i * a.down] * right[j * b.across];
    }
  }
  if (p.into != Into::kReplace) {
    const double sign = p.into == Into::kAdd ? 1 : -1;
    const Real* base = p.base.data + first;
    UNROLLED for (int i = 0; i < Rows; ++i, base += p.base.down) {
      UNROLLED for (int j = 0; j < Cols; ++j) sums[i][j] = base[j] + sign * sums[i][j];
    }
  }
  Real* out = p.out.data + first;
  UNROLLED for (int i = 0; i < Rows; ++i, out += p.out.down) {
    UNROLLED for (int j = 0; j < Cols; ++j) out[j] = sums[i][j];
  }
}

// A product with at most so many rows.
template <int Rows>
[[gnu::noinline]] void multiply_rows(Product& p) {
  if constexpr (Rows > 1) {
    if (p.out.rows < Rows) return multiply_rows<Rows - 1>(p);
  }
  // Skip the zeros at both ends of the rows of `a`, such as exogenous processes have.
  const auto is_zero = [&](int k) {
    Mask nonzero = {};
    UNROLLED for (int i = 0; i < Rows; ++i) nonzero |= p.a(i, k) != 0;
    return !any(nonzero);
  };
  int first = 0;
  int last = p.a.cols;
  while (first < last && is_zero(first)) ++first;
  while (first < last && is_zero(last - 1)) --last;
  p.a = p.a.some_cols(first, last - first);
  p.b = p.b.some_rows(first, last - first);

  for (int j = 0, width; j < p.out.cols; j += width) {
    width = next_tile(p.out.cols - j, kTileCols);
    multiply_tile<Rows, kTileCols>(p, j, width);
  }
}

void compute(const Product& p, Shape shape = Shape::kGeneral) {
  const Matrix& out = p.out;
  for (int i = 0, height; i < out.rows; i += height) {
    height = next_tile(out.rows - i, kTileRows);
    const int width = shape == Shape::kGeneral ? out.cols : i + height;
    Product rows = {out.block(i, 0, height, width), p.base.some_rows(i, height),
                    p.a.some_rows(i, height), p.b, p.into};
    multiply_rows<kTileRows>(rows);
  }
  if (shape == Shape::kSymmetric) {
    for (int i = 0; i < out.rows; ++i) {
      for (int j = 0; j < i; ++j) out(j, i) = out(i, j);
    }
  }
}

// out = a b, out += a b or out -= a b. The result must not overlap a factor.
inline void multiply(Matrix out, Matrix a, Matrix b, Into into = Into::kReplace,
                     Shape shape = Shape::kGeneral) {
  compute({out, out, a, b, into}, shape);
}

inline Matrix product(Workspace& work, Matrix a, Matrix b, Shape shape = Shape::kGeneral) {
  const Matrix result = work.empty(a.rows, b.cols);
  compute({result, result, a, b, Into::kReplace}, shape);
  return result;
}

// base + a b or base - a b, as a new matrix.
inline Matrix product(Workspace& work, Matrix base, Into into, Matrix a, Matrix b,
                      Shape shape = Shape::kGeneral) {
  const Matrix result = work.empty(a.rows, b.cols);
  compute({result, base, a, b, into}, shape);
  return result;
}

// Bring a large entry of column k to row k, lane by lane. A diagonal entry within a
// factor of four of the largest stays, which spares most exchanges.
void choose_pivot(Matrix system, int k) {
  Real best = 4 * abs(system(k, k));
  Mask beaten = {};
  for (int i = k + 1; i < system.rows; ++i) beaten |= abs(system(i, k)) > best;
  if (!any(beaten)) return;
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

// Turn `right` into inverse(lower) right, for a triangle of at most so many rows. If that
// is `Scaled`, its diagonal holds the reciprocals of its entries, and else stands for ones.
template <int Rows, bool Scaled>
void substitute(Matrix lower, Matrix right) {
  if constexpr (Rows > 1) {
    if (lower.rows < Rows) return substitute<Rows - 1, Scaled>(lower, right);
  }
  Real factors[Rows][Rows];
  UNROLLED for (int i = 0; i < Rows; ++i) {
    UNROLLED for (int k = 0; k <= i; ++k) factors[i][k] = lower(i, k);
  }
  for (int j = 0; j < right.cols; ++j) {
    Real column[Rows];
    UNROLLED for (int i = 0; i < Rows; ++i) {
      column[i] = right(i, j);
      UNROLLED for (int k = 0; k < i; ++k) column[i] -= factors[i][k] * column[k];
      if (Scaled) column[i] *= factors[i][i];
      right(i, j) = column[i];
    }
  }
}

// Turn [U | B] into [U | inverse(U) B], for an upper triangle whose diagonal stands for ones.
void substitute_backwards(Matrix system) {
  const int size = system.rows;
  const Matrix right = system.some_cols(size, system.cols - size);
  for (int last = size, first; last > 0; last = first) {
    first = (last - 1) / kTileRows * kTileRows;
    const int count = last - first;
    const Matrix rows = right.some_rows(first, count);
    const Matrix below = right.some_rows(last, size - last);
    const Matrix beside = system.block(first, last, count, below.rows);
    if (last < size) multiply(rows, beside, below, Into::kSubtract);
    const Matrix upper = system.block(first, first, count, count);
    substitute<kTileRows, false>(upper.upside_down().t().upside_down().t(), rows.upside_down());
  }
}

// Turn [A | B] into [. | inverse(A) B], and return |det A|.
//
// Crout's elimination takes a few rows at a time, so that nearly all of the work is
// in products.
LogProduct solve_in_place(Matrix system) {
  const int size = system.rows;
  LogProduct determinant;
  for (int first = 0; first < size; first += kTileRows) {
    const int count = smaller(kTileRows, size - first);
    const int last = first + count;
    if (first > 0) {
      multiply(system.block(first, first, size - first, count),
               system.block(first, 0, size - first, first), system.block(0, first, first, count),
               Into::kSubtract);
    }
    for (int k = first; k < last; ++k) {
      choose_pivot(system, k);
      determinant.times(system(k, k));
      const Real reciprocal = system(k, k) = 1 / system(k, k);
      for (int j = k + 1; j < last; ++j) {
        const Real factor = system(k, j) *= reciprocal;
        for (int i = k + 1; i < size; ++i) system(i, j) -= system(i, k) * factor;
      }
    }
    const Matrix rest = system.block(first, last, count, system.cols - last);
    const Matrix above = system.block(0, last, first, rest.cols);
    if (first > 0) multiply(rest, system.block(first, 0, count, first), above, Into::kSubtract);
    substitute<kTileRows, true>(system.block(first, first, count, count), rest);
  }
  substitute_backwards(system);
  return determinant;
}

// `whiten`, one variable at a time. A variance must exceed this `share` of its size.
void whiten_few(Matrix out, Matrix cov, Matrix sizes, double share, LogProduct& determinant) {
  for (int i = 0; i < cov.rows; ++i) {
    Real variance = cov(i, i);
    for (int k = 0; k < i; ++k) {
      Real loading = kZero;  // of variable i on whitened variable k
      for (int j = 0; j <= k; ++j) loading += out(k, j) * cov(i, j);
      for (int j = 0; j <= k; ++j) out(i, j) -= loading * out(k, j);
      variance -= loading * loading;
    }
    variance = variance > share * sizes(0, i) ? variance : all_lanes(NAN);
    determinant.times(variance);
    out(i, i) = all_lanes(1);
    const Real precision = 1 / sqrt(variance);
    for (int j = 0; j <= i; ++j) out(i, j) *= precision;
  }
}

// Set `out` to the lower triangular W with W cov W' = I, and return log det cov. That
// is NaN if the other variables explain one variable to within the rounding error of
// terms with these `sizes`. Only the lower triangle of `cov` is read.
Real whiten(Workspace& work, Matrix out, Matrix cov, Matrix sizes) {
  constexpr int kFew = 12;
  const double share = 8 * cov.rows * kEpsilon;
  LogProduct determinant;
  fill(out, kZero);
  int first = smaller(kFew, cov.rows);
  whiten_few(out, cov.block(0, 0, first, first), sizes, share, determinant);
  // The next few, given all before them, so that nearly all of the work is in products.
  for (int count; first < cov.rows; first += count) {
    const Workspace::Scope scope(work);
    count = smaller(kFew, cov.rows - first);
    const Matrix known = out.block(0, 0, first, first);
    const Matrix own = out.block(first, first, count, count);
    const Matrix loadings = product(work, known, cov.block(first, 0, count, first).t());
    const Matrix rest = product(work, cov.block(first, first, count, count), Into::kSubtract,
                                loadings.t(), loadings, Shape::kLower);
    whiten_few(own, rest, sizes.some_cols(first, count), share, determinant);
    const Matrix slopes = product(work, known.t(), loadings);
    multiply(out.block(first, 0, count, first), own, slopes.t(), Into::kSubtract);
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
    coordinates(k, k) = sqrt(sum_of_squares(direction));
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

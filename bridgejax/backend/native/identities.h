// Find the states that the series and the other states determine.
//
// Series that are measured without error tie the states together. A DSGE model has about
// one such identity for each series, since its exogenous processes hide last period's
// values behind this period's shocks. An identity is a dependence among the rows of
// [lagged | noise], and holds at every date, whatever the state was before it.
#pragma once

#include "filter.h"

namespace {

// A state is kept if those taken before it leave more than this share of its row.
constexpr double kWeakestKept = 1e-6;
// What is left of the others' rows is a solver's rounding error, if its share is below
// this many times that of a series' own noise.
constexpr double kIdentityTolerance = 1e-8;
// That share must be at least this. No forecast error is then singular, a verdict that
// rests on rounding errors, which fewer states would change.
constexpr double kLeastNoise = 1e-4;

// x_t = intercept + on_series y_t + on_kept x_t[kept].
struct Identities {
  Mask found;  // where they hold, and spare a state
  Matrix intercept;
  Matrix on_series;  // with zeros for those that are missing
  Matrix on_kept;
  const Mask* kept;  // in each lane; -1 fills the places that only other lanes need
};

// A column with one over the typical size of each series and state.
Matrix units_of(Workspace& work, const Joint& joint, Matrix cov) {
  const Matrix units = work.empty(joint.lagged.rows, 1);
  each_entry(units, [&](Real& unit, int i, int) {
    Real variance = joint.noise(i, i);
    each_entry(joint.lagged.row(i), [&](Real& loading, int, int j) {
      const int row = joint.observed + j;
      variance += loading * loading * (cov(j, j) + joint.noise(row, row));
    });
    unit = 1 / sqrt(variance);
  });
  return units;
}

// The least share of a series' size that neither x_{t-1} nor the other series explain.
Real own_noise(Workspace& work, const Joint& whole, Matrix units) {
  const Workspace::Scope scope(work);
  const int n = whole.observed;
  const Matrix whitener = work.empty(n, n);
  whiten(work, whitener, whole.noise.block(0, 0, n, n), work.zeros(1, n));
  each_entry(whitener, [&](Real& entry, int, int j) { entry /= units(j, 0); });
  Real most = kZero;
  for (int j = 0; j < n; ++j) most = larger(most, abs(sum_of_squares(whitener.some_cols(j, 1))));
  return 1 / sqrt(most);
}

// Some rows of a matrix, which nearly span the others.
struct Basis {
  Mask* rows;  // in each lane, as for `Identities::kept`
  int count;
  Matrix weights;  // of those, in each row that was not given
};

// Take the first `given` rows, and then always the one of which most is left. That is
// Cholesky's method with pivots, on the products of the rows.
Basis basis_of(Workspace& work, Matrix rows, int given, Mask going) {
  const int size = rows.rows;
  const Matrix gram = product(work, rows, rows.t(), Shape::kSymmetric);
  const Matrix loadings = work.empty(size, size);  // the unit triangle, in the rows' order
  const Matrix pivots = work.empty(1, size);
  const Matrix left = work.empty(1, size);
  each_entry(left, [&](Real& square, int, int i) { square = gram(i, i); });
  Mask* taken = work.array<Mask>(size);
  int k = 0;
  for (; k < size; ++k) {
    taken[k] = Mask{} + (k < given ? k : -1);
    Real pivot = k < given ? left(0, k) : all_lanes(kWeakestKept * kWeakestKept);
    for (int i = given; k >= given && i < size; ++i) {
      const Mask better = going & (left(0, i) > pivot);
      pivot = better ? left(0, i) : pivot;
      taken[k] = better ? Mask{} + i : taken[k];
    }
    going &= taken[k] >= 0;
    if (!any(going)) break;

    const Workspace::Scope scope(work);
    const Matrix earlier = loadings.some_cols(0, k);
    const Matrix own = work.pick_rows(earlier, taken + k, 1);
    each_entry(own, [&](Real& entry, int, int j) { entry *= pivots(0, j); });
    const Matrix column = work.pick_rows(gram, taken + k, 1).t();
    multiply(column, earlier, own.t(), Into::kSubtract);
    pivots(0, k) = pivot;
    const Real reciprocal = 1 / pivot;
    each_entry(column, [&](Real& entry, int i, int) {
      loadings(i, k) = entry * reciprocal;
      left(0, i) -= entry * loadings(i, k);
    });
  }
  const Matrix system = work.empty(k, k + size - given);
  const Matrix weights = system.some_cols(k, size - given).t();
  assign(system.some_cols(0, k), work.pick_rows(loadings.some_cols(0, k), taken, k).t());
  assign(weights, loadings.block(given, 0, size - given, k));
  substitute_backwards(system);
  return {taken, k, weights};
}

// Where the variance of each identity's error is only rounding error. A likelihood can be
// far more sensitive to that than to a coefficient. `with_noise` has its covariance with
// the noise of each series and state, and `variances` is a column with those of the noise.
Mask have_no_noise(Workspace& work, const Basis& basis, Matrix with_noise, Matrix variances,
                   Real tolerance) {
  const int n = variances.rows - with_noise.rows;
  const Matrix with_taken = work.pick_rows(with_noise.t(), basis.rows, basis.count);
  const Matrix of_taken = work.pick_rows(variances, basis.rows, basis.count);
  Mask holds = ~Mask{};
  for (int i = 0; i < with_noise.rows; ++i) {
    Real variance = with_noise(i, n + i);
    Real terms = variances(n + i, 0);
    each_entry(basis.weights.row(i), [&](Real& weight, int, int k) {
      variance -= weight * with_taken(k, i);
      terms += weight * weight * of_taken(k, 0);
    });
    holds &= variance <= 8 * n * kEpsilon * terms + tolerance * tolerance;
  }
  return holds;
}

// Those that hold at a date with the series of `joint`. `cov` gives the states' sizes.
Identities find_identities(Workspace& work, const Joint& whole, const Joint& joint, Matrix cov,
                           Mask wanted) {
  const int n = joint.observed;
  const int m = joint.states();
  const Matrix all_units = units_of(work, whole, cov);
  const Real noise = own_noise(work, whole, all_units);
  wanted &= noise > kLeastNoise;
  if (!any(wanted)) return {wanted};

  // No verdict may depend on units, and a column counts however small it is.
  const Matrix units = work.pick_rows(all_units, joint.places, n + m);
  const Matrix rows = work.empty(n + m, m + n + m);
  const Matrix sizes = work.empty(1, rows.cols);
  each_entry(sizes, [&](Real& size, int, int j) {
    const Matrix given = j < m ? joint.lagged.some_cols(j, 1) : joint.noise.some_cols(j - m, 1);
    const Matrix column = rows.some_cols(j, 1);
    each_entry(column, [&](Real& entry, int i, int) { entry = given(i, 0) * units(i, 0); });
    size = largest(column);
    const Real factor = size > 0 ? 1 / size : kZero;
    each_entry(column, [&](Real& entry, int, int) { entry *= factor; });
  });
  const Basis basis = basis_of(work, rows, n, wanted);
  const auto picked = [&](Matrix from) { return work.pick_rows(from, basis.rows, basis.count); };
  if (basis.count == n + m) wanted &= basis.rows[n + m - 1] < 0;
  if (!any(wanted)) return {wanted};

  const Matrix weights = basis.weights;
  const Matrix rest = rows.some_rows(n, m);
  multiply(rest, weights, picked(rows), Into::kSubtract);
  const Real tolerance = kIdentityTolerance * noise;
  wanted &= largest(rest) <= tolerance;
  const Matrix with_noise = rest.some_cols(m, n + m);
  each_entry(with_noise, [&](Real& entry, int, int j) { entry *= sizes(0, m + j) * units(j, 0); });
  const Matrix variances = work.copy(units);
  each_entry(variances, [&](Real& unit, int i, int) { unit *= unit * joint.noise(i, i); });
  wanted &= have_no_noise(work, basis, with_noise, variances, tolerance);

  // Back in the model's units.
  const Matrix taken_units = picked(units);
  each_entry(weights, [&](Real& weight, int i, int k) {
    weight *= taken_units(k, 0) / units(n + i, 0);
  });
  const Matrix intercept = product(work, joint.intercept.some_cols(n, m), Into::kSubtract,
                                   picked(joint.intercept.t()).t(), weights.t());
  const Matrix on_series = work.zeros(m, whole.observed);
  each_entry(weights.some_cols(0, n), [&](Real& weight, int i, int k) {
    on_series(i, joint.places[k]) = weight;
  });
  Mask* kept = basis.rows + n;
  for (int k = 0; k < basis.count - n; ++k) kept[k] -= n & (kept[k] >= 0);
  return {wanted, intercept, on_series, weights.some_cols(n, basis.count - n), kept};
}

}  // namespace

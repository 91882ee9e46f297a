// The filter on fewer states. The JAX form has no such step, and gives the same numbers.
//
// Series that are measured without error tie the states together: at every date, some
// states are an exact linear function of the others and of that date's series. A DSGE
// model has about one such identity for each series. The filter need only carry the
// other states, with the last date's series as regressors. Its cost goes with the cube
// of their number.
#pragma once

#include "filter.h"

namespace {

// A state is kept if more than this share of its row is independent of those before it.
constexpr double kWeakestKept = 1e-6;
// What is left of the others' rows is the solver's rounding error, if it is below this
// share of the least noise in a series.
constexpr double kIdentityTolerance = 1e-8;
// That noise must itself be this share of the series' size.
constexpr double kLeastNoise = 1e-4;
// A run of so many dates repays a search for the identities of its own series.
constexpr int kLongRun = 48;

// x_t = intercept + on_series y_t + on_kept x_t[kept].
struct Identities {
  Matrix intercept;
  Matrix on_series;  // with zeros for those that are missing
  Matrix on_kept;
  const Mask* kept;  // in each lane; -1 fills the places that only other lanes need
  Mask found;        // where they hold, and spare a state
};

// The size of each row of the joint law, in its own units.
Matrix variances_of(Workspace& work, const Joint& joint, Matrix cov) {
  const Matrix variances = work.empty(1, joint.lagged.rows);
  each_entry(variances, [&](Real& variance, int, int i) { variance = joint.noise(i, i); });
  each_entry(joint.lagged, [&](Real& loading, int i, int j) {
    const int row = joint.observed + j;
    variances(0, i) += loading * loading * (cov(j, j) + joint.noise(row, row));
  });
  return variances;
}

// About the smallest share of a series' sd that neither x_{t-1} nor the other series explain.
Real least_noise(Workspace& work, const Joint& whole, Matrix cov) {
  const Workspace::Scope scope(work);
  const int n = whole.observed;
  const Matrix variances = variances_of(work, whole, cov);
  const Matrix whitener = work.empty(n, n);
  whiten(whitener, whole.noise.block(0, 0, n, n), variances);
  Real most = kZero;
  for (int i = 0; i < n; ++i) {
    most = larger(most, abs(sum_of_squares(whitener.some_cols(i, 1)) * variances(0, i)));
  }
  return 1 / sqrt(most);
}

// An identity is a dependence among the rows of [lagged | noise]. Gram and Schmidt's method
// takes out those of the series, and then always that of the state which has most left.
Identities find_identities(Workspace& work, const Joint& joint, Matrix cov, int series,
                           Real tolerance, Mask wanted) {
  const int n = joint.observed;
  const int m = joint.states();
  const int width = m + n + m;
  // What is left of each row, and beside it the weights of the rows that were taken out.
  const Matrix table = work.zeros(n + m, width + n + m);
  const Matrix rest = table.some_cols(0, width);
  assign(rest.some_cols(0, m), joint.lagged);
  assign(rest.some_cols(m, n + m), joint.noise);

  // No verdict may depend on units, and a column counts however small it is.
  const Matrix units = variances_of(work, joint, cov).t();
  each_entry(units, [](Real& unit, int, int) { unit = 1 / sqrt(unit); });
  each_entry(rest, [&](Real& entry, int i, int) { entry *= units(i, 0); });
  for (int j = 0; j < width; ++j) {
    const Real size = largest(rest.some_cols(j, 1));
    const Real factor = size > 0 ? 1 / size : kZero;
    each_entry(rest.some_cols(j, 1), [&](Real& entry, int, int) { entry *= factor; });
  }
  const Matrix squares = work.empty(n + m, 1);
  each_entry(squares, [&](Real& square, int i, int) { square = sum_of_squares(rest.row(i)); });

  Mask* taken = work.array<Mask>(n + m);
  Mask going = wanted;
  int count = 0;
  for (; count < n + m; ++count) {
    taken[count] = Mask{} + (count < n ? count : -1);
    Real most = all_lanes(kWeakestKept * kWeakestKept);
    for (int i = n; count >= n && i < n + m; ++i) {
      const Mask better = going & (squares(i, 0) > most);
      most = better ? squares(i, 0) : most;
      taken[count] = better ? Mask{} + i : taken[count];
    }
    going &= taken[count] >= 0;
    if (!any(going)) break;

    const Workspace::Scope scope(work);
    const Matrix pivot = work.pick_rows(table.some_cols(0, width + count + 1), taken + count, 1);
    pivot(0, width + count) = -work.pick_rows(units, taken + count, 1)(0, 0);
    const Matrix direction = pivot.some_cols(0, width);
    const Real square = sum_of_squares(direction);
    const Real reciprocal = going ? 1 / square : kZero;
    const int first = smaller(count + 1, n);
    const Matrix along = product(work, rest.some_rows(first, n + m - first), direction.t());
    each_entry(along, [&](Real& entry, int i, int) {
      squares(first + i, 0) -= entry * entry * reciprocal;
      entry *= reciprocal;
    });
    multiply(table.block(first, 0, along.rows, pivot.cols), along, pivot, Into::kSubtract);
  }

  const Matrix weights = table.block(n, width, m, count);
  each_entry(weights, [&](Real& weight, int i, int) { weight /= units(n + i, 0); });
  for (int k = n; k < count; ++k) taken[k] -= n & (taken[k] >= 0);
  const Mask found = wanted & ~going & (largest(rest.some_rows(n, m)) <= tolerance);

  const Identities result = {work.copy(joint.intercept.some_cols(n, m)), work.zeros(m, series),
                             weights.some_cols(n, count - n), taken + n, found};
  each_entry(weights.some_cols(0, n), [&](Real& weight, int i, int k) {
    result.on_series(i, joint.places[k]) = weight;
    result.intercept(0, i) -= weight * joint.intercept(0, k);
  });
  const Matrix of_kept = work.pick_rows(joint.intercept.some_cols(n, m).t(), result.kept, count - n);
  multiply(result.intercept, of_kept.t(), result.on_kept.t(), Into::kSubtract);
  return result;
}

// The joint law of the series and the kept states.
Joint reduced(Workspace& work, const Joint& whole, const Identities& identities) {
  const int series = whole.observed;
  const int count = series + identities.on_kept.cols;
  Mask* rows = work.array<Mask>(count);
  for (int i = 0; i < count; ++i) {
    const Mask state = i < series ? Mask{} : identities.kept[i - series];
    rows[i] = i < series ? Mask{} + i : state + (series & (state >= 0));
  }
  const auto picked = [&](Matrix from) { return work.pick_rows(from, rows, count); };
  const Matrix lagged = picked(whole.lagged);
  const Matrix intercept = picked(whole.intercept.t()).t();
  multiply(intercept, identities.intercept, lagged.t(), Into::kAdd);
  return {intercept, product(work, lagged, identities.on_series),
          product(work, lagged, identities.on_kept), picked(picked(whole.noise).t()), nullptr, series};
}

// Filter on the kept states, where there are identities. They hold from the date before.
Real filter_kept(Workspace& work, const Joint& whole, const Identities& identities, Gaussian state,
                 const Sample& data) {
  const Matrix on_kept = identities.on_kept;
  const auto picked = [&](Matrix from) { return work.pick_rows(from, identities.kept, on_kept.cols); };
  const Gaussian kept = {picked(state.mean.t()).t(), picked(picked(state.cov).t())};
  const Joint joint = reduced(work, whole, identities);
  const Real total = filter_patterns(work, joint, kept, data, identities.found);

  const Matrix mean = work.copy(identities.intercept);
  multiply(mean, data.values.row(data.dates() - 1), identities.on_series.t(), Into::kAdd);
  multiply(mean, kept.mean, on_kept.t(), Into::kAdd);
  const Matrix cov = product(work, product(work, on_kept, kept.cov), on_kept.t(), Shape::kSymmetric);
  assign_where(identities.found, state.mean, mean);
  assign_where(identities.found, state.cov, cov);
  return total;
}

// Filter dates that all have the series of the first, on fewer states where that is exact.
Real filter_reduced(Workspace& work, const Joint& whole, Gaussian state, const Sample& data,
                    Mask wanted) {
  const Workspace::Scope scope(work);
  // With noise of its own no forecast error is singular, a verdict that rests on rounding.
  const Real noise = least_noise(work, whole, state.cov);
  const Mask regular = wanted & (noise > kLeastNoise);
  if (!any(regular)) return filter_patterns(work, whole, state, data, wanted);
  const Joint joint = observed_at(work, whole, data, 0);
  const Identities identities =
      find_identities(work, joint, state.cov, data.series(), kIdentityTolerance * noise, regular);
  const Real first = filter_steps(work, joint, state, data, 0, 1);
  const Sample later = data.some_dates(1, data.dates() - 1);

  const Mask found = identities.found;
  const Gaussian spare = {work.copy(state.mean), work.copy(state.cov)};
  const Real fast = any(found) ? filter_kept(work, whole, identities, state, later) : kZero;
  if (!any(wanted & ~found)) return first + fast;
  const Real slow = filter_patterns(work, whole, spare, later, wanted & ~found);
  assign_where(~found, state.mean, spare.mean);
  assign_where(~found, state.cov, spare.cov);
  return first + (found ? fast : slow);
}

// The first date after `first` that lacks one of its series, or begins a long run.
int end_of_series(const Sample& data, int first) {
  for (int date = end_of_pattern(data, first), next; date < data.dates(); date = next) {
    next = end_of_pattern(data, date);
    if (next - date >= kLongRun) return date;
    for (int i = 0; i < data.series(); ++i) {
      if (data.has(first, i) && !data.has(date, i)) return date;
    }
  }
  return data.dates();
}

// The log-likelihood, NaN if a forecast error is singular. `state` becomes the last one.
Real filter_sample(Workspace& work, const Joint& whole, Gaussian state, const Sample& data,
                   Mask wanted) {
  Real total = kZero;
  for (int first = 0, last; first < data.dates(); first = last) {
    last = end_of_series(data, first);
    const bool is_long = last - first >= kShortestRun;
    if (!is_long) last = end_of_pattern(data, first);
    const auto filter = is_long ? filter_reduced : filter_patterns;
    const Sample part = data.some_dates(first, last - first);
    total += filter(work, whole, state, part, wanted & is_finite(total));
  }
  return total;
}

}  // namespace

// The filter on fewer states. The JAX form has no such step, and gives the same numbers.
//
// Where identities give some states from the series and the other states, the filter
// need only carry those others, with the last date's series as regressors. Its cost goes
// with the cube of their number.
#pragma once

#include "identities.h"

namespace {

// The joint law of the series and the kept states.
Joint reduced(Workspace& work, const Joint& whole, const Identities& identities) {
  const int series = whole.observed;
  const int count = series + identities.on_kept.cols;
  Mask* rows = work.array<Mask>(count);
  for (int i = 0; i < series; ++i) rows[i] = Mask{} + i;
  for (int i = series; i < count; ++i) {
    const Mask state = identities.kept[i - series];
    rows[i] = state < 0 ? state : state + series;
  }
  const auto picked = [&](Matrix from) { return work.pick_rows(from, rows, count); };
  const Matrix lagged = picked(whole.lagged);
  const Matrix intercept = picked(whole.intercept.t()).t();
  multiply(intercept, identities.intercept, lagged.t(), Into::kAdd);
  const Matrix on_last = product(work, lagged, identities.on_series);
  const Matrix noise = picked(picked(whole.noise).t());
  return {intercept, on_last, product(work, lagged, identities.on_kept), noise, nullptr, series};
}

// Filter on the kept states, and overwrite `state` where there are identities. They must
// hold from the date before the first.
Real filter_kept(Workspace& work, const Joint& whole, const Identities& identities, Gaussian state,
                 const Sample& data) {
  const Matrix on_kept = identities.on_kept;
  const auto picked = [&](Matrix from) {
    return work.pick_rows(from, identities.kept, on_kept.cols);
  };
  const Gaussian kept = {picked(state.mean.t()).t(), picked(picked(state.cov).t())};
  const Joint joint = reduced(work, whole, identities);
  const Real total = filter_patterns(work, joint, kept, data, identities.found);

  const Matrix mean = product(work, identities.intercept, Into::kAdd, kept.mean, on_kept.t());
  multiply(mean, data.values.row(data.dates() - 1), identities.on_series.t(), Into::kAdd);
  const Matrix half = product(work, on_kept, kept.cov);
  assign_where(identities.found, state.mean, mean);
  assign_where(identities.found, state.cov, product(work, half, on_kept.t(), Shape::kSymmetric));
  return total;
}

// Filter dates that all have the series of the first, on fewer states where that is exact.
Real filter_reduced(Workspace& work, const Joint& whole, Gaussian state, const Sample& data,
                    Mask wanted) {
  const Workspace::Scope scope(work);
  const Joint joint = observed_at(work, whole, data, 0);
  const Identities identities = find_identities(work, whole, joint, state.cov, wanted);
  const Mask found = identities.found;
  const Gaussian full = {work.copy(state.mean), work.copy(state.cov)};
  Real total = kZero;
  if (any(found)) {
    total = filter_steps(work, joint, state, data, 0, 1);
    const Sample later = data.some_dates(1, data.dates() - 1);
    const Real rest = filter_kept(work, whole, identities, state, later);
    total += found ? rest : kZero;
    if (!any(wanted & ~found)) return total;
  }
  const Real in_full = filter_patterns(work, whole, full, data, wanted & ~found);
  assign_where(~found, state.mean, full.mean);
  assign_where(~found, state.cov, full.cov);
  return found ? total : in_full;
}

// The first date after `first` that lacks one of its series, or has over twice as many and
// so repays a search for its own identities.
int end_of_series(const Sample& data, int first) {
  for (int date = first; date < data.dates(); date = end_of_pattern(data, date)) {
    int surplus = 0;
    for (int i = 0; i < data.series(); ++i) {
      if (data.has(first, i) && !data.has(date, i)) return date;
      surplus += data.has(date, i) - 2 * data.has(first, i);
    }
    if (surplus > 0) return date;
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

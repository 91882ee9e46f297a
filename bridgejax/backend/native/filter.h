// The Kalman filter. The definitions are statespace/kalman.py and doubling.py, whose
// names these functions keep. Vectors are rows.
#pragma once

#include "algebra.h"
#include "kernel.h"
#include "tolerances.h"

namespace {

// Call function(first, count) for so many rows, a few at a time so that they stay in cache.
template <class Function>
void in_blocks(Workspace& work, int rows, Function function) {
  constexpr int kBlock = 12;
  for (int first = 0; first < rows; first += kBlock) {
    const Workspace::Scope scope(work);
    function(first, smaller(kBlock, rows - first));
  }
}

struct Gaussian {
  Matrix mean;
  Matrix cov;
};

// The data of the particles in the lanes, which have the same gaps.
struct Sample {
  Matrix values;  // (dates, series)
  const double* observed;
  int presample;

  int dates() const { return values.rows; }
  int series() const { return values.cols; }
  bool has(int date, int i) const { return observed[date * series() + i] != 0; }
  Sample some_dates(int first, int count) const {
    return {values.some_rows(first, count), observed + first * series(), presample - first};
  }
};

// (y_t, x_t) = intercept + on_last y_{t-1} + lagged x_{t-1} + noise, for the series that a
// date has. Only a reduced model has columns in `on_last`, one for every series.
struct Joint {
  Matrix intercept;
  Matrix on_last;
  Matrix lagged;
  Matrix noise;        // its covariance
  const int* places;   // of each row, among all series and states
  int observed;        // how many of the rows are series

  int states() const { return lagged.cols; }
};

// The rows of `whole` that `date` observes.
Joint observed_at(Workspace& work, const Joint& whole, const Sample& data, int date) {
  int* places = work.array<int>(whole.lagged.rows);
  int count = 0;
  for (int i = 0; i < whole.lagged.rows; ++i) {
    if (i >= data.series() || data.has(date, i)) places[count++] = i;
  }
  const int observed = count - whole.states();
  if (observed == data.series()) {
    return {whole.intercept, whole.on_last, whole.lagged, whole.noise, places, observed};
  }
  const auto picked = [&](Matrix from) { return work.pick_rows(from, places, count); };
  const Matrix noise = work.empty(count, count);
  each_entry(noise, [&](Real& entry, int i, int j) { entry = whole.noise(places[i], places[j]); });
  return {picked(whole.intercept.t()).t(), picked(whole.on_last), picked(whole.lagged), noise,
          places, observed};
}

// The first date after `first` with another pattern of missing values.
int end_of_pattern(const Sample& data, int first) {
  const int series = data.series();
  for (int i = (first + 1) * series; i < data.dates() * series; ++i) {
    if (data.observed[i] != data.observed[i - series]) return i / series;
  }
  return data.dates();
}

// The part of a step that does not depend on the values of the data.
struct Gain {
  Matrix whiten;
  Matrix gain;  // the loading of x_t on the whitened forecast error
  Matrix cov;   // Var(x_t | y up to t)
  Matrix error_cov;  // its lower triangle
  Real log_norm;
};

Gain gain(Workspace& work, const Joint& joint, Matrix cov) {
  const int n = joint.observed;
  const int m = joint.states();
  const Matrix both = work.empty(n + m, n + m);
  Gain result = {work.empty(n, n), work.empty(m, n), both.block(n, n, m, m),
                 both.block(0, 0, n, n), kZero};
  const Workspace::Scope scope(work);
  const Matrix cross = product(work, joint.lagged, cov);
  compute({both, joint.noise, joint.lagged, cross.t(), Into::kAdd}, Shape::kLower);

  // A variance is rounding error if it is tiny beside the terms that it came from.
  const Matrix sizes = work.empty(1, n + m);
  each_entry(sizes, [&](Real& size, int, int i) { size = both(i, i); });
  each_entry(joint.lagged.some_rows(0, n), [&](Real& loading, int i, int j) {
    sizes(0, i) += loading * loading * cov(j, j);
  });
  const Real log_det = whiten(work, result.whiten, result.error_cov, sizes);
  result.log_norm = -(log_det + n * kLogTwoPi) / 2;
  multiply(result.gain, both.block(n, 0, m, n), result.whiten.t());
  multiply(result.cov, result.gain, result.gain.t(), Into::kSubtract, Shape::kSymmetric);
  for (int i = 0; i < m; ++i) {
    const Mask known = result.cov(i, i) < 8 * n * kEpsilon * sizes(0, n + i);
    if (!any(known)) continue;
    zero_unless(~known, result.cov.row(i));
    zero_unless(~known, result.cov.some_cols(i, 1));
  }
  return result;
}

Matrix predict(Workspace& work, const Joint& joint, Matrix mean) {
  return product(work, joint.intercept.t(), Into::kAdd, joint.lagged, mean.t()).t();
}

// Update one prediction by each date from `first`, for a row of `means` each. Returns the
// whitened forecast errors.
Matrix update_means(Workspace& work, const Joint& joint, const Gain& update, Matrix predicted,
                    const Sample& data, int first, Matrix means) {
  const int n = joint.observed;
  const Matrix errors = work.empty(means.rows, n);
  in_blocks(work, means.rows, [&](int start, int count) {
    const Matrix values = data.values.some_rows(first + start, count);
    Matrix both = predicted.repeated(count);
    if (joint.on_last.cols > 0) {
      const Matrix last = data.values.some_rows(first + start - 1, count);
      both = product(work, both, Into::kAdd, last, joint.on_last.t());
    }
    const Matrix gaps = work.empty(count, n);
    each_entry(gaps, [&](Real& gap, int t, int i) {
      gap = values(t, joint.places[i]) - both(t, i);
    });
    const Matrix whitened = errors.some_rows(start, count);
    multiply(whitened, gaps, update.whiten.t());
    const Matrix states = both.some_cols(n, means.cols);
    compute({means.some_rows(start, count), states, whitened, update.gain.t(), Into::kAdd});
  });
  return errors;
}

// Dates that were all filtered from the state `before` the first of them.
struct Visit {
  int first;
  Gaussian before;
  Gain update;
  Matrix errors;  // whitened; a row for each date
};

// One date of the filter.
struct Step {
  Visit visit;
  Gaussian state;
  Real log_density;
};

Step step(Workspace& work, const Joint& joint, Gaussian state, const Sample& data, int date) {
  const Gain update = gain(work, joint, state.cov);
  const Matrix predicted = predict(work, joint, state.mean);
  const Matrix mean = work.empty(1, joint.states());
  const Matrix error = update_means(work, joint, update, predicted, data, date, mean);
  const Real log_density = update.log_norm - sum_of_squares(error) / 2;
  return {{date, state, update, error}, {mean, update.cov}, log_density};
}

// Filter the dates from `first` up to `last` one at a time, overwriting `state`.
Real filter_steps(Workspace& work, const Joint& joint, Gaussian state, const Sample& data,
                  int first, int last) {
  Real total = kZero;
  for (int date = first; date < last; ++date) {
    const Workspace::Scope scope(work);
    const Step done = step(work, joint, state, data, date);
    assign(state.mean, done.state.mean);
    assign(state.cov, done.state.cov);
    total += (date >= data.presample ? 1.0 : 0.0) * done.log_density;
  }
  return total;
}

// A stretch of dates is the potential exp(e'x - x'Jx/2) N(x_next; Ax + b, C), with x
// measured from the state at the start of the run. Stretches of one length share a level.
//
// C and J are symmetric, but are computed in full. Mirroring one triangle was measured
// to lose up to three digits in the prior's tails, which the guard does not see.
struct Level {
  Matrix A, C, J;

  // With only the first `count` entries of x.
  Level on_first(int count) const {
    return {A.some_cols(0, count), C, J.block(0, 0, count, count)};
  }
};

struct Stretches {
  Level level;
  Matrix b;  // a row for each stretch
  Matrix e;
  int merges;  // that had been made when these were

  Stretches some(int first, int count) const {
    return {level, b.some_rows(first, count), e.some_rows(first, count), merges};
  }
  Stretches every_other(int first, int count) const {
    return {level, b.every_other_row(first, count), e.every_other_row(first, count), merges};
  }
};

// Pairs of neighbours, with G = inverse(I + C J) for the early C and the late J. The
// merged stretches have overwritten the early e and the late b.
struct Merge {
  Stretches early, late;
  Matrix GC, GA;
};

// The doubling filter through `count` dates from `first`. It keeps what the gradient needs.
class Run {
 public:
  Run(Workspace& work, const Joint& joint, Gaussian state, const Sample& data, int first, int count)
      : work_(work), m_(joint.states()) {
    merges = work.array<Merge>(kMostMerges);
    begin(joint, state, data, first, count);
    Stretches levels[kMostMerges / 2] = {dates};
    int top = 0;
    for (; count >> top > 1; ++top) {
      const int pairs = count >> (top + 1);
      levels[top + 1] = merge(levels[top].every_other(0, pairs), levels[top].every_other(1, pairs));
    }
    longest = levels[top];
    Real curvature = kZero;
    for (int i = 0; i < m_; ++i) curvature += abs(state.cov(i, i)) * longest.level.J(i, i);

    // The run is one stretch for each binary digit of its length. It starts at x = 0.
    whole = {longest.level.on_first(0), longest.b, longest.e.some_cols(0, 0), longest.merges};
    for (int k = top - 1; k >= 0; --k) {
      if (count >> k & 1) whole = merge(whole, levels[k].some((count >> k) - 1, 1));
    }
    last = {work.copy(state.mean), work.copy(state.cov)};
    add(last.mean, whole.b);
    add_symmetric_part(last.cov, whole.level.C);

    const Real growth = 1 + abs(curvature) + largest_GA_ * largest_GA_;
    const Real from_gain = abs(total) * collinearity_ * collinearity_;
    const Real rounding = kEpsilon * (magnitude_ * growth + from_gain);
    doubtful = ~(rounding <= kRoundingAllowed * (100 + abs(total)));
  }

  Gaussian last;
  Real total = kZero;
  Mask doubtful;  // where terms may have cancelled so badly that the result is wrong

  Visit visit;
  Matrix design;  // the loading of the whitened forecast errors on x
  Stretches dates, longest, whole;
  Merge* merges;

 private:
  static constexpr int kMostMerges = 64;

  // Every date is a stretch, filtered as if it were the run's first.
  void begin(const Joint& joint, Gaussian state, const Sample& data, int first, int count) {
    const int n = joint.observed;
    const Gain update = gain(work_, joint, state.cov);
    design = product(work_, update.whiten, joint.lagged.some_rows(0, n));
    const Level level = {
        product(work_, joint.lagged.some_rows(n, m_), Into::kSubtract, update.gain, design),
        work_.copy(update.cov), product(work_, design.t(), design, Shape::kSymmetric)};
    add(level.C, state.cov, -1);
    for (int i = 0; i < n; ++i) {
      const Real precision = sum_of_squares(update.whiten.some_cols(i, 1));
      collinearity_ = larger(collinearity_, abs(precision * update.error_cov(i, i)));
    }

    const Matrix b = work_.empty(count, m_);
    const Matrix predicted = predict(work_, joint, state.mean);
    add(predicted.some_cols(n, m_), state.mean, -1);
    const Matrix errors = update_means(work_, joint, update, predicted, data, first, b);
    visit = {first, state, update, errors};
    dates = {level, b, product(work_, errors, design), 0};
    magnitude_ = sum_of_squares(errors) / 2;
    total = double(count) * update.log_norm - magnitude_;
  }

  // Integrate out the state between each early stretch and its late neighbour.
  Stretches merge(const Stretches& early, const Stretches& late) {
    const Level& one = early.level;
    const Level& other = late.level;
    const Matrix system = work_.empty(m_, 2 * m_ + one.A.cols);
    multiply(system.some_cols(0, m_), one.C, other.J);
    add_identity(system);
    const Matrix GC = system.some_cols(m_, m_);
    const Matrix GA = system.some_cols(2 * m_, one.A.cols);
    assign(GC, one.C);
    assign(GA, one.A);
    total -= double(early.b.rows) * solve_in_place(system).value() / 2;
    largest_GA_ = larger(largest_GA_, largest(GA));
    merges[count_++] = {early, late, GC, GA};

    const Matrix half = system.some_cols(0, m_);
    multiply(half, other.A, GC);
    const Matrix C = product(work_, other.C, Into::kAdd, half, other.A.t());
    const Matrix JGA = half.some_cols(0, GA.cols);
    multiply(JGA, other.J, GA);
    const Matrix J = product(work_, one.J, Into::kAdd, one.A.t(), JGA);
    const Level both = {product(work_, other.A, GA), C, J};

    in_blocks(work_, early.b.rows, [&](int first, int count) {
      pass_through({early.some(first, count), late.some(first, count), GC, GA});
    });
    return {both, late.b, early.e, count_};
  }

  // The part of a merge that depends on the data.
  void pass_through(const Merge& pairs) {
    const Stretches& early = pairs.early;
    const Stretches& late = pairs.late;
    // Of the late one's exponent, at x = b of the early one.
    const Matrix slopes = product(work_, late.e, Into::kSubtract, early.b, late.level.J);
    const Matrix shifted = product(work_, slopes, pairs.GC);
    Real sum = kZero;
    Real sizes = kZero;
    each_entry(shifted, [&](Real& shift, int t, int i) {
      const Real term = (late.e(t, i) + slopes(t, i)) * early.b(t, i) + slopes(t, i) * shift;
      sum += term;
      sizes += abs(term);
      shift += early.b(t, i);
    });
    total += sum / 2;
    magnitude_ += sizes / 2;
    multiply(late.b, shifted, late.level.A.t(), Into::kAdd);
    multiply(early.e, slopes, pairs.GA, Into::kAdd);
  }

  Workspace& work_;
  const int m_;
  int count_ = 0;           // of the merges
  Real magnitude_ = kZero;  // of the terms of the total
  Real largest_GA_ = kZero;
  Real collinearity_ = kZero;
};

// The doubling filter, redone by the ordinary one where it is doubtful and `wanted`.
Real filter_guarded(Workspace& work, const Joint& joint, Gaussian state, const Sample& data,
                    int first, int last, Mask wanted) {
  const Run run(work, joint, state, data, first, last - first);
  const Mask redo = wanted & run.doubtful;
  const Real slow = any(redo) ? filter_steps(work, joint, state, data, first, last) : kZero;
  assign_where(~redo, state.mean, run.last.mean);
  assign_where(~redo, state.cov, run.last.cov);
  return redo ? slow : run.total;
}

// Where the doubling filter takes over among dates of one pattern; `last` if it does not.
int start_of_run(const Joint& joint, const Sample& data, int first, int last) {
  const int start = first + kWarmUp > data.presample ? first + kWarmUp : data.presample;
  return last - start < kShortestRun || joint.observed == 0 ? last : start;
}

// Filter the dates, one pattern of missing values after another, overwriting `state`.
Real filter_patterns(Workspace& work, const Joint& whole, Gaussian state, const Sample& data,
                     Mask wanted) {
  Real total = kZero;
  for (int first = 0, last; first < data.dates(); first = last) {
    const Workspace::Scope scope(work);
    const Joint joint = observed_at(work, whole, data, first);
    last = end_of_pattern(data, first);
    const int start = start_of_run(joint, data, first, last);
    total += filter_steps(work, joint, state, data, first, start);
    if (start == last) continue;
    total += filter_guarded(work, joint, state, data, start, last, wanted & is_finite(total));
  }
  return total;
}

}  // namespace

// The gradient of the log-likelihood, by the smoother's backward recursion (Koopman and
// Shephard 1992).
//
// For a normal vector, the derivative of the log-likelihood of later data is some r
// with respect to its mean, and (r r' - N) / 2 with respect to its covariance. The terms
// in N are those of the log-determinants, and do not depend on the values of the data.
//
// A run is undone merge by merge. That gives r and the smoothed state at each of its
// dates, but the terms in N only as sums over all of them.
#pragma once

#include <new>

#include "filter.h"

namespace {

// The derivatives with respect to the joint law, the starting state and the data.
struct Score {
  Matrix intercept;
  Matrix lagged;
  Matrix noise;
  Gaussian start;
  Matrix values;
};

// r and N for the state.
struct Adjoint {
  Matrix r;
  Matrix N;
};

// The same for (y_t, x_t) before y_t is seen, at the dates of a visit.
struct Terms {
  Matrix r;  // a row for each date
  Matrix N;  // their sum
  Matrix K;  // the loading of x_t on the forecast errors
};

// `later` has a row of r for each date, and the sum of their N.
Terms before_update(Workspace& work, const Gain& update, Matrix errors, Adjoint later) {
  const int n = errors.cols;
  const int m = later.r.cols;
  const Matrix r = work.empty(errors.rows, n + m);
  const Matrix N = work.empty(n + m, n + m);
  const Matrix K = product(work, update.gain, update.whiten);
  multiply(r.some_cols(0, n), errors, update.whiten);
  multiply(r.some_cols(0, n), later.r, K, Into::kSubtract);
  assign(r.some_cols(n, m), later.r);

  const Matrix cross = N.block(n, 0, m, n);
  assign(N.block(n, n, m, m), later.N);
  multiply(cross, later.N, K);
  scale(cross, -1);
  assign(N.block(0, n, n, m), cross.t());
  multiply(N.block(0, 0, n, n), update.whiten.t(), update.whiten);
  scale(N.block(0, 0, n, n), errors.rows);
  multiply(N.block(0, 0, n, n), K.t(), cross, Into::kSubtract);
  return {r, N, K};
}

// Add `sign` times the terms of a visit to `score`, and set `earlier` to the first date's r
// and the sum of all N, for x_{t-1}. Its `means` are those from which the dates were predicted.
void add_terms(Workspace& work, const Joint& joint, const Visit& visit, Terms terms, Matrix means,
               Adjoint earlier, double sign, Score score) {
  const Matrix r = terms.r;
  const Matrix NL = product(work, terms.N, joint.lagged);
  multiply(earlier.r, r.row(0), joint.lagged);
  multiply(earlier.N, joint.lagged.t(), NL, Into::kReplace, Shape::kSymmetric);

  // The covariance of (y_t, x_t) has the derivative (r'r - N) / 2, and holds L P L'.
  const Matrix squares = product(work, r.t(), r, Shape::kSymmetric);
  if (r.rows == 1) {  // where this order is cheaper
    multiply(NL, r.t(), earlier.r, Into::kSubtract);
  } else {
    multiply(NL, squares, joint.lagged, Into::kSubtract);
  }
  const Matrix slopes = product(work, r.t(), means);
  multiply(slopes, NL, visit.before.cov, Into::kSubtract);

  const int* places = joint.places;
  each_entry(r, [&](Real& entry, int t, int i) {
    score.intercept(0, places[i]) += sign * entry;
    if (i < joint.observed) score.values(visit.first + t, places[i]) -= sign * entry;
  });
  each_entry(squares, [&](Real& entry, int i, int j) {
    score.noise(places[i], places[j]) += sign / 2 * (entry - terms.N(i, j));
  });
  each_entry(slopes, [&](Real& entry, int i, int j) {
    score.lagged(places[i], j) += sign * entry;
  });
}

// The merged stretches hold r at their ends in place of b, and the smoothed x at their
// starts in place of e. Fill in the same for the states between the neighbours.
void smooth_between(Workspace& work, const Merge& merge) {
  const Workspace::Scope scope(work);
  const Stretches& early = merge.early;
  const Stretches& late = merge.late;
  multiply(early.b, early.e, early.level.A.t(), Into::kAdd);
  const Matrix slopes = product(work, late.e, Into::kAdd, late.b, late.level.A);
  multiply(slopes, early.b, late.level.J, Into::kSubtract);
  multiply(late.e, slopes, merge.GC);
  multiply(slopes, late.e, late.level.J, Into::kSubtract);
  add(late.e, early.b);
  assign(early.b, slopes);
}

// From the derivatives of the log-determinants in a merged level, add those in the two
// levels that it was made of. That level is A GA, A GC A' + C and A_1' J GA + J_1, where 1
// marks the early one, and each pair has added -log det(I + C_1 J) / 2.
void split_slopes(Workspace& work, const Merge& merge, Level merged, Level early, Level late) {
  const Workspace::Scope scope(work);
  const Matrix A = merge.late.level.A;
  const Matrix J = merge.late.level.J;
  const Matrix GC = merge.GC;
  const Matrix GA = merge.GA;
  const Matrix CA = product(work, merged.C, A);
  const Matrix GAJ = product(work, GA, merged.J);
  const Matrix in_GA = product(work, A.t(), merged.A);  // but for the part through J
  const Matrix in_GC = product(work, A.t(), CA, Shape::kSymmetric);

  // A change of J moves GC by -GC dJ GC, and GA by -GC dJ GA.
  const Matrix through_GC = product(work, in_GC, GC);
  const Matrix feedback = product(work, through_GC, Into::kAdd, in_GA, GA.t());
  for (int i = 0; i < feedback.rows; ++i) feedback(i, i) += merge.early.b.rows / 2.0;
  const Matrix direct = product(work, GAJ, GA.t(), Shape::kSymmetric);
  const Matrix in_J = work.zeros(J.rows, J.rows);
  add_symmetric_part(in_J, product(work, direct, Into::kSubtract, GC, feedback));
  add(late.J, in_J);
  add(late.C, merged.C);
  scale(CA, 2);
  multiply(late.A, CA, GC, Into::kAdd);
  multiply(late.A, merged.A, GA.t(), Into::kAdd);

  // The early level enters through G, which is I - GC J.
  add(feedback, through_GC);
  multiply(feedback, J, in_J, Into::kAdd);
  add_symmetric_part(early.C, product(work, in_GC, Into::kSubtract, feedback, J));
  add(early.J, merged.J);
  scale(GAJ, 2);
  add(early.A, in_GA);
  multiply(early.A, J, product(work, GAJ, Into::kSubtract, GC, in_GA), Into::kAdd);
}

// Carry `later` back over a run, and add its terms to `score`.
void run_back(Workspace& work, const Joint& joint, const Run& run, Adjoint later, Score score) {
  const Workspace::Scope scope(work);
  const int n = joint.observed;
  const int m = joint.states();
  const int merges = run.whole.merges;
  Level* slopes = work.array<Level>(merges + 1);  // in the level that each merge has made
  for (int k = 0; k <= merges; ++k) {
    slopes[k] = {work.zeros(m, m), work.zeros(m, m), work.zeros(m, m)};
  }
  add(slopes[merges].C, later.N, -0.5);
  assign(run.whole.b, later.r);
  fill(run.longest.e, kZero);
  for (int k = merges - 1; k >= 0; --k) {
    const Merge& merge = run.merges[k];
    const int width = merge.GA.cols;
    smooth_between(work, merge);
    split_slopes(work, merge, slopes[k + 1].on_first(width),
                 slopes[merge.early.merges].on_first(width), slopes[merge.late.merges]);
  }

  // Each date is now an ordinary step from the smoothed x, with the first date's covariance.
  const Visit& visit = run.visit;
  const Level dates = slopes[0];
  const Matrix means = run.dates.e;
  multiply(visit.errors, means, run.design.t(), Into::kSubtract);
  add(means, visit.before.mean.repeated(means.rows));
  scale(dates.C, -2);
  const Terms terms = before_update(work, visit.update, visit.errors, {run.dates.b, dates.C});

  // A and J also depend on `lagged`, both directly and through the gain.
  const Matrix weights = product(work, visit.update.whiten.t(), run.design);
  const Matrix through_J = product(work, weights, dates.J);
  const Matrix direct = work.empty(n + m, m);
  assign(direct.some_rows(0, n), through_J);
  multiply(direct.some_rows(0, n), terms.K.t(), dates.A, Into::kSubtract);
  assign(direct.some_rows(n, m), dates.A);
  multiply(terms.N.some_cols(0, n), direct, weights.t(), Into::kAdd);
  multiply(terms.N.some_rows(0, n), weights, direct.t(), Into::kAdd);
  add(direct.some_rows(0, n), through_J);
  each_entry(direct, [&](Real& entry, int i, int j) { score.lagged(joint.places[i], j) += entry; });

  // The first date's covariance is subtracted in each C, and added to the last state's.
  const Matrix N = work.empty(m, m);
  add_terms(work, joint, visit, terms, means, {later.r, N}, 1, score);
  add(N, dates.C, -1);
  add(later.N, N);
}

// What the forward pass keeps of one date, or of a run.
struct Stage {
  Joint joint;
  Visit visit;
  const Run* run;
};

// Add the gradient to `score`, with or without the doubling filter. Says where it is doubtful.
Mask add_score(Workspace& work, const Joint& whole, Gaussian state, const Sample& data,
               bool by_runs, Score score) {
  const Workspace::Scope scope(work);
  Stage* stages = work.array<Stage>(data.dates());
  int count = 0;
  Mask doubtful = {};
  for (int first = 0, last; first < data.dates(); first = last) {
    const Joint joint = observed_at(work, whole, data, first);
    last = end_of_pattern(data, first);
    const int start = by_runs ? start_of_run(joint, data, first, last) : last;
    for (int date = first; date < start; ++date) {
      const Step done = step(work, joint, state, data, date);
      stages[count++] = {joint, done.visit, nullptr};
      state = done.state;
    }
    if (start == last) continue;
    const Run* run = new (work.array<Run>(1)) Run(work, joint, state, data, start, last - start);
    stages[count++] = {joint, run->visit, run};
    state = run->last;
    doubtful |= run->doubtful;
  }

  // The log-likelihood is that of all the dates less that of the presample, which has no run.
  const int m = whole.states();
  for (const double sign : {1.0, -1.0}) {
    const Adjoint later = {work.zeros(1, m), work.zeros(m, m)};
    for (int k = (sign > 0 ? count : smaller(data.presample, count)) - 1; k >= 0; --k) {
      const Workspace::Scope step(work);
      const auto& [joint, visit, run] = stages[k];
      if (run) {
        run_back(work, joint, *run, later, score);
      } else {
        const Terms terms = before_update(work, visit.update, visit.errors, later);
        add_terms(work, joint, visit, terms, visit.before.mean, later, sign, score);
      }
    }
    add(score.start.mean, later.r, sign);
    each_entry(score.start.cov, [&](Real& entry, int i, int j) {
      entry += sign / 2 * (later.r(0, i) * later.r(0, j) - later.N(i, j));
    });
  }
  return doubtful;
}

}  // namespace

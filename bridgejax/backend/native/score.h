// The gradient of the log-likelihood, by the smoother's backward recursion (Koopman and
// Shephard 1992).
//
// For a normal vector, the derivative of the log-likelihood of later data is some r
// with respect to its mean, and (r r' - N) / 2 with respect to its covariance.
#pragma once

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

// What the forward pass keeps of a date.
struct Visit {
  int date;
  Joint joint;
  Gaussian before;
  Step done;
};

// r and N for the state.
struct Adjoint {
  Matrix r;
  Matrix N;
};

// Carry `later` back over one date, and add `sign` times that date's terms to `score`.
void step_back(Workspace& work, const Visit& visit, Adjoint later, double sign, Score score) {
  const Workspace::Scope scope(work);
  const Joint& joint = visit.joint;
  const Gain& update = visit.done.update;
  const int n = joint.observed;
  const int m = joint.states();

  // r and N for (y_t, x_t), before y_t is seen.
  const Matrix r = work.empty(1, n + m);
  const Matrix surprise = work.copy(visit.done.error);
  multiply(surprise, later.r, update.gain, Into::kSubtract);
  multiply(r.some_cols(0, n), surprise, update.whiten);
  assign(r.some_cols(n, m), later.r);
  const Matrix N = work.empty(n + m, n + m);
  const Matrix K = product(work, update.gain, update.whiten);
  scale(K, -1);
  assign(N.block(n, n, m, m), later.N);
  multiply(N.block(n, 0, m, n), later.N, K);
  assign(N.block(0, n, n, m), N.block(n, 0, m, n).t());
  multiply(N.block(0, 0, n, n), update.whiten.t(), update.whiten);
  multiply(N.block(0, 0, n, n), K.t(), N.block(n, 0, m, n), Into::kAdd);

  const Matrix NL = product(work, N, joint.lagged);
  multiply(later.r, r, joint.lagged);
  multiply(later.N, joint.lagged.t(), NL, Into::kReplace, Shape::kSymmetric);
  const Matrix smoothed = work.copy(visit.before.mean);
  multiply(smoothed, later.r, visit.before.cov, Into::kAdd);

  const int* places = joint.places;
  each_entry(r, [&](Real& entry, int, int i) { score.intercept(0, places[i]) += sign * entry; });
  for (int i = 0; i < n; ++i) score.values(visit.date, places[i]) -= sign * r(0, i);
  each_entry(N, [&](Real& entry, int i, int j) {
    score.noise(places[i], places[j]) += sign / 2 * (r(0, i) * r(0, j) - entry);
  });
  each_entry(product(work, NL, visit.before.cov), [&](Real& entry, int i, int j) {
    score.lagged(places[i], j) += sign * (r(0, i) * smoothed(0, j) - entry);
  });
}

// Add the gradient to `score`.
void add_score(Workspace& work, const Joint& whole, Gaussian state, const Sample& data,
               Score score) {
  const int m = whole.states();
  const int dates = data.dates;
  Visit* visits = work.array<Visit>(dates);
  Joint joint = whole;
  for (int date = 0, last = 0; date < dates; ++date) {
    if (date >= last) {
      joint = observed_at(work, whole, data, date);
      last = end_of_pattern(data, date);
    }
    visits[date] = {date, joint, state, step(work, joint, state, data, date)};
    state = visits[date].done.state;
  }

  // The log-likelihood is that of all the dates less that of the presample.
  const int presample = smaller(data.presample, dates);
  for (const double sign : {1.0, -1.0}) {
    const Adjoint later = {work.zeros(1, m), work.zeros(m, m)};
    for (int t = (sign > 0 ? dates : presample) - 1; t >= 0; --t) {
      step_back(work, visits[t], later, sign, score);
    }
    add(score.start.mean, later.r, sign);
    each_entry(score.start.cov, [&](Real& entry, int i, int j) {
      entry += sign / 2 * (later.r(0, i) * later.r(0, j) - later.N(i, j));
    });
  }
}

}  // namespace

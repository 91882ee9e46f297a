// The DSGE solver and the Stein equation. The definitions, whose names these functions
// keep, are in families/dsge/solutions/doubling.py and backend/stein.py.
#pragma once

#include "algebra.h"
#include "kernel.h"
#include "tolerances.h"

namespace {

// Turn `total` into the sum over k of left^k total right^k, and say where that
// converges. Without `right` it is left', and `total` must be symmetric.
Mask sum_series(Workspace& work, Matrix total, Matrix left, const Matrix* right) {
  const Workspace::Scope scope(work);
  const Shape shape = right ? Shape::kGeneral : Shape::kSymmetric;
  Matrix a = work.copy(left);
  Matrix next_a = work.empty(a.rows, a.cols);
  const Matrix b = right ? work.copy(*right) : Matrix{};
  const Matrix half = work.empty(total.rows, total.cols);
  const Matrix diagonal = work.empty(1, right ? 0 : total.rows);
  Mask converged = {};
  Mask going = ~converged;
  for (int count = 0; count < kMostDoublings && any(going); ++count) {
    const Workspace::Scope step(work);
    each_entry(diagonal, [&](Real& entry, int, int i) { entry = total(i, i); });
    multiply(half, a, total);
    multiply(total, right ? half : a, right ? b : half.t(), Into::kAdd, shape);
    multiply(next_a, a, a);
    exchange(a, next_a);
    if (right) assign(b, product(work, b, b));

    const Real size = largest(a);
    const Real rest = size * (right ? largest(b) : size);
    Mask small = rest <= kEpsilon;
    each_entry(diagonal, [&](Real& before, int, int i) {
      small &= abs(total(i, i) - before) <= std::sqrt(kEpsilon) * abs(total(i, i));
    });
    converged |= going & small;
    going &= ~small & (rest < INFINITY);
    if (any(~going)) zero_unless(going, a);
  }
  zero_unless(converged, total);
  return converged;
}

// The equations, with the led variables f_t measured from guess b_{t-1}.
struct Shifted {
  Matrix system;   // [now + lead guess | -ahead | -lag | -shock], where lead = ahead weights
  Matrix weights;  // of the led variables, in each term through which the future matters
};

// The equations' Jacobian as [now | lead | lag | shock], stored by its nonzero entries.
class Equations {
 public:
  Equations(const Pattern& pattern, Matrix entries) : p_(pattern), entries_(entries) {}

  // Scale rows and variables by powers of two, so that the entries are near one in
  // any units. Returns the factor on each variable.
  Matrix balance(Workspace& work) const {
    const Matrix factors = work.zeros(2, p_.size);
    const Workspace::Scope scope(work);
    const Matrix present = work.zeros(1, p_.count);
    const Matrix counts = work.zeros(2, p_.size);
    const Matrix logs = work.zeros(2, p_.size);  // their sums
    int* variables = work.array<int>(p_.count);
    for (int e = 0; e < p_.count; ++e) variables[e] = 0;
    each_coefficient([&](int e, int row, int variable) {
      variables[e] = variable;
      present(0, e) = entries_(0, e) != 0 ? all_lanes(1) : kZero;
      const Real log = present(0, e) * exponent(entries_(0, e));
      counts(0, row) += present(0, e);
      counts(1, variable) += present(0, e);
      logs(0, row) += log;
      logs(1, variable) += log;
    });
    each_entry(counts, [](Real& n, int, int) { n = 1 / larger(n, all_lanes(1)); });
    const int* places[] = {p_.rows, variables};
    for (int sweep = 0; sweep < 2 * kBalancingSweeps; ++sweep) {
      const int side = sweep % 2;  // the rows, then the variables
      const Matrix own = factors.row(side);
      const Matrix other = factors.row(1 - side);
      assign(own, logs.row(side));
      for (int e = 0; e < p_.count; ++e) {
        own(0, places[side][e]) += present(0, e) * other(0, places[1 - side][e]);
      }
      each_entry(own, [&](Real& factor, int, int i) { factor *= -counts(side, i); });
    }
    const Matrix units = factors.row(1);
    each_entry(units, [](Real& unit, int, int) { unit = power_of_two(unit); });

    const Matrix sizes = work.zeros(1, p_.size);
    each_coefficient([&](int e, int row, int variable) {
      entries_(0, e) *= units(0, variable);
      sizes(0, row) = larger(sizes(0, row), abs(entries_(0, e)));
    });
    each_entry(sizes, [](Real& size, int, int) { size = power_of_two(-exponent(size)); });
    for (int e = 0; e < p_.count; ++e) entries_(0, e) *= sizes(0, p_.rows[e]);
    return units;
  }

  // The equations from a guess. The future matters only through its led variables, or
  // through one sum of them for each equation that has any. The fewer of the two serve.
  Shifted shifted(Workspace& work, const double* guess) const {
    int* sums = work.array<int>(p_.size);  // each equation's, or -1
    int count = 0;
    for (int row = 0; row < p_.size; ++row) sums[row] = -1;
    for (int e = 0; e < p_.count; ++e) {
      if (is_lead(p_.columns[e]) && sums[p_.rows[e]] < 0) sums[p_.rows[e]] = count++;
    }
    const bool by_sums = count < p_.leads;
    const int terms = by_sums ? count : p_.leads;
    const Matrix weights = work.zeros(terms, p_.leads);
    if (!by_sums) add_identity(weights);

    const Matrix system = work.zeros(p_.size, p_.size + terms + p_.lags + p_.shocks);
    for (int e = 0; e < p_.count; ++e) {
      const int row = p_.rows[e];
      const int column = p_.columns[e];
      const Real entry = entries_(0, e);
      if (column < p_.size) {
        system(row, column) += entry;
      } else if (!is_lead(column)) {
        system(row, column - p_.leads + terms) = -entry;
      } else {
        const int lead = column - p_.size;
        if (by_sums) weights(sums[row], lead) = entry;
        system(row, by_sums ? p_.size + sums[row] : column) = by_sums ? all_lanes(-1) : -entry;
        for (int j = 0; j < p_.lags; ++j) {
          system(row, p_.lagged[j]) += entry * guess[lead * p_.lags + j];
        }
      }
    }
    return {system, weights};
  }

  // Whether each column of `policy` solves the equations, relative to its own size.
  Mask hold_at(Workspace& work, Matrix policy) const {
    const Workspace::Scope scope(work);
    const Matrix of_led = work.pick_rows(policy.some_cols(0, p_.lags), p_.led, p_.leads);
    const Matrix next = product(work, of_led, work.pick_rows(policy, p_.lagged, p_.lags));
    const Matrix residual = work.zeros(p_.size, policy.cols);
    const Matrix sizes = work.zeros(1, policy.cols);
    for (int e = 0; e < p_.count; ++e) {
      const int row = p_.rows[e];
      const int column = p_.columns[e];
      const Real entry = entries_(0, e);
      if (column >= given()) {
        residual(row, column - given()) += entry;
        sizes(0, column - given()) = larger(sizes(0, column - given()), abs(entry));
        continue;
      }
      const Matrix from = column < p_.size ? policy.row(column) : next.row(column - p_.size);
      for (int j = 0; j < policy.cols; ++j) residual(row, j) += entry * from(0, j);
    }
    Mask holds = largest(of_led) < kLargestResponse;
    for (int j = 0; j < policy.cols; ++j) {
      const Real floor = all_lanes(j < p_.lags);
      const Real size = floor + sizes(0, j) + largest(policy.some_cols(j, 1));
      holds &= is_finite(size) & (largest(residual.some_cols(j, 1)) <= kResidualTolerance * size);
    }
    return holds;
  }

 private:
  int given() const { return p_.size + p_.leads; }  // the first column of lag
  bool is_lead(int column) const { return column >= p_.size && column < given(); }

  // Call function(entry, row, variable) for all entries but those of the shocks.
  template <class Function>
  void each_coefficient(Function function) const {
    for (int e = 0; e < p_.count; ++e) {
      const int column = p_.columns[e];
      if (column < p_.size) {
        function(e, p_.rows[e], column);
      } else if (column < given()) {
        function(e, p_.rows[e], p_.led[column - p_.size]);
      } else if (column < given() + p_.lags) {
        function(e, p_.rows[e], p_.lagged[column - given()]);
      }
    }
  }

  const Pattern& p_;
  Matrix entries_;
};

// The sizes of E and F after doubling.
struct Remainders {
  Real backward = all_lanes(1);
  Real forward = all_lanes(1);
};

// [I - X Y | X B | F], solved: inverse(I - X Y) [X B | F].
Matrix feed_back(Workspace& work, Matrix X, Matrix Y, Matrix B, Matrix F) {
  const int leads = X.rows;
  const Matrix system = work.empty(leads, leads + B.cols + F.cols);
  fill(system.some_cols(0, leads), kZero);
  add_identity(system);
  multiply(system.some_cols(0, leads), X, Y, Into::kSubtract);
  multiply(system.some_cols(leads, B.cols), X, B);
  assign(system.some_cols(leads + B.cols, F.cols), F);
  solve_in_place(system);
  return system.some_cols(leads, B.cols + F.cols);
}

// Double in the lanes that are `going`, until the answer is clear. Overwrites all four.
Remainders double_until_clear(Workspace& work, Matrix E, Matrix Y, Matrix X, Matrix F,
                              Mask going) {
  const int lags = E.rows;
  const int leads = F.rows;
  Matrix next_E = work.empty(lags, lags);
  Matrix next_F = work.empty(leads, leads);
  Remainders sizes;
  for (int count = 0; count < kMostDoublings && any(going); ++count) {
    const Workspace::Scope scope(work);
    if (any(~going)) {  // so that a finished lane changes no more
      zero_unless(going, E);
      zero_unless(going, F);
    }
    const Matrix W = feed_back(work, X, Y, E, F);
    multiply(next_E, E, product(work, E, Into::kAdd, Y, W.some_cols(0, lags)));
    multiply(Y, E, product(work, Y, W.some_cols(lags, leads)), Into::kAdd);
    multiply(X, F, W.some_cols(0, lags), Into::kAdd);
    multiply(next_F, F, W.some_cols(lags, leads));
    exchange(E, next_E);
    exchange(F, next_F);
    if (count + 1 == kTestOfGrowth) {  // for a repeated unit root
      const Mask growing = largest(E) > kLinearGrowth * sizes.backward;
      const Real damping = growing ? all_lanes(kDamping) : all_lanes(1);
      each_entry(E, [&](Real& entry, int, int) { entry *= damping; });
      each_entry(F, [&](Real& entry, int, int) { entry /= damping; });
    }

    sizes.backward = going ? largest(E) : sizes.backward;
    sizes.forward = going ? largest(F) : sizes.forward;
    const Real big = larger(sizes.backward, sizes.forward);
    const Mask settled = (big < kDiedOut) & (sizes.backward * sizes.forward < kEpsilon);
    going &= ~settled & (big < 1 / (kEpsilon * kEpsilon));
  }
  return sizes;
}

// Set `policy` to [P | Q] of x_t = P x_{t-1}[lagged] + Q e_t, and return the status.
Mask solve_model(Workspace& work, const Pattern& p, Matrix entries, Matrix policy) {
  const Mask finite = is_finite(largest(entries));
  const Equations equations(p, entries);
  const Matrix units = equations.balance(work);
  Mask status = Mask{} + int{kInvalid};
  Mask going = finite;
  for (int attempt = 0; attempt < p.attempts && any(going); ++attempt) {
    const Workspace::Scope scope(work);
    const double* guess = p.guesses + ptrdiff_t{attempt} * p.leads * p.lags;
    const auto [reduced, weights] = equations.shifted(work, guess);
    solve_in_place(reduced);
    const Matrix forward = reduced.some_cols(p.size, weights.rows);
    const Matrix rest = reduced.some_cols(p.size + weights.rows, policy.cols);

    const Matrix of_lagged = work.pick_rows(rest, p.lagged, p.lags);
    const Matrix of_led = work.pick_rows(rest.some_cols(0, p.lags), p.led, p.leads);
    each_entry(of_led, [&](Real& entry, int i, int j) { entry -= guess[i * p.lags + j]; });
    const Matrix E = work.copy(of_lagged.some_cols(0, p.lags));
    const Matrix Y = work.pick_rows(forward, p.lagged, p.lags);
    const Matrix X = product(work, weights, of_led);
    const Matrix F = product(work, weights, work.pick_rows(forward, p.led, p.leads));
    scale(E, 1 / kRootSplit);
    scale(F, kRootSplit);
    const Remainders sizes = double_until_clear(work, E, work.copy(Y), X, F, going);
    multiply(rest, forward, feed_back(work, X, Y, of_lagged, Matrix{}), Into::kAdd);

    const Mask stable = sizes.backward < kDiedOut;
    const Mask unique = stable & (sizes.forward < kDiedOut);
    const Mask solved = unique & equations.hold_at(work, rest);
    Mask verdict = Mask{} + int{kNotConverged};
    verdict = sizes.backward >= kDiedOut ? Mask{} + int{kExplosive} : verdict;
    verdict = stable & ~unique ? Mask{} + int{kIndeterminate} : verdict;
    verdict = solved ? Mask{} + int{kOk} : verdict;
    status = going ? verdict : status;
    assign_where(going, policy, rest);
    const Mask clear = sizes.backward * sizes.forward < kDiedOut;
    going &= ~solved & ~((verdict == int{kIndeterminate}) & clear);
  }
  const Mask solved = status == int{kOk};
  each_entry(policy, [&](Real& entry, int i, int j) {
    const Real unit = j < p.lags ? units(0, i) / units(0, p.lagged[j]) : units(0, i);
    entry = solved ? entry * unit : kZero;
  });
  return status;
}

}  // namespace

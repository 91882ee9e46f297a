// The DSGE solver and the Stein equation. The definitions, whose names these functions
// keep, are in families/dsge/solutions/doubling.py and backend/stein.py.
#pragma once

#include <algorithm>

#include "../tolerances.h"
#include "algebra.h"

inline int sum_series_scratch(int rows, int cols) {
  const int larger = std::max(rows, cols);
  return footprint(larger, larger) + footprint(1, rows);
}

// Turn `total` into the sum over k of left^k total right^k, and say whether that
// converges. A `right` without rows stands for left'. Both are overwritten.
TEAMWORK bool sum_series(Team team, Scratch scratch, Matrix total, Matrix left, Matrix right) {
  const bool symmetric = right.rows == 0;
  const Matrix before = scratch.take(1, symmetric ? total.rows : 0);
  const auto square = [&](Matrix matrix) {
    Scratch spare = scratch;
    set(team, matrix, product(team, spare, matrix, matrix));
    return largest(team, matrix);
  };
  for (int count = 0; count < kMostDoublings; ++count) {
    Scratch spare = scratch;
    each(team, before.cols, [&](int i) { before(i) = total(i, i); });
    add_product(team, total, product(team, spare, left, total), symmetric ? left.t() : right);
    const double size = square(left);
    const double rest = size * (symmetric ? size : square(right));
    if (!(rest < INFINITY)) return false;
    const auto settled = [&](int i) {
      return fabs(total(i, i) - before(i)) <= sqrt(kEpsilon) * fabs(total(i, i));
    };
    if (rest <= kEpsilon && all(team, before.cols, settled)) return true;
  }
  return false;
}

// lead E x_{t+1}[led] + now x_t + given (x_{t-1}[lagged], e_t) = 0.
struct Equations {
  Matrix whole;  // [now | lead | given]
  const int* led;
  const int* lagged;
  int leads, lags;

  TEAMWORK int size() const { return whole.rows; }
  TEAMWORK Matrix now() const { return whole.some_cols(0, size()); }
  TEAMWORK Matrix lead() const { return whole.some_cols(size(), leads); }
  TEAMWORK Matrix given() const {
    return whole.some_cols(size() + leads, whole.cols - size() - leads);
  }
  // That of a column before those of the shocks.
  TEAMWORK int variable(int column) const {
    if (column < size()) return column;
    return column < size() + leads ? led[column - size()] : lagged[column - size() - leads];
  }
};

// The whole part of the binary logarithm of |x|.
TEAMWORK int exponent(double x) { return int(leading_bits(x) >> 20) - 1023; }

// Two to the power of the nearest whole number, kept within the range of doubles.
TEAMWORK double power_of_two(double x) {
  return ldexp(1.0, int(floor(fmin(fmax(x, -1000.0), 1000.0) + 0.5)));
}

// Scale rows and variables by powers of two, so that the entries are near one in any
// units. `units` becomes the factor on each variable.
TEAMWORK void balance(Team team, Scratch scratch, Equations equations, Matrix units) {
  const int size = equations.size();
  const Matrix coefficients = equations.whole.some_cols(0, size + equations.leads + equations.lags);
  const Matrix counts = scratch.take(size, size);  // of the entries, by row and variable
  const Matrix logs = scratch.take(size, size);
  // These have a row for the equations, and one for the variables.
  const Matrix shares = scratch.take(2, size);
  const Matrix log_sums = scratch.take(2, size);
  const Matrix exponents = scratch.take(2, size);

  each(team, size, size, [&](int i, int j) { counts(i, j) = logs(i, j) = 0; });
  const auto tally = [&](int first, int count) {
    each(team, size, count, [&](int i, int j) {
      const double entry = coefficients(i, first + j);
      if (entry == 0) return;
      counts(i, equations.variable(first + j)) += 1;
      logs(i, equations.variable(first + j)) += exponent(entry);
    });
  };
  tally(0, size);
  tally(size, equations.leads);
  tally(size + equations.leads, equations.lags);
  each(team, 2, size, [&](int side, int i) {
    double count = 0, log_sum = 0;
    for (int j = 0; j < size; ++j) {
      count += side ? counts(j, i) : counts(i, j);
      log_sum += side ? logs(j, i) : logs(i, j);
    }
    shares(side, i) = 1 / fmax(count, 1.0);
    log_sums(side, i) = log_sum;
    exponents(side, i) = 0;
  });
  for (int sweep = 0; sweep < 2 * kBalancingSweeps; ++sweep) {
    const int side = sweep % 2;
    const Matrix others = exponents.some_rows(1 - side, 1);
    each_product(team, others, side ? counts : counts.t(), [&](int, int i, double value) {
      exponents(side, i) = -(log_sums(side, i) + value) * shares(side, i);
    });
  }

  each(team, size, [&](int j) { units(j) = power_of_two(exponents(1, j)); });
  set(team, coefficients,
      [&](int i, int j) { return coefficients(i, j) * units(equations.variable(j)); });
  const Matrix factors = exponents;
  each(team, size,
       [&](int i) { factors(i) = power_of_two(-exponent(largest_in_row(coefficients, i))); });
  set(team, equations.whole, [&](int i, int j) { return equations.whole(i, j) * factors(i); });
}

// [E Y; X F], which links the two ends of a span of periods.
struct Span {
  Matrix whole;
  int lags;

  TEAMWORK int leads() const { return whole.rows - lags; }
  TEAMWORK Matrix E() const { return whole.block(0, 0, lags, lags); }
  TEAMWORK Matrix Y() const { return whole.block(0, lags, lags, leads()); }
  TEAMWORK Matrix X() const { return whole.block(lags, 0, leads(), lags); }
  TEAMWORK Matrix F() const { return whole.block(lags, lags, leads(), leads()); }
};

// inverse(I - X Y) right.
TEAMWORK Matrix feed_back(Team team, Scratch& scratch, Matrix X, Matrix Y, Matrix right) {
  const Matrix result = scratch.take(right.rows, right.cols);
  Scratch spare = scratch;
  const Matrix multiplier = spare.take(X.rows, X.rows);
  each_product(team, X, Y,
               [&](int i, int j, double value) { multiplier(i, j) = (i == j) - value; });
  invert(team, spare, multiplier);
  multiply(team, result, multiplier, right);
  return result;
}

// The sizes of E and F after doubling.
struct Remainders {
  double backward = 1;
  double forward = 1;
};

TEAMWORK Remainders double_until_clear(Team team, Scratch scratch, Span span) {
  const int lags = span.lags;
  const int leads = span.leads();
  const Matrix E = span.E(), Y = span.Y(), X = span.X(), F = span.F();
  Remainders sizes;
  for (int count = 1; count <= kMostDoublings; ++count) {
    // f and b where the two halves meet, and then b at the end and f at the start, each
    // as a function of (b_before, f_after).
    Scratch spare = scratch;
    const Matrix start = spare.take(leads, lags + leads);
    multiply(team, start.some_cols(0, lags), X, E);
    set(team, start.some_cols(lags, leads), F);
    const Matrix middle = feed_back(team, spare, X, Y, start);
    const Matrix inner = spare.take(lags, lags + leads);
    each_product(team, Y, middle, [&](int i, int j, double value) {
      inner(i, j) = j < lags ? value + E(i, j) : value;
    });
    const Matrix end = product(team, spare, E, inner);
    multiply(team, start, F, middle);
    set(team, span.whole, [&](int i, int j) {
      const double value = i < lags ? end(i, j) : start(i - lags, j);
      return (i < lags) == (j < lags) ? value : span.whole(i, j) + value;
    });

    if (count == kTestOfGrowth && largest(team, E) > kLinearGrowth * sizes.backward) {
      set(team, E, [&](int i, int j) { return E(i, j) * kDamping; });
      set(team, F, [&](int i, int j) { return F(i, j) / kDamping; });
    }
    sizes = {largest(team, E), largest(team, F)};
    const bool died_out = sizes.backward < kDiedOut && sizes.forward < kDiedOut;
    if (died_out && sizes.backward * sizes.forward < kEpsilon) break;
    if (!(sizes.backward + sizes.forward < 1 / (kEpsilon * kEpsilon))) break;
  }
  return sizes;
}

// Set `reduced` to [on f_{t+1} | policy], as doubling finds it from one guess of P[led].
TEAMWORK Remainders solve_from(Team team, Scratch scratch, Equations equations, Matrix guess,
                               Matrix reduced) {
  const int size = equations.size();
  const int leads = equations.leads;
  const int lags = equations.lags;
  Scratch spare = scratch;
  const Matrix shifted = copy(team, spare, equations.now());
  each_product(team, equations.lead(), guess,
               [&](int i, int j, double value) { shifted(i, equations.lagged[j]) += value; });
  invert(team, spare, shifted);
  each_product(team, shifted, equations.whole.some_cols(size, reduced.cols),
               [&](int i, int j, double value) { reduced(i, j) = -value; });
  const Matrix on_future = reduced.some_cols(0, leads);
  const Matrix policy = reduced.some_cols(leads, reduced.cols - leads);

  const Span span = {scratch.take(lags + leads, lags + leads), lags};
  set(team, span.whole, [&](int i, int j) {
    const int variable = i < lags ? equations.lagged[i] : equations.led[i - lags];
    if (j < lags)
      return i < lags ? policy(variable, j) / kRootSplit : policy(variable, j) - guess(i - lags, j);
    return on_future(variable, j - lags) * (i < lags ? 1 : kRootSplit);
  });
  const Remainders sizes = double_until_clear(team, scratch, span);

  // Close the one-period model with the long span's f_{t+1} = X b_t.
  const Matrix of_lagged = pick_rows(team, scratch, reduced, equations.lagged, lags);
  const Matrix direct = product(team, scratch, span.X(), of_lagged.some_cols(leads, policy.cols));
  const Matrix future = feed_back(team, scratch, span.X(), of_lagged.some_cols(0, leads), direct);
  add_product(team, policy, on_future, future);
  return sizes;
}

// Whether each column of `policy` solves the equations, relative to its own size.
TEAMWORK bool is_accurate(Team team, Scratch scratch, Equations equations, Matrix policy) {
  const int lags = equations.lags;
  const Matrix of_led =
      pick_rows(team, scratch, policy.some_cols(0, lags), equations.led, equations.leads);
  if (!(largest(team, of_led) < kLargestResponse)) return false;
  const Matrix of_lagged = pick_rows(team, scratch, policy, equations.lagged, lags);
  const Matrix expected = product(team, scratch, of_led, of_lagged);
  const Matrix residual = copy(team, scratch, equations.given());
  add_product(team, residual, equations.lead(), expected);
  add_product(team, residual, equations.now(), policy);
  return all(team, policy.cols, [&](int j) {
    const double size =
        (j < lags) + largest_in_row(equations.given().t(), j) + largest_in_row(policy.t(), j);
    return size < INFINITY && largest_in_row(residual.t(), j) <= kResidualTolerance * size;
  });
}

// `columns` are those of the policy.
inline int solve_model_scratch(int size, int leads, int lags, int columns) {
  const int both = lags + leads;
  const int feedback = footprint(leads, leads) + invert_scratch(leads);
  const int doubling = 2 * footprint(leads, both) + std::max(feedback, 2 * footprint(lags, both));
  const int closing = footprint(lags, leads + columns) + 2 * footprint(leads, columns) + feedback;
  const int checking = footprint(leads, lags) + footprint(both + size, columns);
  const int balancing = 2 * footprint(size, size) + 3 * footprint(2, size);  // and inverting
  const int kept = footprint(1, size) + footprint(size, leads + columns) + footprint(leads, lags);
  return kept +
         std::max({footprint(both, both) + std::max(doubling, closing), checking, balancing});
}

// Set `result` to [P | Q] of x_t = P x_{t-1}[lagged] + Q e_t, and return the status.
// `guesses` has a row for each attempt.
TEAMWORK Status solve_model(Team team, Scratch scratch, Equations equations, Matrix guesses,
                            Matrix result) {
  const int lags = equations.lags;
  const Matrix units = scratch.take(1, equations.size());
  const Matrix reduced = scratch.take(equations.size(), equations.leads + result.cols);
  const Matrix policy = reduced.some_cols(equations.leads, result.cols);
  const Matrix guess = scratch.take(equations.leads, lags);
  balance(team, scratch, equations, units);

  Status status = kNotConverged;
  for (int attempt = 0; attempt < guesses.rows; ++attempt) {
    set(team, guess, [&](int i, int j) { return guesses(attempt, i * lags + j); });
    const Remainders sizes = solve_from(team, scratch, equations, guess, reduced);
    if (!(sizes.backward < kDiedOut)) {
      status = sizes.backward >= kDiedOut ? kExplosive : kNotConverged;
    } else if (!(sizes.forward < kDiedOut)) {
      status = kIndeterminate;
      if (sizes.backward * sizes.forward < kDiedOut) break;
    } else {
      status = is_accurate(team, scratch, equations, policy) ? kOk : kNotConverged;
      if (status == kOk) break;
    }
  }
  set(team, result, [&](int i, int j) {
    const double unit = j < lags ? units(i) / units(equations.lagged[j]) : units(i);
    return status == kOk ? policy(i, j) * unit : 0;
  });
  return status;
}

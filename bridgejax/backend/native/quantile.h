// The inverse of the error function, which turns uniform numbers into normal ones.
#pragma once

#include <cstring>

#include "lanes.h"

namespace {

// With w = -log(1 - x^2), erfinv(x) / x is smooth in w (Giles 2011). Up to kCentre, which
// holds 99.9% of the numbers, it is this series in w / 3 - 1, cut from Chebyshev's.
constexpr double kCentre = 6;
constexpr int kTerms = 24;
constexpr double kSeries[kTerms] = {
    1.6235420064648298, 0.7248912124984749, -0.05164321698905325,
    -0.022576907976554598, 0.015799967277492645, -0.0030900907011321087,
    -0.0012742935281785882, 0.000984118124590697, -0.00015542173569996543,
    -0.00010761047834629361, 6.559149012792531e-05, -5.566963675375236e-06,
    -9.209135681178538e-06, 4.303075291787195e-06, 2.9687476477135988e-08,
    -7.595685514871775e-07, 2.7277736492692383e-07, 3.548050550250537e-08,
    -6.290041994816419e-08, 1.4905798195741227e-08, 7.085041033860762e-09,
    -4.075087645105668e-09, -3.1440322345588356e-10, 4.048251867061481e-10,
};

// The log of a positive number that is not subnormal.
inline Real logarithm(Real x) {
  // Adding 2^52 puts a small whole number in the last bits of a double.
  constexpr double kWhole = int64_t{1} << kFractionBits;
  const Mask biased = (Mask)(x * M_SQRT2) >> kFractionBits;
  const Real power = (Real)(biased | (Mask)all_lanes(kWhole)) - (kWhole + kBias);
  const Real near_one = (Real)((Mask)x - (biased << kFractionBits) + (kBias << kFractionBits));
  const Real ratio = (near_one - 1) / (near_one + 1);
  const Real square = ratio * ratio;
  Real sum = kZero;  // of the series of atanh
#pragma GCC unroll 10
  for (int odd = 19; odd > 0; odd -= 2) sum = sum * square + 1.0 / odd;
  return power * M_LN2 + 2 * ratio * sum;
}

// Beyond the centre, by Newton's method on the log of the tail.
[[gnu::noinline]] double far_erf_inv(double x) {
  const double log_tail = std::log(1 - __builtin_fabs(x));
  if (!(log_tail > -INFINITY)) return -log_tail * x;
  double y = __builtin_sqrt(-log_tail - std::log(-M_PI * log_tail) / 2);
  for (int step = 0; step < 4; ++step) {
    const double tail = std::erfc(y);
    y += (std::log(tail) - log_tail) * tail * std::exp(y * y) / M_2_SQRTPI;
  }
  return __builtin_copysign(y, x);
}

// From count numbers, which are at most kLanes.
inline void erf_inv_lanes(const double* given, double* results, int count) {
  Real x = kZero;
  std::memcpy(&x, given, count * sizeof(double));
  const Real w = -logarithm((1 - x) * (1 + x));
  const Real u = w * (2 / kCentre) - 1;
  // The even and the odd terms do not wait for each other.
  Real even = kZero, odd = kZero;
#pragma GCC unroll 12
  for (int term = kTerms - 2; term >= 0; term -= 2) {
    even = even * (u * u) + kSeries[term];
    odd = odd * (u * u) + kSeries[term + 1];
  }
  const Real y = x * (even + odd * u);
  std::memcpy(results, &y, count * sizeof(double));
  const Mask far = ~((w < kCentre) & (abs(x) < 1));
  if (!any(far)) return;
  for (int lane = 0; lane < count; ++lane) {
    if (far[lane]) results[lane] = far_erf_inv(x[lane]);
  }
}

[[gnu::flatten]] void erf_inv(const double* given, double* results, int64_t size) {
  int64_t first = 0;
  for (; first + kLanes <= size; first += kLanes) erf_inv_lanes(given + first, results + first, kLanes);
  if (first < size) erf_inv_lanes(given + first, results + first, size - first);
}

}  // namespace

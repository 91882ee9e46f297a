// One particle in each lane of a vector, so that every algorithm reads as a scalar one.
// The compiler's flags choose the width; see setup.py.
#pragma once

#include <cmath>
#include <cstdint>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

// Before a loop over lanes or over a tile, whose values must stay in registers.
#define UNROLLED _Pragma("GCC unroll 8")

namespace {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

using Real = double __attribute__((vector_size(8 * kLanes)));
// The result of a comparison: all bits set where it holds. `mask ? a : b` selects.
using Mask = decltype(Real{} < Real{});

constexpr double kEpsilon = 2.220446049250313e-16;
constexpr double kLogTwoPi = 1.8378770664093453;
constexpr Real kZero = {};

inline Real all_lanes(double value) { return kZero + value; }

inline bool any(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_movepi64_mask((__m512i)mask) != 0;
#elif defined(__AVX2__)
  return _mm256_movemask_pd((__m256d)mask) != 0;
#else
  return (mask[0] | mask[1]) != 0;
#endif
}

inline Real abs(Real x) { return (Real)((Mask)x & INT64_MAX); }

inline Mask is_finite(Real x) { return abs(x) < INFINITY; }

// The larger of two numbers that are not negative, or NaN if either is. The bits of
// such numbers are in the same order as their values, with NaN above infinity.
inline Real larger(Real a, Real b) { return (Mask)a > (Mask)b ? a : b; }

inline Real sqrt(Real x) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

constexpr int kFractionBits = 52;
constexpr int64_t kBias = 1023;

// The whole part of the binary logarithm of |x|.
inline Real exponent(Real x) {
  return __builtin_convertvector(((Mask)abs(x) >> kFractionBits) - kBias, Real);
}

// Two to the power of the nearest whole number, kept within the range of doubles.
inline Real power_of_two(Real x) {
  x = x < 1000 ? x : all_lanes(1000);
  x = x > -1000 ? x : all_lanes(-1000);
  return (Real)(__builtin_convertvector(x + (kBias + 0.5), Mask) << kFractionBits);
}

// The log of the absolute value of a long product, for one logarithm and no overflow.
class LogProduct {
 public:
  void times(Real factor) {
    const Real product = mantissa_ * abs(factor);
    const Mask bits = (Mask)product;
    const Mask ordinary = (product > 0) & (product < INFINITY);
    exponent_ += ((bits >> kFractionBits) - kBias) & ordinary;
    const Mask fraction = bits & ((int64_t{1} << kFractionBits) - 1);
    mantissa_ = ordinary ? (Real)(fraction | (kBias << kFractionBits)) : product;
  }

  Real value() const {
    Real result;
    for (int lane = 0; lane < kLanes; ++lane) {
      result[lane] = std::log(mantissa_[lane]) + exponent_[lane] * M_LN2;
    }
    return result;
  }

 private:
  Real mantissa_ = all_lanes(1);
  Mask exponent_ = {};
};

}  // namespace

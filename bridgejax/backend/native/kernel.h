// What the binding asks of the kernel. kernel.cc is compiled once for each instruction
// set, and nothing but these plain types passes between those copies and the binding.
#pragma once

#include <cstdint>

// A matrix of doubles for each particle, in row order.
struct Batch {
  double* data;
  int rows;
  int cols;
};

// The particles that one call works on.
struct Range {
  int64_t begin;
  int64_t end;
};

// Where the Jacobian [now | lead | lag | shock] of a DSGE model may be nonzero.
struct Pattern {
  int size, leads, lags, shocks;
  const int32_t* led;     // the variable of each column of lead
  const int32_t* lagged;  // and of lag
  int count;              // of the entries
  const int32_t* rows;
  const int32_t* columns;
  int attempts;
  const double* guesses;  // (attempts, leads, lags)
};

// A sample whose gaps all particles of a call share.
struct Data {
  Batch values;            // (dates, series), for all particles or for each
  bool shared;             // which of the two
  const double* observed;  // (dates, series); zero where missing
  int series, presample, dates;
};

// The joint law of observables and states, and the starting state; or their gradients.
struct Model {
  Batch intercept, lagged, noise, mean, cov;
};

// Half of each key, counter or result of the random generator. One may serve for all.
struct WordArray {
  uint32_t* data;
  int64_t size;
};

struct Kernel {
  void (*inverse)(Range, Batch matrix, Batch inverse, Batch log_det);
  void (*whitener)(Range, Batch cov, Batch sizes, Batch whiten, Batch log_det);
  void (*gram_schmidt)(Range, Batch rows, Batch basis, Batch coordinates, Batch inverse);
  // An empty `right` stands for the transpose of `left`.
  void (*stein)(Range, Batch left, Batch constant, Batch right, Batch total, Batch converged);
  void (*solve)(Range, const Pattern&, Batch entries, Batch policy, Batch status);
  void (*filter)(Range, const Data&, Model, Batch wanted, Batch mean, Batch cov, Batch total);
  void (*score)(Range, const Data&, Model, Model gradient, Batch in_values);
  // Each argument points to two halves.
  void (*threefry)(const WordArray* keys, const WordArray* counters, const WordArray* results);
  void (*erf_inv)(const double* given, double* results, int64_t size);
};

extern const Kernel portable_kernel, avx2_kernel, avx512_kernel;

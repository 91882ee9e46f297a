// Call every routine of the kernel at many sizes, with gaps and with values that are not
// finite, for the sanitizers to watch. Prints the number of finite likelihoods.
#include <cmath>
#include <cstdio>
#include <deque>
#include <numeric>
#include <random>
#include <vector>

#include "kernel.h"

std::mt19937 generator(0);
std::deque<std::vector<double>> memory;

int between(int least, int most) { return least + generator() % (most - least + 1); }

// Small random matrices plus a multiple of the identity. The first particle is NaN.
Batch matrices(int count, int rows, int cols, double diagonal = 0) {
  std::vector<double>& values = memory.emplace_back(count * rows * cols);
  std::normal_distribution<double> normal(0, 0.02);
  for (int i = 0; i < int(values.size()); ++i) {
    values[i] = normal(generator) + diagonal * (i / cols % rows == i % cols);
  }
  if (!values.empty()) values[0] = NAN;
  return {values.data(), rows, cols};
}

// Make some of the states copies of the first series, so that the filter carries fewer.
void copy_first_series(const Model& model, int count) {
  const int rows = model.lagged.rows, states = model.lagged.cols;
  for (int particle = 0; particle < count; ++particle) {
    double* lagged = model.lagged.data + particle * rows * states;
    double* noise = model.noise.data + particle * rows * rows;
    for (int i = 0; i < rows * rows; ++i) noise[i % rows * rows + i / rows] = noise[i];
    for (int copy = rows - between(0, states); copy < rows; ++copy) {
      for (int j = 0; j < states; ++j) lagged[copy * states + j] = lagged[j];
      for (int j = 0; j < rows; ++j) noise[copy * rows + j] = noise[j];
      for (int j = 0; j < rows; ++j) noise[j * rows + copy] = noise[j * rows];
    }
  }
}

int main() {
  const Kernel& kernel = portable_kernel;
  int finite = 0;
  for (int trial = 0; trial < 40; ++trial) {
    const int count = between(1, 11), m = between(1, 13), n = between(1, 6);
    const Range all = {0, count};
    const auto make = [&](int rows, int cols, double diagonal = 0) {
      return matrices(count, rows, cols, diagonal);
    };
    kernel.inverse(all, make(m, m), make(m, m), make(1, 1));
    kernel.whitener(all, make(m, m, 1), make(1, m), make(m, m), make(1, 1));
    kernel.gram_schmidt(all, make(n + trial % 3, m), make(n, m), make(n + trial % 3, n), make(n, n));
    kernel.stein(all, make(m, m, 0.9), make(m, m, 1), make(0, m), make(m, m), make(1, 1));
    kernel.stein(all, make(m, m), make(m, n), make(n, n), make(m, n), make(1, 1));

    const int leads = between(0, m), lags = between(1, m), width = m + leads + lags + n;
    std::vector<int32_t> variables(m), rows, columns;
    std::iota(variables.begin(), variables.end(), 0);
    for (int i = 0; i < m * width; ++i) {
      if (i / width != i % width && between(0, 2)) continue;
      rows.push_back(i / width);
      columns.push_back(i % width);
    }
    const std::vector<double> guesses(2 * leads * lags, 0.1);
    const Pattern pattern = {m, leads, lags, n, variables.data(), variables.data(),
                             int(rows.size()), rows.data(), columns.data(), 2, guesses.data()};
    kernel.solve(all, pattern, make(1, rows.size()), make(m, lags + n), make(1, 1));

    const int dates = between(1, 70);
    const bool shared = trial % 2;
    const Batch values = matrices(shared ? 1 : count, dates, n);
    values.data[0] = 0.5;
    std::vector<double> observed(dates * n, 1);
    for (int gap = between(0, 3); gap > 0; --gap) observed[between(0, dates * n - 1)] = 0;
    const Data data = {values, shared, observed.data(), n, between(0, 5), dates};
    const auto model = [&]() -> Model {
      return {make(1, n + m), make(n + m, m), make(n + m, n + m, 1), make(1, m), make(m, m, 1)};
    };
    const Model filtered = model();
    if (trial % 3) copy_first_series(filtered, count);
    const Batch totals = make(1, 1);
    kernel.filter(all, data, filtered, make(1, 1, 1), make(1, m), make(m, m), totals);
    kernel.score(all, data, model(), model(), make(dates, n));
    for (int i = 0; i < count; ++i) finite += std::isfinite(totals.data[i]);
    memory.clear();
  }
  std::printf("%d\n", finite);
}

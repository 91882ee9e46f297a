// The constants of the JAX forms, for the kernels of both the CPU and the GPU.
#pragma once

// The solver and the Stein equation.
constexpr int kMostDoublings = 36;
constexpr double kRootSplit = 1 + 1e-6;
constexpr double kDiedOut = 1e-3;
constexpr int kTestOfGrowth = 12;
constexpr double kLinearGrowth = 1.9;
constexpr double kDamping = 0.6639157633354735;  // exp(-1e-4 * 2^kTestOfGrowth)
constexpr int kBalancingSweeps = 12;
constexpr double kResidualTolerance = 2.5e-9;  // epsilon to the power 0.55
constexpr double kLargestResponse = 1.5e10;    // and to the power -0.65

// The filter.
constexpr int kWarmUp = 4;
constexpr int kShortestRun = 12;
constexpr double kRoundingAllowed = 5.5e-7;  // epsilon to the power 0.4

// The codes of backend/status.py.
enum Status { kOk = 0, kIndeterminate = 1, kExplosive = 2, kNotConverged = 3, kInvalid = 6 };

// The kernel's entry points: load particles into lanes, compute, and store them.
// The build names each copy by defining KERNEL.
#include "kernel.h"

#include "reduction.h"
#include "quantile.h"
#include "score.h"
#include "solver.h"
#include "threefry.h"

namespace {

// As many particles as there are lanes. Spare lanes repeat the last particle.
class Group {
 public:
  Group(Workspace& work, int64_t first, int64_t end)
      : work_(work), first_(first), count_(end - first < kLanes ? end - first : kLanes) {}

  Matrix load(Batch batch) const {
    const Matrix matrix = work_.empty(batch.rows, batch.cols);
    const ptrdiff_t size = ptrdiff_t{batch.rows} * batch.cols;
    const double* sources[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      sources[lane] = batch.data + (first_ + smaller(lane, count_ - 1)) * size;
    }
    for (ptrdiff_t i = 0; i < size; ++i) {
      Real entry = kZero;
      UNROLLED for (int lane = 0; lane < kLanes; ++lane) entry[lane] = sources[lane][i];
      matrix.data[i] = entry;
    }
    return matrix;
  }

  void store(Batch batch, Matrix matrix) const {
    for (int lane = 0; lane < count_; ++lane) {
      if (!stored_[lane]) continue;
      double* target = batch.data + (first_ + lane) * batch.rows * batch.cols;
      each_entry(matrix, [&](Real& entry, int, int) { *target++ = entry[lane]; });
    }
  }

  void store(Batch batch, Real value) const { store(batch, Matrix{&value, 1, 1, 1, 1}); }
  void store(Batch batch, Mask value) const { store(batch, __builtin_convertvector(value, Real)); }

  void store_only(Mask lanes) { stored_ = lanes; }

  Joint load_joint(const Model& model, const Data& data) const {
    const Matrix lagged = load(model.lagged);
    return {load(model.intercept), lagged.some_cols(0, 0), lagged, load(model.noise), nullptr,
            data.series};
  }

  Sample load_sample(const Data& data) const {
    const Group owners = data.shared ? Group(work_, 0, 1) : *this;
    return {owners.load(data.values).some_rows(0, data.dates), data.observed, data.presample};
  }

 private:
  Workspace& work_;
  int64_t first_;
  int count_;
  Mask stored_ = ~Mask{};
};

thread_local Workspace workspace;

template <class Function>
void each_group(Range range, Function function) {
  Workspace& work = workspace;
  for (int64_t first = range.begin; first < range.end; first += kLanes) {
    const Workspace::Scope scope(work);
    function(work, Group(work, first, range.end));
  }
  work.shrink();
}

void inverse(Range range, Batch matrix, Batch result, Batch log_det) {
  each_group(range, [&](Workspace& work, Group group) {
    const int size = matrix.rows;
    const Matrix system = work.zeros(size, 2 * size);
    assign(system.some_cols(0, size), group.load(matrix));
    add_identity(system.some_cols(size, size));
    group.store(log_det, solve_in_place(system).value());
    group.store(result, system.some_cols(size, size));
  });
}

void whitener(Range range, Batch covs, Batch sizes, Batch result, Batch log_det) {
  each_group(range, [&](Workspace& work, Group group) {
    const Matrix cov = group.load(covs);
    const Matrix out = work.empty(cov.rows, cov.cols);
    group.store(log_det, whiten(work, out, cov, group.load(sizes)));
    group.store(result, out);
  });
}

void gram_schmidt(Range range, Batch given, Batch basis, Batch coordinates, Batch inverse) {
  each_group(range, [&](Workspace& work, Group group) {
    const Matrix rows = group.load(given);
    const Matrix along = work.empty(rows.rows, basis.rows);
    const Matrix inverted = work.empty(basis.rows, basis.rows);
    orthonormalise(rows, along, inverted);
    group.store(basis, rows.some_rows(0, basis.rows));
    group.store(coordinates, along);
    group.store(inverse, inverted);
  });
}

void stein(Range range, Batch left, Batch constant, Batch right, Batch result, Batch converged) {
  each_group(range, [&](Workspace& work, Group group) {
    const Matrix total = group.load(constant);
    const Matrix after = group.load(right);
    const Mask done = sum_series(work, total, group.load(left), after.rows ? &after : nullptr);
    group.store(converged, done);
    group.store(result, total);
  });
}

void solve(Range range, const Pattern& pattern, Batch entries, Batch result, Batch status) {
  each_group(range, [&](Workspace& work, Group group) {
    const Matrix policy = work.zeros(result.rows, result.cols);
    group.store(status, solve_model(work, pattern, group.load(entries), policy));
    group.store(result, policy);
  });
}

void filter(Range range, const Data& data, Model model, Batch wanted, Batch mean, Batch cov,
            Batch total) {
  each_group(range, [&](Workspace& work, Group group) {
    const Joint joint = group.load_joint(model, data);
    const Gaussian state = {group.load(model.mean), group.load(model.cov)};
    const Sample sample = group.load_sample(data);
    group.store(total, filter_sample(work, joint, state, sample, group.load(wanted)(0, 0) != 0));
    group.store(mean, state.mean);
    group.store(cov, state.cov);
  });
}

void score(Range range, const Data& data, Model model, Model gradient, Batch in_values) {
  each_group(range, [&](Workspace& work, Group group) {
    const auto zeros = [&](Batch like) { return work.zeros(like.rows, like.cols); };
    const Joint joint = group.load_joint(model, data);
    const Gaussian start = {group.load(model.mean), group.load(model.cov)};
    const Sample sample = group.load_sample(data);
    // The ordinary filter redoes the particles for which the doubling filter is doubtful.
    for (const bool by_runs : {true, false}) {
      const Score sums = {zeros(model.intercept), zeros(model.lagged), zeros(model.noise),
                          {zeros(model.mean), zeros(model.cov)}, zeros(in_values)};
      const Mask doubtful = add_score(work, joint, start, sample, by_runs, sums);
      group.store(gradient.intercept, sums.intercept);
      group.store(gradient.lagged, sums.lagged);
      group.store(gradient.noise, sums.noise);
      group.store(gradient.mean, sums.start.mean);
      group.store(gradient.cov, sums.start.cov);
      group.store(in_values, sums.values);
      if (!any(doubtful)) break;
      group.store_only(doubtful);
    }
  });
}

}  // namespace

extern const Kernel KERNEL = {inverse, whitener, gram_schmidt, stein,  solve,
                              filter,  score,    threefry,     erf_inv};

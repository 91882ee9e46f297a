// Matrices of lanes, and the memory that they live in.
#pragma once

#include <cstddef>
#include <initializer_list>
#include <new>

#include "lanes.h"

// Under the address sanitizer, a guard follows each matrix of a workspace.
#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#define GUARD_ENTRIES 1
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
#define GUARD_ENTRIES 0
#endif

namespace {

// A view. Copying it, or taking a block or the transpose, copies no entries.
struct Matrix {
  Real* data = nullptr;
  int rows = 0;
  int cols = 0;
  ptrdiff_t down = 0;    // from one row to the next
  ptrdiff_t across = 0;  // from one column to the next

  Real& operator()(int i, int j) const { return data[i * down + j * across]; }
  Matrix t() const { return {data, cols, rows, across, down}; }
  Matrix block(int i, int j, int height, int width) const {
    return {data + i * down + j * across, height, width, down, across};
  }
  Matrix some_rows(int first, int count) const { return block(first, 0, count, cols); }
  Matrix some_cols(int first, int count) const { return block(0, first, rows, count); }
  Matrix row(int i) const { return some_rows(i, 1); }
  Matrix upside_down() const { return {data + (rows - 1) * down, rows, cols, -down, across}; }
  // One row, so many times.
  Matrix repeated(int count) const { return {data, count, cols, 0, across}; }
  // Rows first, first + 2, and so on.
  Matrix every_other_row(int first, int count) const {
    return {data + first * down, count, cols, 2 * down, across};
  }
};

template <class Function>
void each_entry(Matrix matrix, Function function) {
  for (int i = 0; i < matrix.rows; ++i) {
    for (int j = 0; j < matrix.cols; ++j) function(matrix(i, j), i, j);
  }
}

void exchange(Matrix& one, Matrix& other) {
  const Matrix first = one;
  one = other;
  other = first;
}

void fill(Matrix out, Real value) {
  each_entry(out, [&](Real& entry, int, int) { entry = value; });
}

void assign(Matrix out, Matrix from) {
  each_entry(out, [&](Real& entry, int i, int j) { entry = from(i, j); });
}

void assign_where(Mask mask, Matrix out, Matrix from) {
  each_entry(out, [&](Real& entry, int i, int j) { entry = mask ? from(i, j) : entry; });
}

void zero_unless(Mask mask, Matrix out) {
  each_entry(out, [&](Real& entry, int, int) { entry = mask ? entry : kZero; });
}

void add(Matrix out, Matrix from, double factor = 1) {
  each_entry(out, [&](Real& entry, int i, int j) { entry += factor * from(i, j); });
}

void add_symmetric_part(Matrix out, Matrix from) {
  each_entry(out, [&](Real& entry, int i, int j) { entry += (from(i, j) + from(j, i)) / 2; });
}

void scale(Matrix out, double factor) {
  each_entry(out, [&](Real& entry, int, int) { entry *= factor; });
}

void add_identity(Matrix out) {
  for (int i = 0; i < out.rows; ++i) out(i, i) += 1;
}

// The largest absolute entry, or NaN if there is one.
Real largest(Matrix matrix) {
  Real result = kZero;
  Mask unordered = {};
  each_entry(matrix, [&](Real& entry, int, int) {
    result = result > abs(entry) ? result : abs(entry);
    unordered |= entry != entry;
  });
  return unordered ? all_lanes(NAN) : result;
}

Real sum_of_squares(Matrix matrix) {
  Real total = kZero;
  each_entry(matrix, [&](Real& entry, int, int) { total += entry * entry; });
  return total;
}

// Memory that is handed out like a stack, so that temporaries reuse what is in cache.
class Workspace {
 public:
  Workspace() = default;
  Workspace(const Workspace&) = delete;
  ~Workspace() {
    for (Chunk& chunk : chunks_) delete[] chunk.data;
  }

  // Whatever is taken during the life of a Scope is given back at its end.
  class Scope {
   public:
    explicit Scope(Workspace& work) : work_(work), chunk_(work.chunk_), used_(work.used_) {}
    ~Scope() {
      work_.chunk_ = chunk_;
      work_.used_ = used_;
    }

   private:
    Workspace& work_;
    int chunk_;
    size_t used_;
  };

  Matrix empty(int rows, int cols) {
    const size_t size = size_t(rows) * cols + GUARD_ENTRIES;
    while (used_ + size > capacity(chunk_)) {
      if (++chunk_ == kChunks) throw std::bad_alloc();
      used_ = 0;
    }
    Real*& data = chunks_[chunk_].data;
    if (data == nullptr) data = new Real[capacity(chunk_)];
    Real* start = data + used_;
    used_ += size;
    ASAN_UNPOISON_MEMORY_REGION(start, size * sizeof(Real));
    ASAN_POISON_MEMORY_REGION(start + size - 1, sizeof(Real));
    return {start, rows, cols, cols, 1};
  }

  Matrix zeros(int rows, int cols) {
    const Matrix result = empty(rows, cols);
    fill(result, kZero);
    return result;
  }

  Matrix copy(Matrix from) {
    const Matrix result = empty(from.rows, from.cols);
    assign(result, from);
    return result;
  }

  Matrix pick_rows(Matrix from, const int* rows, int count) {
    const Matrix result = empty(count, from.cols);
    each_entry(result, [&](Real& entry, int i, int j) { entry = from(rows[i], j); });
    return result;
  }

  // Other rows in each lane. A negative one stands for zeros.
  Matrix pick_rows(Matrix from, const Mask* rows, int count) {
    const Matrix result = empty(count, from.cols);
    for (int i = 0; i < count; ++i) {
      const Mask present = rows[i] >= 0;
      const Real* sources[kLanes];
      for (int lane = 0; lane < kLanes; ++lane) {
        sources[lane] = from.row(present[lane] ? rows[i][lane] : 0).data;
      }
      each_entry(result.row(i), [&](Real& entry, int, int j) {
        Real picked = kZero;
        UNROLLED for (int lane = 0; lane < kLanes; ++lane) {
          picked[lane] = sources[lane][j * from.across][lane];
        }
        entry = present ? picked : kZero;
      });
    }
    return result;
  }

  // Room for plain values of another type.
  template <class Value>
  Value* array(int count) {
    return reinterpret_cast<Value*>(empty(1, count * sizeof(Value) / sizeof(Real) + 1).data);
  }

  // Between calls, keep only as much as a medium-sized model needs.
  void shrink() {
    for (int chunk = kChunksKept; chunk < kChunks; ++chunk) {
      delete[] chunks_[chunk].data;
      chunks_[chunk].data = nullptr;
    }
  }

 private:
  struct Chunk {
    Real* data = nullptr;
  };
  static constexpr int kChunks = 16;
  static constexpr int kChunksKept = 4;
  static size_t capacity(int chunk) { return size_t{1} << (15 + chunk); }

  Chunk chunks_[kChunks];
  int chunk_ = 0;
  size_t used_ = 0;
};

}  // namespace

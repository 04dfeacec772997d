// Products of matrices so small that BLAS would spend longer on packing them than on the sums.

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <vector>

using Complex = std::complex<double>;
using std::size_t;

// Stored by rows.
template <class T> struct Matrix {
  T *values;
  int stride;
  bool is_transposed = false;

  T *row(int index) const { return values + size_t(index) * stride; }
  T &at(int i, int j) const { return is_transposed ? row(j)[i] : row(i)[j]; }
};

// The doubles in a vector register, and the most complex rows whose sums all fit in registers.
#ifdef __AVX512F__
constexpr int LANES = 8, COMPLEX_ROWS = 4;
#else
constexpr int LANES = 4, COMPLEX_ROWS = 3;
#endif

template <int count> struct Lanes {
  typedef double Vector __attribute__((vector_size(8 * count)));
};

// Factors come from the main memory, in runs too short for the processor to foresee.
template <class T> void prefetch(const T *values, size_t count) {
  constexpr size_t line = 64 / sizeof(T), most = 128 * line;
  for (size_t k = 0; k < std::min(count, most); k += line) __builtin_prefetch(values + k);
}

// sum += sign * left * right, on some rows and on vectors of doubles that stay in registers.
template <class T> struct SmallProduct {
  int depth;
  double sign;
  Matrix<const T> left, right;
  Matrix<T> sum;
  static constexpr int parts = sizeof(T) / sizeof(double);

  template <int tall, int wide, int lanes> void tile(int top, int first) const {
    using Vector = typename Lanes<lanes>::Vector;
    Vector totals[parts][tall][wide] = {};
    const size_t down = left.is_transposed ? 1 : left.stride;
    const size_t along = left.is_transposed ? left.stride : 1;
    for (int k = 0; k < depth; k++) {
      Vector vectors[wide];
      for (int j = 0; j < wide; j++)
        std::memcpy(&vectors[j], reinterpret_cast<const double *>(right.row(k)) + first + j * lanes,
                    sizeof(Vector));
      for (int i = 0; i < tall; i++)
        for (int part = 0; part < parts; part++) {
          const T *entry = left.values + (top + i) * down + k * along;
          const double factor = reinterpret_cast<const double *>(entry)[part];
          for (int j = 0; j < wide; j++) totals[part][i][j] += factor * vectors[j];
        }
    }
    for (int i = 0; i < tall; i++)
      for (int j = 0; j < wide; j++) {
        double *target = reinterpret_cast<double *>(sum.row(top + i)) + first + j * lanes;
        Vector total = totals[0][i][j], before;
        if constexpr (parts == 2) {
          Vector swapped, signs;
          for (int lane = 0; lane < lanes; lane++)
            swapped[lane] = totals[1][i][j][lane ^ 1], signs[lane] = lane % 2 ? 1 : -1;
          total += signs * swapped;
        }
        std::memcpy(&before, target, sizeof before);
        total = before + sign * total;
        std::memcpy(target, &total, sizeof total);
      }
  }

  template <int tall> void strip(int top, int columns) const {
    int first = 0, end = parts * columns;
    for (; first + 2 * LANES <= end; first += 2 * LANES) tile<tall, 2, LANES>(top, first);
    if (first + LANES <= end) tile<tall, 1, LANES>(top, first), first += LANES;
    if (first + 4 <= end) tile<tall, 1, 4>(top, first), first += 4;
    if (first + 2 <= end) tile<tall, 1, 2>(top, first), first += 2;
    for (int i = 0; first < end && i < tall; i++)
      for (int k = 0; k < depth; k++)
        sum.row(top + i)[first] += sign * left.at(top + i, k) * right.row(k)[first];
  }

  void add(int rows, int columns) const {
    int top = 0;
    constexpr int tall = parts == 2 ? COMPLEX_ROWS : 6;
    for (; top + tall <= rows; top += tall) {
      if (!left.is_transposed && top + 2 * tall <= rows)
        for (int i = tall; i < 2 * tall; i++) prefetch(left.row(top + i), depth);
      strip<tall>(top, columns);
    }
    for (; top + 3 <= rows; top += 3) strip<3>(top, columns);
    if (top + 2 == rows) strip<2>(top, columns);
    if (top + 1 == rows) strip<1>(top, columns);
  }
};

// products[i][j] = left[i] . right[j], for a few rows that lie anywhere.
inline void dot_products(size_t count, size_t depth, const double *const *left,
                         const double *const *right, bool upper_only, double *products) {
  constexpr size_t tall = 2, wide = 5;
  for (size_t top = 0; top < count; top += tall)
    for (size_t first = upper_only ? top : 0; first < count; first += wide) {
      const double *rows[tall], *columns[wide];
      for (size_t i = 0; i < tall; i++) rows[i] = left[std::min(top + i, count - 1)];
      for (size_t j = 0; j < wide; j++) columns[j] = right[std::min(first + j, count - 1)];
      double tile[tall][wide] = {};
      for (size_t k = 0; k < depth; k++)
        for (size_t i = 0; i < tall; i++)
          for (size_t j = 0; j < wide; j++) tile[i][j] += rows[i][k] * columns[j][k];
      for (size_t i = 0; i < tall && top + i < count; i++)
        for (size_t j = 0; j < wide && first + j < count; j++)
          products[(top + i) * count + first + j] = tile[i][j];
    }
}

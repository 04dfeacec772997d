// The matrices of all cells, or the sums of products that are laid out like them.

// With `imaginary_rows` they are packed: each has only its upper triangle, and only the cells with
// a row there have an imaginary part.
struct CellArrays {
  double *real, *imaginary;
  const int *imaginary_rows;
};

struct CellValues : CellArrays {
  size_t width, area = 0;
  // Where the entry (i, j) of a cell is stored.
  std::vector<int> slots;

  CellValues(const CellArrays *arrays, int width)
      : CellArrays(arrays ? *arrays : CellArrays{}), width(width), slots(width * width) {
    for (int i = 0; i < width; i++)
      for (int j = 0; j < width; j++)
        slots[i * width + j] = is_packed() && j < i ? slots[j * width + i] : int(area++);
  }

  bool is_packed() const { return imaginary_rows; }
  double *real_of(int cell) const { return real + cell * area; }
  double *imaginary_of(int cell) const {
    const int row = is_packed() ? imaginary_rows[cell] : cell;
    return imaginary && row >= 0 ? imaginary + row * area : nullptr;
  }
  bool has_any(const double *values) const {
    return values && std::any_of(values, values + area, [](double value) { return value != 0; });
  }
};

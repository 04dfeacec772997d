// Multifrontal elimination of a complex symmetric matrix that is given cell by cell.
// A front whose cells are all real stays real, at a quarter of the work.

// For each inner band: the LU factors of its diagonal block, and to the right of them, its values
// for unit values at the rows beyond it.
struct Factor {
  bool is_real = false;
  std::vector<double> values;
  // In place of the values. Large fronts take most of the memory in 3-D.
  std::vector<float> rounded;
  std::vector<int> pivots;

  // They hold until the next call.
  template <class T> const T *rows_of(const Band &band) const {
    if (rounded.empty()) return reinterpret_cast<const T *>(values.data()) + band.offset;
    thread_local std::vector<double> widened;
    constexpr size_t parts = sizeof(T) / sizeof(double);
    const float *first = rounded.data() + parts * band.offset;
    widened.assign(first, first + parts * band.height * band.width);
    return reinterpret_cast<const T *>(widened.data());
  }
};

// Larger responses would amplify the rounding to single precision.
constexpr double LARGEST_ROUNDED = 16;

struct Factors {
  const Tree &tree;
  std::vector<Factor> of_front;
  // The largest response, and the front that has it.
  double growth = 0;
  const Front *weakest = nullptr;
};

struct Elimination {
  Factors &factors;
  CellValues matrices;
  double largest_growth;
  const Tree &tree = factors.tree;
  // The edge bands of a front are its Schur complement. They wait for its parent on one of two
  // stacks, taken in turn from level to level, since fresh memory costs as much as the algebra.
  // For a large front it does not, so that one's memory is returned.
  Array<double> stacks[2] = {zeros<double>(tree.stack_size[0]), zeros<double>(tree.stack_size[1])};
  std::vector<Array<double>> apart = std::vector<Array<double>>(tree.fronts.size());
  std::vector<double> scratch = {};

  double *complement(int index) {
    const Front &front = tree.fronts[index];
    return front.is_large() ? apart[index].get() : &stacks[front.depth % 2][front.stack_offset];
  }

  // For each row of a front, where its column 0 would be.
  template <class T> using Rows = std::vector<T *>;

  template <class T> static void list_rows(const Bands &bands, double *values, Rows<T> &rows) {
    for (const Band &band : bands)
      for (size_t row = 0; row < size_t(band.height); row++)
        rows.push_back(reinterpret_cast<T *>(values) + band.offset + row * band.width - band.first);
  }

  bool has_real_cells(const Front &leaf) const {
    for (int place = leaf.first_cell; place < leaf.end_cell; place++)
      if (matrices.has_any(matrices.imaginary_of(tree.cells[place]))) return false;
    return true;
  }

  template <class T> void add_cells(const Front &leaf, const Rows<T> &target) const {
    const int width = tree.width, *rows = leaf.cell_rows.data();
    for (int place = leaf.first_cell; place < leaf.end_cell; place++, rows += width) {
      const double *real = matrices.real_of(tree.cells[place]);
      const double *imaginary = matrices.imaginary_of(tree.cells[place]);
      for (int i = 0; i < width; i++)
        for (int j = i; rows[i] >= 0 && j < width; j++) {
          if (rows[j] < 0) continue;
          const int slot = matrices.slots[i * width + j];
          T &entry = target[std::min(rows[i], rows[j])][std::max(rows[i], rows[j])];
          if constexpr (std::is_same_v<T, double>) entry += real[slot];
          else entry += Complex(real[slot], imaginary ? imaginary[slot] : 0);
        }
    }
  }

  // Adds the upper triangle of a front's complement to the rows `places` of the target.
  template <class Of, class T> void pass_on(int index, const int *places, const Rows<T> &target) {
    const Front &front = tree.fronts[index];
    Rows<Of> rows;
    list_rows(front.edge_bands, complement(index), rows);
    for (int i = 0, size = front.edge(); i < size; i++) {
      const Of *__restrict from = rows[i] + front.inner;
      T *__restrict to = target[places[i]];
      for (int j = i; j < size; j++) to[places[j]] += from[j];
    }
  }

  template <class T> void take_from(int index, const int *places, const Rows<T> &target) {
    if (factors.of_front[index].is_real) pass_on<double>(index, places, target);
    else pass_on<T>(index, places, target);
    apart[index].reset();
  }

  // False if it is too large. Counting is faster than seeking the largest, and records are rare.
  bool note_growth(const Front &front, const double *responses, size_t count) {
    size_t records = 0;
    const double so_far = factors.growth;
    for (size_t k = 0; k < count; k++) records += !(std::abs(responses[k]) <= so_far);
    for (size_t k = 0; records && k < count; k++) {
      if (!(std::abs(responses[k]) < largest_growth)) return false;
      factors.growth = std::max(factors.growth, std::abs(responses[k])), factors.weakest = &front;
    }
    return true;
  }

  template <class T>
  bool eliminate_band(const Front &front, const Band &band, const Rows<T> &rows, int *pivots) {
    const Matrix<T> diagonal{rows[band.first] + band.first, band.width};
    const Matrix<T> responses{diagonal.values + band.height, band.width};
    mirror_upper_triangle(band.height, diagonal);
    scratch.assign(reinterpret_cast<double *>(diagonal.values),
                   reinterpret_cast<double *>(diagonal.row(band.height)));
    const T *before = reinterpret_cast<T *>(scratch.data());
    if (!decompose(band.height, diagonal, pivots)) return false;
    solve<T>(band.height, {diagonal.values, band.width}, pivots, band.beyond(), responses, -1);
    for (int row = 0; row < band.height; row++) {
      const double *parts = reinterpret_cast<double *>(responses.row(row));
      if (!note_growth(front, parts, band.beyond() * sizeof(T) / sizeof(double))) return false;
      if (!std::isfinite(std::real(diagonal.row(row)[row]))) return false;
    }
    for (const Bands *bands : {&front.inner_bands, &front.edge_bands})
      for (const Band &later : *bands)
        if (const int column = later.first - band.first; column > 0)
          add_product<T>(later.height, later.width, band.height,
                         {before + column, band.width, true},
                         {diagonal.values + column, band.width},
                         {rows[later.first] + later.first, later.width});
    return true;
  }

  // The pivots have the matrix's unit, and have to lie within the range of single precision.
  template <class T> static bool bears_rounding(const Front &front, const Rows<T> &rows) {
    for (const Band &band : front.inner_bands)
      for (int row = band.first; row < band.end(); row++) {
        const double pivot = std::abs(rows[row][row]);
        auto is_small = [](T one) { return std::norm(one) < LARGEST_ROUNDED * LARGEST_ROUNDED; };
        if (pivot < 1e-25 || pivot > 1e25) return false;
        if (!std::all_of(rows[row] + band.end(), rows[row] + front.nodes.size(), is_small))
          return false;
      }
    return true;
  }

  template <class T> bool eliminate(int index) {
    const Front &front = tree.fronts[index];
    Factor &factor = factors.of_front[index];
    constexpr size_t parts = sizeof(T) / sizeof(double);
    factor.values.assign(parts * front.inner_bands.entries, 0.0);
    factor.pivots.resize(front.inner);
    if (front.is_large()) apart[index] = zeros<double>(parts * front.edge_bands.entries);
    else std::fill_n(complement(index), parts * front.edge_bands.entries, 0.0);
    Rows<T> rows;
    rows.reserve(front.nodes.size());
    list_rows(front.inner_bands, factor.values.data(), rows);
    list_rows(front.edge_bands, complement(index), rows);
    if (front.children.empty()) add_cells(front, rows);
    for (int child : front.children) take_from(child, tree.fronts[child].rows_above.data(), rows);
    for (const Band &band : front.inner_bands)
      if (!eliminate_band(front, band, rows, &factor.pivots[band.first])) return false;
    if (front.is_large() && bears_rounding(front, rows)) {
      factor.rounded.assign(factor.values.begin(), factor.values.end());
      factor.values = std::vector<double>();
    }
    return true;
  }

  Complex *hand_over(int root, Complex *zeroed) {
    const int size = tree.fronts[root].edge();
    const Matrix<Complex> block{zeroed, size};
    std::vector<int> places;
    Rows<Complex> rows;
    for (int row = 0; row < size; row++) places.push_back(row), rows.push_back(block.row(row));
    take_from(root, places.data(), rows);
    mirror_upper_triangle(size, block);
    return block.row(size);
  }

  Status run(Complex *root_complements) {
    factors.growth = 0, factors.weakest = tree.fronts.empty() ? nullptr : &tree.fronts.back();
    for (size_t index = 0; index < tree.fronts.size(); index++)
      if (tree.fronts[index].is_large()) factors.of_front[index] = {};
    for (int index = 0; index < int(tree.fronts.size()); index++) {
      const Front &front = tree.fronts[index];
      bool &is_real = factors.of_front[index].is_real;
      is_real = !front.children.empty() || has_real_cells(front);
      for (int child : front.children) is_real &= factors.of_front[child].is_real;
      if (!(is_real ? eliminate<double>(index) : eliminate<Complex>(index))) return UNSTABLE;
      if (front.parent < 0) root_complements = hand_over(index, root_complements);
    }
    return DONE;
  }
};

extern "C" {
int new_factors(const Tree *tree, Factors **result) {
  return guarded([&] {
    *result = new Factors{*tree, std::vector<Factor>(tree->fronts.size())};
    return DONE;
  });
}

void free_factors(Factors *factors) { delete factors; }

int factorise(Factors *factors, const CellArrays *matrices, double largest_growth,
              Complex *root_complements) {
  return guarded([&] {
    Elimination elimination{*factors, {matrices, factors->tree.width}, largest_growth};
    return elimination.run(root_complements);
  });
}

int are_rounded(const Factors *factors) {
  auto is_rounded = [](const Factor &one) { return !one.rounded.empty(); };
  return std::any_of(factors->of_front.begin(), factors->of_front.end(), is_rounded);
}

// Up to `most` nodes, spread evenly over the weakest front. The rest is left as it is.
int weakest_nodes(const Factors *factors, int most, int *nodes) {
  const size_t size = factors->weakest ? factors->weakest->nodes.size() : 0;
  const size_t count = std::min(size, size_t(most));
  for (size_t k = 0; k < count; k++) nodes[k] = factors->weakest->nodes[k * size / count];
  return DONE;
}
}

// Solves with the factors. Waves are rows of nodes and columns of sources.
// The sweep up visits only the fronts above a load, and keeps only their inner values. A sweep
// down goes depth first, so a whole wave is never stored unless it is asked for.

// For each loaded front, its inner values while its edge is held at zero.
struct Reduced {
  int columns;
  std::vector<Array<Complex>> of_front;
};

// Lists, for each front, the given nodes that are at home in it.
struct Chosen {
  std::vector<int> first, next;
  std::vector<char> is_on_the_way;

  Chosen(const Tree &tree, int count, const int *nodes)
      : first(tree.fronts.size(), -1), next(count), is_on_the_way(tree.fronts.size()) {
    for (int k = 0; k < count; k++) {
      const int front = tree.front_of[nodes[k]];
      if (front >= 0) next[k] = first[front], first[front] = k;
      add_way_to(tree, front);
    }
  }

  void add_way_to(const Tree &tree, int front) {
    for (; front >= 0 && !is_on_the_way[front]; front = tree.fronts[front].parent)
      is_on_the_way[front] = true;
  }
};

// Real factors act on real and imaginary parts alike, as further columns.
template <class Act> void in_own_type(const Factor &factor, Complex *rows, int columns, Act act) {
  if (factor.is_real) act(reinterpret_cast<double *>(rows), 2 * columns);
  else act(rows, columns);
}

inline void add_row(const Complex *row, size_t columns, Complex *sum) {
  for (size_t k = 0; k < columns; k++) sum[k] += row[k];
}

// One block of waves on its way down, with the values of one front at each depth.
struct Descent {
  const Factors &factors;
  const Reduced &reduced;
  std::vector<std::vector<Complex>> path;

  const Complex *enter(int index, size_t depth, const Complex *above) {
    const Front &front = factors.tree.fronts[index];
    const Factor &factor = factors.of_front[index];
    const size_t columns = reduced.columns, inner = front.inner;
    prefetch(factor.values.data(), factor.values.size());
    if (path.size() <= depth) path.emplace_back();
    if (path[depth].size() < front.nodes.size() * columns)
      path[depth].resize(front.nodes.size() * columns);
    Complex *rows = path[depth].data();
    if (reduced.of_front[index]) std::copy_n(reduced.of_front[index].get(), inner * columns, rows);
    else std::fill_n(rows, inner * columns, 0.0);
    for (int k = 0; k < front.edge(); k++)
      std::copy_n(above + front.rows_above[k] * columns, columns, rows + (inner + k) * columns);
    in_own_type(factor, rows, reduced.columns, [&](auto *values, int width) {
      using T = std::remove_pointer_t<decltype(values)>;
      const Matrix<T> all{values, width};
      for (auto band = front.inner_bands.rbegin(); band != front.inner_bands.rend(); band++)
        add_product<T>(band->height, width, band->beyond(),
                       {factor.rows_of<T>(*band) + band->height, band->width},
                       {all.row(band->end()), width}, {all.row(band->first), width});
    });
    return rows;
  }

  void read(int index, size_t depth, const Complex *above, const int *nodes, const Chosen &wanted,
            Complex *out) {
    if (!wanted.is_on_the_way[index]) return;
    const Complex *rows = enter(index, depth, above);
    const size_t columns = reduced.columns;
    for (int k = wanted.first[index]; k >= 0; k = wanted.next[k])
      std::copy_n(rows + factors.tree.row_of[nodes[k]] * columns, columns, out + k * columns);
    for (int child : factors.tree.fronts[index].children)
      read(child, depth + 1, rows, nodes, wanted, out);
  }
};

// The loads that a change of the cells' matrices takes from a block of waves.
struct Scattering {
  Descent waves;
  CellValues change;
  bool is_transposed;
  const Tree &tree = waves.factors.tree;
  const size_t width = tree.width, area = width * width, columns = waves.reduced.columns;
  std::vector<double> real_matrix = std::vector<double>(area);
  std::vector<Complex> matrix = std::vector<Complex>(area), gathered = {}, image = {};

  void mark(Chosen &loaded) const {
    for (size_t index = 0; index < tree.fronts.size(); index++) {
      const Front &front = tree.fronts[index];
      for (int place = front.first_cell; front.children.empty() && place < front.end_cell; place++)
        if (const int cell = tree.cells[place];
            change.has_any(change.real_of(cell)) || change.has_any(change.imaginary_of(cell)))
          loaded.add_way_to(tree, int(index));
    }
  }

  template <class T> void multiply(const T *values) {
    const int size = int(width), count = int(columns * sizeof(Complex) / sizeof(T));
    image.assign(width * columns, 0.0);
    add_product<T>(size, count, size, {values, size, is_transposed},
                   {reinterpret_cast<const T *>(gathered.data()), count},
                   {reinterpret_cast<T *>(image.data()), count}, -1);
  }

  void load(const Front &leaf, const Complex *wave, Complex *loads) {
    gathered.resize(width * columns);
    const int *rows = leaf.cell_rows.data();
    for (int place = leaf.first_cell; place < leaf.end_cell; place++, rows += width) {
      const double *real = change.real_of(tree.cells[place]);
      const double *imaginary = change.imaginary_of(tree.cells[place]);
      const int *slots = change.slots.data();
      for (size_t k = 0; k < width; k++)
        if (rows[k] < 0) std::fill_n(&gathered[k * columns], columns, 0.0);
        else std::copy_n(wave + rows[k] * columns, columns, &gathered[k * columns]);
      if (change.has_any(imaginary)) {
        for (size_t k = 0; k < area; k++) matrix[k] = {real[slots[k]], imaginary[slots[k]]};
        multiply(matrix.data());
      } else {
        for (size_t k = 0; k < area; k++) real_matrix[k] = real[slots[k]];
        multiply(real_matrix.data());
      }
      for (size_t k = 0; k < width; k++)
        if (rows[k] >= 0) add_row(&image[k * columns], columns, loads + rows[k] * columns);
    }
  }
};

struct Ascent {
  const Factors &factors;
  const int *nodes;
  const Complex *loads;
  Chosen loaded;
  Reduced &reduced;
  Scattering *scattering;

  void pass_up(int index, size_t depth, const Complex *wave, Complex *above) {
    if (!loaded.is_on_the_way[index]) return;
    const Front &front = factors.tree.fronts[index];
    const Factor &factor = factors.of_front[index];
    const size_t columns = reduced.columns, inner = front.inner;
    Array<Complex> rows = zeros<Complex>(front.nodes.size() * columns);
    for (int k = loaded.first[index]; k >= 0; k = loaded.next[k])
      add_row(loads + k * columns, columns, &rows[factors.tree.row_of[nodes[k]] * columns]);
    if (scattering) wave = scattering->waves.enter(index, depth, wave);
    if (scattering && front.children.empty()) scattering->load(front, wave, rows.get());
    for (int child : front.children) pass_up(child, depth + 1, wave, rows.get());
    in_own_type(factor, rows.get(), reduced.columns, [&](auto *values, int width) {
      using T = std::remove_pointer_t<decltype(values)>;
      const Matrix<T> all{values, width};
      for (const Band &band : front.inner_bands) {
        const T *own = factor.rows_of<T>(band);
        add_product<T>(band.beyond(), width, band.height, {own + band.height, band.width, true},
                       {all.row(band.first), width}, {all.row(band.end()), width});
        solve<T>(band.height, {own, band.width}, &factor.pivots[band.first], width,
                 {all.row(band.first), width}, 1);
      }
    });
    for (int k = 0; k < front.edge(); k++)
      add_row(&rows[(inner + k) * columns], columns, above + front.rows_above[k] * columns);
    reduced.of_front[index] = zeros<Complex>(inner * columns);
    std::copy_n(rows.get(), inner * columns, reduced.of_front[index].get());
  }
};

// Adds, for each cell, the conjugate of the sum over the columns of left[i] * right[j] at its nodes
// i and j. Where the matrix is real and stays so, nothing asks for the imaginary part.
struct Pairing {
  Descent left, right;
  CellValues sums;
  bool real_stays_real;
  const Tree &tree = left.factors.tree;
  const size_t width = tree.width, depth = 2 * left.reduced.columns;
  // Waves that are paired with themselves descend once, and have symmetric products.
  const bool is_square = &left.reduced == &right.reduced;
  const std::vector<double> nothing = std::vector<double>(depth);
  std::vector<double> turned = {}, products = std::vector<double>(width * width);
  std::vector<const double *> lefts = std::vector<const double *>(width), rights = lefts;

  void descend(int index, size_t level, const Complex *above_left, const Complex *above_right) {
    const Front &front = tree.fronts[index];
    const Complex *ours = left.enter(index, level, above_left);
    const Complex *theirs = is_square ? ours : right.enter(index, level, above_right);
    for (int child : front.children) descend(child, level + 1, ours, theirs);
    if (!front.children.empty()) return;
    add_leaf(front, ours, theirs, 1, &CellValues::real_of);
    if (!(real_stays_real && left.factors.of_front[index].is_real))
      add_leaf(front, ours, theirs, Complex(0, 1), &CellValues::imaginary_of);
  }

  // The real part of `unit` times a sum of products is a real product with conj(unit * right).
  void add_leaf(const Front &leaf, const Complex *ours, const Complex *theirs, Complex unit,
                double *(CellValues::*part)(int) const) {
    const size_t count = leaf.nodes.size() * depth;
    const double *parts = reinterpret_cast<const double *>(theirs);
    turned.resize(std::max(turned.size(), count));
    for (size_t k = 0; k < count; k += 2) {
      turned[k] = unit.real() * parts[k] - unit.imag() * parts[k + 1];
      turned[k + 1] = -unit.real() * parts[k + 1] - unit.imag() * parts[k];
    }
    const int *rows = leaf.cell_rows.data();
    for (int place = leaf.first_cell; place < leaf.end_cell; place++, rows += width) {
      double *sum = (sums.*part)(tree.cells[place]);
      if (!sum) continue;
      for (size_t k = 0; k < width; k++) {
        const double *own = reinterpret_cast<const double *>(ours);
        lefts[k] = rows[k] < 0 ? nothing.data() : own + rows[k] * depth;
        rights[k] = rows[k] < 0 ? nothing.data() : turned.data() + rows[k] * depth;
      }
      dot_products(width, depth, lefts.data(), rights.data(), is_square, products.data());
      for (size_t i = 0; i < width; i++)
        for (size_t j = 0; j < width; j++)
          sum[sums.slots[i * width + j]] +=
              products[is_square && j < i ? j * width + i : i * width + j];
    }
  }
};

extern "C" {
int reduce(const Factors *factors, int count, const int *nodes, int columns, const Complex *loads,
           Complex *on_edges, const Reduced *waves, const Complex *wave_edges,
           const CellArrays *change, int is_transposed, Reduced **result) {
  return guarded([&] {
    const Tree &tree = factors->tree;
    std::unique_ptr<Reduced> reduced(
        new Reduced{columns, std::vector<Array<Complex>>(tree.fronts.size())});
    Scattering scattering{
        {*factors, waves ? *waves : *reduced}, {change, tree.width}, bool(is_transposed)};
    Ascent ascent{*factors, nodes, loads, Chosen(tree, count, nodes), *reduced,
                  waves ? &scattering : nullptr};
    if (waves) scattering.mark(ascent.loaded);
    for (int root : tree.roots) ascent.pass_up(root, 0, wave_edges, on_edges);
    *result = reduced.release();
    return DONE;
  });
}

void free_reduced(Reduced *reduced) { delete reduced; }

int read_solutions(const Factors *factors, const Reduced *reduced, const Complex *on_edges, int count,
               const int *nodes, Complex *out) {
  return guarded([&] {
    const Chosen wanted(factors->tree, count, nodes);
    Descent descent{*factors, *reduced};
    for (int root : factors->tree.roots) descent.read(root, 0, on_edges, nodes, wanted, out);
    return DONE;
  });
}

int add_cell_products(const Factors *factors, const Reduced *left, const Complex *left_edges,
                      const Reduced *right, const Complex *right_edges, const CellArrays *sums,
                      int real_stays_real) {
  return guarded([&] {
    Pairing pairing{
        {*factors, *left}, {*factors, *right}, {sums, factors->tree.width}, bool(real_stays_real)};
    for (int root : factors->tree.roots) pairing.descend(root, 0, left_edges, right_edges);
    return DONE;
  });
}
}

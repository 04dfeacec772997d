// Nested dissection of one rank's cells. A front is a patch of cells: it eliminates the nodes
// that lie inside it and in neither of its halves, and passes its edge on to its parent.

struct Front {
  int first_cell, end_cell, depth, parent = -1, inner = 0;
  std::vector<int> children;
  // Inner ones first, and all in the order of their elimination.
  std::vector<int> nodes;
  // The rows of the edge in the parent or, for a root, among the edges of all roots.
  std::vector<int> rows_above;
  // In a leaf, the rows of each cell's nodes.
  std::vector<int> cell_rows;
  Bands inner_bands, edge_bands;
  size_t stack_offset = 0;

  int edge() const { return int(nodes.size()) - inner; }
  bool is_large() const { return nodes.size() >= 2048; }
};

struct Tree {
  int width;
  std::vector<int> cells, roots, root_edges;
  // Children come before their parents.
  std::vector<Front> fronts;
  // Where each node takes its load and gives its value. A node in no cell has front -1.
  std::vector<int> front_of, row_of;
  size_t stack_size[2] = {};
};

struct Dissection {
  const int *cell_nodes;  // -1 for a node that is held at zero
  const double *corners;
  const bool *is_shared;
  int node_count, dimension, leaf_cells, largest_patch;
  double balance;
  Tree &tree;
  std::vector<int> mark = std::vector<int>(node_count, -1), first, last, order;
  int stamp = 0, eliminated = 0;

  template <class Visit> void each_node(int begin, int end, Visit visit) {
    for (int place = begin; place < end; place++)
      for (int k = 0; k < tree.width; k++)
        if (int node = cell_nodes[size_t(tree.cells[place]) * tree.width + k]; node >= 0)
          visit(node, place);
  }

  // Cells with the same corner stay together, so a structured mesh is cut along its lines.
  int cut_along(int axis, int begin, int end) {
    auto key = [&](int cell) { return corners[size_t(cell) * dimension + axis]; };
    auto less = [&](int a, int b) { return key(a) < key(b); };
    int *low = &tree.cells[begin], *high = low + (end - begin);
    int *target = low + int(balance * (end - begin));
    std::nth_element(low, target, high, less);
    auto [least, greatest] = std::minmax_element(low, high, less);
    double level = key(*target), rounding = 1e-9 * (key(*greatest) - key(*least));
    int *below = std::partition(low, high, [&](int cell) { return key(cell) < level - rounding; });
    int *above = std::partition(below, high, [&](int cell) { return key(cell) <= level + rounding; });
    bool takes_below = below > low && (above == high || target - below <= above - target);
    return begin + int((takes_below ? below : above) - low);
  }

  // Where the fewest nodes part the cells most evenly, or `end` if nothing parts them.
  int best_cut(int begin, int end) {
    int best = -1;
    double least = 0;
    for (int axis = 0; axis < dimension; axis++) {
      int middle = cut_along(axis, begin, end), left = stamp++, shared = 0;
      if (middle == end) continue;
      each_node(begin, middle, [&](int node, int) { mark[node] = left; });
      each_node(middle, end, [&](int node, int) {
        if (mark[node] == left) shared++, mark[node] = -1;
      });
      double cost = (shared + 1.0) / (middle - begin) / (end - middle);
      if (best < 0 || cost < least) best = axis, least = cost;
    }
    return best < 0 ? end : cut_along(best, begin, end);
  }

  // The front of these cells, or -1 if they are too many for one.
  int split(int begin, int end, int depth) {
    Front front{begin, end, depth};
    if (int middle = end - begin > leaf_cells ? best_cut(begin, end) : end; middle < end)
      front.children = {split(begin, middle, depth + 1), split(middle, end, depth + 1)};
    if (end - begin > largest_patch && !front.children.empty()) return -1;
    for (int child : front.children) tree.fronts[child].parent = int(tree.fronts.size());
    tree.fronts.push_back(std::move(front));
    return int(tree.fronts.size()) - 1;
  }

  void collect_nodes(Front &front) {
    int own = stamp++;
    auto add = [&](int node, int) {
      if (mark[node] != own) front.nodes.push_back(node);
      mark[node] = own;
    };
    if (front.children.empty()) each_node(front.first_cell, front.end_cell, add);
    for (int index : front.children) {
      const Front &child = tree.fronts[index];
      for (size_t row = child.inner; row < child.nodes.size(); row++) add(child.nodes[row], 0);
    }
    auto edge = std::partition(front.nodes.begin(), front.nodes.end(), [&](int node) {
      return !is_shared[node] && first[node] >= front.first_cell && last[node] < front.end_cell;
    });
    front.inner = int(edge - front.nodes.begin());
    for (int row = 0; row < front.inner; row++) order[front.nodes[row]] = eliminated++;
  }

  void link_rows(int index) {
    Front &front = tree.fronts[index];
    int size = int(front.nodes.size());
    front.inner_bands = {0, front.inner, size}, front.edge_bands = {front.inner, size, size};
    for (int row = 0; row < size; row++) mark[front.nodes[row]] = row;
    for (int one : front.children) {
      Front &child = tree.fronts[one];
      for (size_t row = child.inner; row < child.nodes.size(); row++)
        child.rows_above.push_back(mark[child.nodes[row]]);
    }
    for (int place = front.first_cell; front.children.empty() && place < front.end_cell; place++)
      for (int k = 0; k < tree.width; k++) {
        int node = cell_nodes[size_t(tree.cells[place]) * tree.width + k];
        front.cell_rows.push_back(node < 0 ? -1 : mark[node]);
      }
    for (int row = 0; row < (front.parent < 0 ? size : front.inner); row++)
      tree.front_of[front.nodes[row]] = index, tree.row_of[front.nodes[row]] = row;
    if (front.parent >= 0) return;
    tree.roots.push_back(index);
    for (int row = front.inner; row < size; row++) {
      front.rows_above.push_back(int(tree.root_edges.size()));
      tree.root_edges.push_back(front.nodes[row]);
    }
  }

  void plan_stacks() {
    size_t tops[2] = {};
    for (Front &front : tree.fronts) {
      const int own = front.depth % 2;
      front.stack_offset = tops[own];
      const size_t end = tops[own] + (front.is_large() ? 0 : 2 * front.edge_bands.entries);
      tree.stack_size[own] = std::max(tree.stack_size[own], end);
      if (front.parent >= 0) tops[own] = end;
      if (!front.children.empty()) tops[1 - own] = tree.fronts[front.children[0]].stack_offset;
    }
  }

  void build(int cell_count) {
    for (int cell = 0; cell < cell_count; cell++) tree.cells.push_back(cell);
    if (cell_count) split(0, cell_count, 0);
    first.assign(node_count, cell_count), last.assign(node_count, -1);
    each_node(0, cell_count, [&](int node, int place) {
      first[node] = std::min(first[node], place), last[node] = place;
    });
    for (int node = 0; node < node_count; node++) order.push_back(node_count + node);
    for (Front &front : tree.fronts) collect_nodes(front);
    // In one order throughout, a child's upper triangle falls into its parent's.
    for (Front &front : tree.fronts)
      std::sort(front.nodes.begin(), front.nodes.end(),
                [&](int a, int b) { return order[a] < order[b]; });
    tree.front_of.assign(node_count, -1), tree.row_of.assign(node_count, -1);
    for (size_t index = 0; index < tree.fronts.size(); index++) link_rows(int(index));
    plan_stacks();
  }
};

extern "C" {
int new_tree(int cell_count, int width, const int *cell_nodes, int dimension,
             const double *corners, int node_count, const bool *is_shared, int leaf_cells,
             int largest_patch, double balance, Tree **result) {
  return guarded([&] {
    auto tree = std::make_unique<Tree>();
    tree->width = width;
    Dissection{cell_nodes, corners, is_shared, node_count, dimension, leaf_cells, largest_patch,
               balance, *tree}.build(cell_count);
    *result = tree.release();
    return DONE;
  });
}

void free_tree(Tree *tree) { delete tree; }

int count_roots(const Tree *tree) { return int(tree->roots.size()); }

int edge_sizes(const Tree *tree, int *sizes) {
  for (int root : tree->roots) *sizes++ = tree->fronts[root].edge();
  return DONE;
}

int edge_nodes(const Tree *tree, int *nodes) {
  std::copy(tree->root_edges.begin(), tree->root_edges.end(), nodes);
  return DONE;
}
}

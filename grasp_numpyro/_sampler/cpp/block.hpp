// Updates of the scales of a block of columns, with all the block's coefficients integrated out.
//
// Half the columns are integrated out while the other half is updated, and then the halves trade places.
// Going down like that to single groups and single columns costs about two Cholesky factorisations in all.
#pragma once

#include "collapsed.hpp"
#include "schedule.hpp"

namespace grasp {

// What a block is made of: the whole of a small group, or one column.
struct Piece {
  Column first;
  int size;
  bool whole;

  Column column(int i) const {
    if (!whole) return first;
    Hierarchy& h = *first.hierarchy;
    return {h.first + h.parts_of(h.owner[first.part()])[i], &h};
  }
};

class Block {
 public:
  Block(std::vector<Piece> pieces, Regression& regression, const Schedule& schedule)
      : regression_(regression), schedule_(schedule), pieces_(std::move(pieces)), starts_{0} {
    for (const Piece& piece : pieces_) {
      for (int i = 0; i < piece.size; ++i) columns_.push_back(piece.column(i));
      starts_.push_back(int(columns_.size()));
    }
    size_ = starts_.back();
    sd_.resize(size_), variances_.resize(size_), held_.resize(size_), effects_.resize(size_);
    // The Gram matrix, its working copy, and a copy for each depth of the recursion.
    room_ = scratch<double>(2 * Table::room(size_) + room_below(0, int(pieces_.size())));
    Table gram(room_.get(), size_);
    gram.fresh_row(0)[0] = regression.square();
    for (int i = 0; i < size_; ++i) {
      double* row = gram.fresh_row(i + 1);
      row[0] = 0;
      for (int c = 0; c <= i; ++c) row[c + 1] = regression.gram(columns_[i].index, columns_[c].index);
    }
  }

  // Move the scales. The coefficients must be drawn again before anything uses them.
  void move(Random& random) {
    if (pieces_.empty()) return;
    Table table = start(kLoudestIntegrated);
    visit_pieces(random, table, 0, int(pieces_.size()), table.values + Table::room(size_));
  }

  void draw(Random& random) {
    Table table = start(kLoudestIntegrated);
    table.eliminate(size_, variances_.data());
    substitute(random, table, 1);
  }

  // For a block of all columns: draw σ, if it has degrees of freedom, and then every coefficient. Gives the
  // factor by which σ grows, or NaN, with nothing drawn, if the elimination lost more than eight digits.
  double solve(Random& random, double dof) {
    constexpr double kLeastPivot = 1e-8;
    regression_.clear();
    Table table = start(kInfinity);
    table.eliminate(size_, variances_.data());
    double misfit = table.row(0)[0];
    bool accurate = misfit > kLeastPivot * regression_.square();
    for (int i = 0; i < size_; ++i) {
      double before = 1 + variances_[i] * regression_.own_precision(columns_[i].index);
      accurate &= 1 + variances_[i] * table.row(i + 1)[i + 1] > kLeastPivot * before;
    }
    if (!accurate) return kNaN;
    double growth = dof > 0 ? std::sqrt(misfit / 2) * std::exp(-random.log_gamma(all(dof / 2))[0] / 2) : 1;
    substitute(random, table, growth);
    return growth;
  }

 private:
  // Where the pieces from `first` to `end` are cut in two.
  int halfway(int first, int end) const {
    int cut = first + 1;
    while (cut + 1 < end && starts_[cut] + starts_[cut + 1] < starts_[first] + starts_[end]) ++cut;
    return cut;
  }

  size_t room_below(int first, int end) const {
    int size = starts_[end] - starts_[first];
    if (end - first > 1) {
      int cut = halfway(first, end);
      return Table::room(size) + std::max(room_below(first, cut), room_below(cut, end));
    }
    size_t room = 0;
    for (; size > 1; size = (size + 1) / 2) room += Table::room(size);
    return room;
  }

  void find_variances(int first, int end) {
    for (int i = first; i < end; i += kLanes) {
      Lanes sd = exp(gather(i, end, [&](int k) { return columns_[k].loudness(regression_); }) / 2);
      Lanes held = load(held_.data(), i, end);
      store(sd_.data(), i, end, sd), store(variances_.data(), i, end, where(held != held, sd * sd));
    }
  }

  // The table of the target less every effect that is held: those outside the block, and those this loud.
  Table start(double loudest) {
    Table table = Table(room_.get(), size_).copy(room_.get() + Table::room(size_));
    for (int i = 0; i < size_; ++i) {
      int j = columns_[i].index;
      bool integrated = columns_[i].loudness(regression_) < loudest;
      held_[i] = integrated ? kNaN : regression_.effect(j);
      if (integrated) regression_.set(j, 0, 0);
    }
    for (int i = 0; i < size_; ++i) table.row(i + 1)[0] = regression_.gradient(columns_[i].index);
    find_variances(0, size_);
    return table;
  }

  // Draw the coefficients from an eliminated table, in units of a σ that has grown by this factor.
  void substitute(Random& random, const Table& table, double growth) {
    Lanes noise{};
    for (int i = 0; i < size_; ++i) {
      if (i % kLanes == 0) noise = random.normal();
      const double* row = table.row(i + 1);
      int j = columns_[i].index;
      if (!std::isnan(held_[i])) {
        effects_[i] = 0, regression_.z[j] = held_[i] / sd_[i];
        continue;
      }
      double shrink = 1 / (1 + variances_[i] * row[i + 1]),
             slope = row[0] / growth - dot(row + 1, effects_.data(), i);
      double z = sd_[i] * shrink * slope + std::sqrt(shrink) * noise[i % kLanes];
      regression_.set(j, effects_[i] = sd_[i] * z, z);
    }
  }

  // Visit a table's columns from `cut` on, and then those before. It starts at the block's column `first`.
  template <class Later, class Earlier>
  void visit_halves(Table& table, int first, int cut, double* room, Later later, Earlier earlier) {
    Table turned = table.rotated(room, cut - first);
    turned.eliminate(cut - first, variances_.data() + first);
    later(turned, room + Table::room(table.size));
    table.eliminate(first + table.size - cut, variances_.data() + cut);
    earlier(table, room);
  }

  void visit_pieces(Random& random, Table& table, int first, int end, double* room) {
    if (end - first == 1) return visit_piece(random, table, first, room);
    int cut = halfway(first, end);
    visit_halves(
        table, starts_[first], starts_[cut], room,
        [&](Table& half, double* rest) { visit_pieces(random, half, cut, end, rest); },
        [&](Table& half, double* rest) { visit_pieces(random, half, first, cut, rest); });
  }

  void visit_piece(Random& random, Table& table, int number, double* room) {
    const Piece& piece = pieces_[number];
    if (!piece.first.hierarchy) return;
    Hierarchy& h = *piece.first.hierarchy;
    const int g = h.owner[piece.first.part()], first = starts_[number];
    if (piece.whole) {
      family_.read_parts(h, g, regression_);
      collapsed_.read(table, held_.data() + first);
      bool moved = schedule_.jumps && transport_.jump(random, family_, collapsed_);
      moved |= transport_.run(random, family_, schedule_.collapsed, collapsed_);
      if (moved) family_.keep(), find_variances(first, first + piece.size);
    }
    if (!h.local.exists() || !schedule_.columns) return;
    prior_ = h.local.prior_of(g);
    visit_columns(random, table, first, room);
  }

  void visit_columns(Random& random, Table& table, int first, double* room) {
    if (table.size > 1) {
      int cut = first + table.size / 2;
      return visit_halves(
          table, first, cut, room, [&](Table& half, double* rest) { visit_columns(random, half, cut, rest); },
          [&](Table& half, double* rest) { visit_columns(random, half, first, rest); });
    }
    if (!std::isnan(held_[first])) return;
    Column column = columns_[first];
    double& x = column.hierarchy->local.x[column.part()];
    double rest =
        regression_.offset(column.index) + column.hierarchy->above(column.hierarchy->owner[column.part()]);
    x = choose_local(random, prior_, x, rest, table.row(1)[1], table.row(1)[0]);
    variances_[first] = std::exp(rest + x);
  }

  Regression& regression_;
  const Schedule& schedule_;
  std::vector<Piece> pieces_;
  std::vector<int> starts_;  // the first column of each piece, and the end of the last
  std::vector<Column> columns_;
  int size_;
  std::vector<double> sd_, variances_, held_, effects_;
  std::unique_ptr<double[]> room_;
  Family family_;
  Transport transport_;
  Collapsed collapsed_;
  ScalePrior prior_;  // of the columns being visited
};

}  // namespace grasp

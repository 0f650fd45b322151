// Updates of the scales of a block of columns, with all the block's coefficients integrated out.
//
// Half the columns are integrated out while the other half is updated, and then the halves trade places.
// Going down like that to single groups and single columns costs about two Cholesky factorisations in all.
#pragma once

#include "collapsed.hpp"
#include "gram.hpp"
#include "joint_moves.hpp"
#include "segments.hpp"

namespace grasp {

class Block {
 public:
  // The coefficients of `others` are integrated out and drawn with the rest, but their scales are held.
  Block(std::vector<Segment> segments, const std::vector<Column>& others, Regression& regression, Gram& gram,
        const Schedule& schedule, Order order)
      : regression_(regression),
        schedule_(schedule),
        order_(order),
        segments_(std::move(segments)),
        starts_{0} {
    for (const Segment& segment : segments_) {
      for (int i = 0; i < segment.size; ++i) columns_.push_back(segment.column(i));
      starts_.push_back(int(columns_.size()));
    }
    columns_.insert(columns_.end(), others.begin(), others.end());
    size_ = int(columns_.size());
    for (auto* each : {&sd_, &variances_, &held_, &slopes_, &effects_, &z_}) each->resize(size_);
    for (Column column : columns_) indexes_.push_back(column.index);
    // The Gram matrix, its working copy, one for a pass, and one for each depth of the recursion.
    workspace_ = scratch<double>(2 * Tableau::storage(size_) + Tableau::storage(size()) +
                                 storage_below(0, int(segments_.size())));
    gram.of(columns_).copy(workspace_.get());
  }

  // The number of columns whose scales move.
  int size() const { return starts_.back(); }

  // Move the scales. The coefficients must be drawn again before anything uses them.
  void move(Random& random, int passes) {
    condition(kLargestIntegrated);
    if (segments_.empty()) return;
    const int own = size();
    Tableau tableau = start();
    tableau.eliminate(size_ - own, variances_.data() + own);
    double* workspace = tableau.values + Tableau::storage(size_);
    while (passes--) {
      Tableau spent = passes ? tableau.copy(workspace) : tableau;
      visit_segments(random, spent, 0, int(segments_.size()), workspace + Tableau::storage(own));
    }
  }

  // After `move`: draw the block's coefficients given the scales and the other coefficients.
  void draw(Random& random) {
    Tableau tableau = start();
    tableau.eliminate(size_, variances_.data());
    substitute(random, tableau, 1), keep();
  }

  // If `draw` holds some coefficients, draw all, unless the elimination loses more than eight digits.
  void draw_held(Random& random) {
    auto is_held = [&](Column column) { return column.log_snr(regression_) >= kLargestIntegrated; };
    if (std::none_of(columns_.begin(), columns_.end(), is_held)) return;
    condition(kInfinity);
    Tableau tableau = start();
    tableau.eliminate(size_, variances_.data());
    if (is_accurate(tableau)) substitute(random, tableau, 1), keep();
  }

  // For a block of all columns: draw σ, if it has degrees of freedom, and then every coefficient. Gives the
  // factor by which σ grows, or NaN, with nothing drawn, if the elimination lost more than eight digits.
  // It ends a sweep, so it sets z and leaves the residual behind.
  double draw_with_sigma(Random& random, double dof) {
    regression_.clear();
    for (int i = 0; i < size_; ++i) held_[i] = kNaN, slopes_[i] = regression_.gradient(indexes_[i]);
    Tableau tableau = start();
    tableau.eliminate(size_, variances_.data());
    double misfit = tableau.row(0)[0];
    if (!(misfit > kLeastPivot * regression_.square()) || !is_accurate(tableau)) return kNaN;
    double growth = dof > 0 ? std::sqrt(misfit / 2) * std::exp(-random.log_gamma(all(dof / 2))[0] / 2) : 1;
    substitute(random, tableau, growth);
    for (int i = 0; i < size_; ++i) regression_.z[indexes_[i]] = z_[i];
    return growth;
  }

 private:
  static constexpr double kLeastPivot = 1e-8;

  bool is_accurate(const Tableau& eliminated) const {
    for (int i = 0; i < size_; ++i) {
      double before = 1 + variances_[i] * regression_.own_precision(columns_[i].index);
      if (!(1 + variances_[i] * eliminated.row(i + 1)[i + 1] > kLeastPivot * before)) return false;
    }
    return true;
  }

  // Where the segments from `first` to `end` are cut in two.
  int halfway(int first, int end) const {
    int cut = first + 1;
    while (cut + 1 < end && starts_[cut] + starts_[cut + 1] < starts_[first] + starts_[end]) ++cut;
    return cut;
  }

  size_t storage_below(int first, int end) const {
    int size = starts_[end] - starts_[first];
    if (end - first > 1) {
      int cut = halfway(first, end);
      return Tableau::storage(size) + std::max(storage_below(first, cut), storage_below(cut, end));
    }
    size_t workspace = 0;
    for (; size > 1; size = (size + 1) / 2) workspace += Tableau::storage(size);
    return workspace;
  }

  void find_variances(int first, int end) {
    for (int i = first; i < end; i += kLanes) {
      Lanes sd = exp(gather(i, end, [&](int k) { return columns_[k].log_snr(regression_); }) / 2);
      Lanes held = load(held_.data(), i, end);
      store(sd_.data(), i, end, sd), store(variances_.data(), i, end, where(held != held, sd * sd));
    }
  }

  // Find the columns' products with the target less every effect that is held: those outside the block, and
  // those whose log SNR is at least `limit`. The Gram matrix adds the others back to the residual.
  void condition(double limit) {
    const Tableau gram(workspace_.get(), size_);
    for (int i = 0; i < size_; ++i) {
      const int j = columns_[i].index;
      const bool integrated = columns_[i].log_snr(regression_) < limit;
      held_[i] = integrated ? kNaN : regression_.effect(j);
      const double effect = effects_[i] = integrated ? regression_.effect(j) : 0, *row = gram.row(i + 1) + 1;
      slopes_[i] = regression_.gradient(j);
      slopes_[i] += dot(row, effects_.data(), i + 1);
      for (int c = 0; c < i; ++c) slopes_[c] += row[c] * effect;
    }
  }

  Tableau start() {
    Tableau tableau = Tableau(workspace_.get(), size_).copy(workspace_.get() + Tableau::storage(size_));
    for (int i = 0; i < size_; ++i) tableau.row(i + 1)[0] = slopes_[i];
    find_variances(0, size_);
    return tableau;
  }

  // Draw the coefficients from an eliminated tableau, in units of a σ that has grown by this factor.
  void substitute(Random& random, const Tableau& tableau, double growth) {
    Lanes noise{};
    for (int i = 0; i < size_; ++i) {
      if (i % kLanes == 0) noise = random.normal();
      const double* row = tableau.row(i + 1);
      if (!std::isnan(held_[i])) {
        effects_[i] = 0, z_[i] = held_[i] / sd_[i];
        continue;
      }
      double shrink = 1 / (1 + variances_[i] * row[i + 1]),
             slope = row[0] / growth - dot(row + 1, effects_.data(), i);
      z_[i] = sd_[i] * shrink * slope + std::sqrt(shrink) * noise[i % kLanes], effects_[i] = sd_[i] * z_[i];
    }
  }

  void keep() {
    for (int i = 0; i < size_; ++i) effects_[i] = std::isnan(held_[i]) ? effects_[i] : held_[i];
    regression_.set(size_, indexes_.data(), effects_.data(), z_.data());
  }

  // Visit a tableau's columns from `cut` on, and then those before, each with the others integrated out. The
  // tableau starts at the block's column `first`. Going forwards uses it up.
  template <class Later, class Earlier>
  void visit_halves(Tableau& tableau, int first, int cut, double* workspace, Later later, Earlier earlier) {
    double* rest = workspace + Tableau::storage(tableau.size);
    order_.in_turn(
        [&] {
          Tableau turned = tableau.rotated(workspace, cut - first);
          turned.eliminate(cut - first, variances_.data() + first);
          later(turned, rest);
        },
        [&] {
          Tableau own = order_.backward ? tableau.copy(workspace) : tableau;
          own.eliminate(first + tableau.size - cut, variances_.data() + cut);
          earlier(own, rest);
        });
  }

  void visit_segments(Random& random, Tableau& tableau, int first, int end, double* workspace) {
    if (end - first == 1) return visit_segment(random, tableau, first, workspace);
    int cut = halfway(first, end);
    visit_halves(
        tableau, starts_[first], starts_[cut], workspace,
        [&](Tableau& half, double* rest) { visit_segments(random, half, cut, end, rest); },
        [&](Tableau& half, double* rest) { visit_segments(random, half, first, cut, rest); });
  }

  void visit_segment(Random& random, Tableau& tableau, int number, double* workspace) {
    const Segment& segment = segments_[number];
    if (!segment.first.hierarchy) return;
    Hierarchy& h = *segment.first.hierarchy;
    const int first = starts_[number], cell = h.groups->cell_of(segment.first.part());
    const bool in_one_cell = segment.group == cell || segment.group == Segment::kNoGroup;
    order_.in_turn(
        [&] {
          if (segment.group != Segment::kNoGroup) move_group(random, tableau, h, segment.group, first);
        },
        [&] {
          if (!in_one_cell || !h.local.learned || !schedule_.local_candidates) return;
          prior_ = h.local.prior_of(cell);
          visit_columns(random, tableau, first, workspace);
        });
  }

  void move_group(Random& random, const Tableau& tableau, Hierarchy& h, int g, int first) {
    set_.read_parts(h, g, regression_);
    collapsed_.read(tableau, held_.data() + first);
    bool moved = false;
    order_.in_turn(
        [&] {
          for (int turn = 0; turn < schedule_.redraws; ++turn)
            moved |= moves_.choose_anew(random, set_, collapsed_);
        },
        [&] { moved |= schedule_.group_candidates && moves_.choose_parent(random, set_, collapsed_); },
        [&] { moved |= h.groups->is_cell(g) && moves_.run(random, set_, schedule_.collapsed, collapsed_); });
    if (moved) set_.keep(), find_variances(first, first + set_.size);
  }

  void visit_columns(Random& random, Tableau& tableau, int first, double* workspace) {
    if (tableau.size > 1) {
      int cut = first + tableau.size / 2;
      return visit_halves(
          tableau, first, cut, workspace,
          [&](Tableau& half, double* rest) { visit_columns(random, half, cut, rest); },
          [&](Tableau& half, double* rest) { visit_columns(random, half, first, rest); });
    }
    if (!std::isnan(held_[first])) return;
    Column column = columns_[first];
    double& x = column.hierarchy->local.x[column.part()];
    double rest = regression_.offset(column.index) + column.hierarchy->above(column.part());
    x = choose_local(random, prior_, x, rest, tableau.row(1)[1], tableau.row(1)[0]);
    variances_[first] = std::exp(rest + x);
  }

  Regression& regression_;
  const Schedule& schedule_;
  const Order order_;
  std::vector<Segment> segments_;
  std::vector<int> starts_;  // the first column of each segment, and the end of the last
  std::vector<Column> columns_;
  std::vector<int> indexes_;
  int size_;
  std::vector<double> sd_, variances_, held_, slopes_, effects_, z_;
  std::unique_ptr<double[]> workspace_;
  ScaleSet set_;
  JointMover moves_;
  Collapsed collapsed_;
  ScalePrior prior_;  // of the columns being visited
};

}  // namespace grasp
